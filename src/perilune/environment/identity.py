"""The name and identifiers of a spacecraft, which exported files carry."""

from typing import NamedTuple

DEFAULT_NAIF_ID = -60000  # an SPK needs an ID for every object, and this one is the Gateway's


class Identity(NamedTuple):
    name: str
    object_id: str | None = None  # the OBJECT_ID of a CCSDS message; without one, the name is used
    naif_id: int = DEFAULT_NAIF_ID


GATEWAY = Identity("GATEWAY")
UNNAMED = Identity("SPACECRAFT")
