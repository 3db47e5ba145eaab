"""Which object a state or a trajectory is of, for the files that are exported."""

from typing import NamedTuple

DEFAULT_NAIF_ID = -60000  # the Gateway's; an SPK must have some number


class Identity(NamedTuple):
    name: str
    object_id: str | None = None  # of a CCSDS message, which otherwise repeats the name
    naif_id: int = DEFAULT_NAIF_ID


GATEWAY = Identity("GATEWAY")
UNNAMED = Identity("SPACECRAFT")
