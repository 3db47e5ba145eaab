"""The names of the families of periodic orbits, and the defaults that choose a baseline.

A baseline is a reference trajectory of many revolutions in the ephemeris model. This module imports no
numerical code, so that the settings and `--help` can use it cheaply.
"""

import math
import re
from typing import Literal

from perilune.errors import InputError

FamilyName = Literal[
    "halo", "lyapunov", "vertical", "axial", "butterfly", "dragonfly",
    "dro", "dpo", "lpo", "short", "long", "resonant",
]  # fmt: skip
Point = Literal["L1", "L2", "L3", "L4", "L5"]
Branch = Literal["north", "south", "east", "west"]

_COLLINEAR = ("L1", "L2", "L3")
_TRIANGULAR = ("L4", "L5")
# The libration points at which each family exists. The other families belong to no point.
POINTS = {
    "halo": _COLLINEAR,
    "lyapunov": _COLLINEAR,
    "vertical": _COLLINEAR + _TRIANGULAR,
    "axial": _COLLINEAR + _TRIANGULAR,
    "butterfly": ("L2",),
    "dragonfly": ("L2",),
    "short": _TRIANGULAR,
    "long": _TRIANGULAR,
}
# The families that have two branches.
NORTH_AND_SOUTH = ("halo", "butterfly", "dragonfly")
EAST_AND_WEST = ("lpo", "resonant")
# How a family is written in a sentence, where that differs from its name.
DISPLAY_NAMES = {
    "lyapunov": "Lyapunov",
    "dro": "distant retrograde",
    "dpo": "distant prograde",
    "lpo": "low prograde",
    "short": "short-period",
    "long": "long-period",
}

# The default epoch of a baseline's first perilune. It is near a perilune of the 9:2 near-rectilinear
# halo orbit (NRHO), in the phase that avoids the Earth's shadow for 15 years.
DEFAULT_EPOCH = "2025-12-29T22:00:00 TDB"
# The default span of an NRHO's baseline, which is that of the Gateway's reference orbit.
DEFAULT_YEARS = 15.0
# The default distance by which a resonant NRHO should clear the Earth's penumbra. A phase error of one
# hour changes the clearance by about this much.
SHADOW_MARGIN_KM = 1000.0


def parse_resonance(text: str) -> tuple[int, int]:
    """The revolutions and the months of a ratio such as "9:2", in lowest terms."""
    match = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[:/]\s*([1-9]\d{0,5})\s*", text)
    if match is None:
        raise InputError(f"cannot read the resonance {text!r}; write revolutions:months, like 9:2")
    revolutions, months = int(match[1]), int(match[2])
    common = math.gcd(revolutions, months)
    return revolutions // common, months // common
