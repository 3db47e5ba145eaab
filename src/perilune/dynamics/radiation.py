"""Solar radiation pressure on a sphere (the cannonball model), and conical shadows.

The acceleration is ν P Cr (A/m) (1 au / d)², directed away from the Sun. P is the pressure at 1 au, d
is the distance from the Sun, and ν is the visible fraction of the Sun's disc. It falls off as gravity
does, so the equations of motion apply it as a reduction of the Sun's GM.

The vectors `to_body` and `to_sun` run from the spacecraft, in km. `radius` is the occulting body's
radius in km. Each SIMD lane holds one trajectory, and `scratch[row, lane]` is a work array.
"""

import math

from perilune.arrays import Floats
from perilune.compiler.kernels import inline, subroutine
from perilune.compiler.lanes import WIDTH, Lanes, Vector, any_lane, load, splat, store, where
from perilune.dynamics.algebra import cross, dot, maximum, norm
from perilune.environment.constants import AU_KM, SOLAR_PRESSURE_PA, SUN_RADIUS_KM

# Multiplied by Cr·A/m in m²/kg, this is the reduction of the Sun's GM in km³/s².
RADIATION_GM_PER_CR_AREA_MASS = SOLAR_PRESSURE_PA * 1e-3 * AU_KM**2
SHADOW_ROWS = 3  # The number of scratch rows that `sunlit_fraction` uses.

# These define a cone that encloses the penumbra. Its half-angle exceeds the Sun's largest angular radius,
# and its radius at the body exceeds the body's by a margin.
_CONE_HALF_ANGLE_RAD = 0.0049
_CONE_RADIUS_MARGIN = 1.001
_MAX_SHADOW_AXIS_RATE_RAD_S = 2.2e-7  # No shadow's axis turns this fast.
# In and near a shadow, a step may still cover this many body radii. Without a floor, the step would
# shrink to zero at the shadow's edge.
_MIN_STEP_BODY_RADII = 0.05
_SPEED_MARGIN = 1.5  # This allows for the spacecraft's speeding up during a step.


@inline
def _distance_to_penumbra(to_body: Vector, to_sun: Vector, radius: float) -> Lanes:
    """A lower bound on the distance to the body's penumbra, in km. It is negative in or near the shadow."""
    sunward = to_sun * (1.0 / norm(to_sun))
    behind = dot(to_body, sunward)
    off_axis = where(behind > 0.0, norm(cross(to_body, sunward)), norm(to_body))
    return (
        off_axis - _CONE_RADIUS_MARGIN * radius - _CONE_HALF_ANGLE_RAD * maximum(behind, splat(0.0))
    )


@inline
def shadow_step_limit(to_body: Vector, to_sun: Vector, radius: float, speed: Lanes) -> Lanes:
    """The longest step, in seconds, that cannot jump over the shadow unnoticed by the error control."""
    distance = maximum(
        _distance_to_penumbra(to_body, to_sun, radius), splat(_MIN_STEP_BODY_RADII * radius)
    )
    return distance / (_SPEED_MARGIN * speed + _MAX_SHADOW_AXIS_RATE_RAD_S * norm(to_body))


@subroutine
def _visible_fraction(sun: float, body: float, separation: float) -> float:
    """The fraction of the Sun's disc that a body leaves uncovered, by the overlap of two circles.

    `sun` and `body` are the angular radii, and `separation` is the angle between the centres, in
    radians.
    """
    if separation >= sun + body:
        return 1.0
    if separation <= abs(body - sun):
        return max(0.0, 1.0 - (body / sun) ** 2)
    sun_to_chord = (separation * separation + sun * sun - body * body) / (2.0 * separation)
    half_chord = math.sqrt(max(sun * sun - sun_to_chord * sun_to_chord, 0.0))
    covered = (
        sun * sun * math.atan2(half_chord, sun_to_chord)
        + body * body * math.atan2(half_chord, separation - sun_to_chord)
        - separation * half_chord
    )
    return 1.0 - covered / (math.pi * sun * sun)


@subroutine
def sunlit_fraction(
    to_body: Vector, to_sun: Vector, radius: float, scratch: Floats, row: int
) -> Lanes:
    """The shadow function ν of one body: 1 in full sunlight, and 0 in the umbra.

    It overwrites `SHADOW_ROWS` rows of `scratch`, from `row` on.
    """
    near = _distance_to_penumbra(to_body, to_sun, radius) < 0.0
    if not any_lane(near):
        return splat(1.0)
    sun_distance, body_distance = norm(to_sun), norm(to_body)
    # The rows hold the sines of the two angular radii, and of half the separation.
    store(scratch, row, SUN_RADIUS_KM / sun_distance)
    store(scratch, row + 1, radius / body_distance)
    store(
        scratch,
        row + 2,
        0.5 * norm(to_sun * (1.0 / sun_distance) - to_body * (1.0 / body_distance)),
    )
    for lane in range(WIDTH):
        scratch[row, lane] = _visible_fraction(
            math.asin(min(scratch[row, lane], 1.0)),
            math.asin(min(scratch[row + 1, lane], 1.0)),
            2.0 * math.asin(min(scratch[row + 2, lane], 1.0)),
        )
    return where(near, load(scratch, row), 1.0)
