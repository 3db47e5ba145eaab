"""Cannonball radiation pressure, and the conical shadows that dim it."""

import math

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import WIDTH, Lanes, Vector, any_lane, load, splat, store, where
from perilune.dynamics.algebra import cross, dot, larger, norm
from perilune.environment.constants import AU_KM, SOLAR_PRESSURE_PA, SUN_RADIUS_KM

# Times Cr A/m in m^2/kg, this is the GM in km^3/s^2 that sunlight takes away from the Sun's.
REPULSION = SOLAR_PRESSURE_PA * 1e-3 * AU_KM**2
SHADOW_ROWS = 3

_CONE_SLOPE = 0.0049  # more than the Sun's largest angular radius
_AXIS_RATE = 2.2e-7  # rad/s, more than the fastest that a shadow's axis turns


@inline
def _clearance(to_body: Vector, to_sun: Vector, radius: float) -> Lanes:
    """A lower bound on the distance to the body's penumbra; negative in or near it."""
    sunward = to_sun * (1.0 / norm(to_sun))
    behind = dot(to_body, sunward)
    off_axis = where(behind > 0.0, norm(cross(to_body, sunward)), norm(to_body))
    return off_axis - 1.001 * radius - _CONE_SLOPE * larger(behind, splat(0.0))


@inline
def shadow_step_limit(to_body: Vector, to_sun: Vector, radius: float, speed: Lanes) -> Lanes:
    """A step too short to jump over the shadow, which error control alone would not notice."""
    room = larger(_clearance(to_body, to_sun, radius), splat(0.05 * radius))
    return room / (1.5 * speed + _AXIS_RATE * norm(to_body))


@subroutine
def _visible_share(sun: float, body: float, apart: float) -> float:
    """The share of the Sun's disc not covered by the body's, from angular radii and separation."""
    if apart >= sun + body:
        return 1.0
    if apart <= abs(body - sun):
        return max(0.0, 1.0 - (body / sun) ** 2)
    along = (apart * apart + sun * sun - body * body) / (2.0 * apart)
    half_chord = math.sqrt(max(sun * sun - along * along, 0.0))
    covered = (
        sun * sun * math.atan2(half_chord, along)
        + body * body * math.atan2(half_chord, apart - along)
        - apart * half_chord
    )
    return 1.0 - covered / (math.pi * sun * sun)


@subroutine
def sunlit_share(
    to_body: Vector, to_sun: Vector, radius: float, scratch: Floats, row: int
) -> Lanes:
    """How much sunlight gets past one body. Uses `SHADOW_ROWS` of scratch from `row`."""
    near = _clearance(to_body, to_sun, radius) < 0.0
    if not any_lane(near):
        return splat(1.0)
    sun_distance, body_distance = norm(to_sun), norm(to_body)
    store(scratch, row, SUN_RADIUS_KM / sun_distance)
    store(scratch, row + 1, radius / body_distance)
    store(
        scratch,
        row + 2,
        0.5 * norm(to_sun * (1.0 / sun_distance) - to_body * (1.0 / body_distance)),
    )
    for lane in range(WIDTH):
        scratch[row, lane] = _visible_share(
            math.asin(min(scratch[row, lane], 1.0)),
            math.asin(min(scratch[row + 1, lane], 1.0)),
            2.0 * math.asin(min(scratch[row + 2, lane], 1.0)),
        )
    return where(near, load(scratch, row), 1.0)
