"""How orbits are named."""

import math
import re
from typing import Literal

from perilune.errors import InputError

FamilyName = Literal["halo", "lyapunov", "vertical", "butterfly", "dro"]
Point = Literal["L1", "L2"]
Branch = Literal["north", "south"]

DEFAULT_EPOCH = "2025-12-29T22:00:00 TDB"
DEFAULT_YEARS = 15.0
SHADOW_MARGIN_KM = 1000.0  # about what an hour of phase error is worth


def parse_resonance(text: str) -> tuple[int, int]:
    """Revolutions and synodic months, in lowest terms."""
    match = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[:/]\s*([1-9]\d{0,5})\s*", text)
    if match is None:
        raise InputError(f"cannot read the resonance {text!r}; write revolutions:months, like 9:2")
    revolutions, months = int(match[1]), int(match[2])
    common = math.gcd(revolutions, months)
    return revolutions // common, months // common
