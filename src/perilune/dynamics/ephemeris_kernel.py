"""The compiled equations of motion of the ephemeris model, in Moon-centred J2000, km and seconds.

They are in Cowell's form. With r the spacecraft's position and rᵢ that of a third body,

    a = -GM r / |r|³ - Σ GMᵢ [(r - rᵢ) / |r - rᵢ|³ + rᵢ / |rᵢ|³] + perturbations.

The perturbations are the lunar harmonics, the Earth's J2, solar radiation pressure and thrust. The
bodies' positions and the Moon's axes come from a table with one polynomial per day, whose argument `x`
is the time in days from that day's middle.

Eight trajectories, called cases, are evaluated at once, one in each SIMD lane. `scratch[row, lane]` is
their work array, and `t` is the time in seconds since a case's start. The functions marked `implements`
are those that the integrator calls, and `perilune.dynamics.model` describes their arguments.
"""

from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats
from perilune.compiler.kernels import implements, inline, subroutine
from perilune.compiler.lanes import (
    WIDTH,
    Lanes,
    Vector,
    any_lane,
    floor,
    load,
    load_vector,
    splat,
    sqrt,
    store,
    unrolled,
    vector,
)
from perilune.dynamics import model
from perilune.dynamics.algebra import (
    Matrix,
    add_point_mass_gradient,
    cross,
    dot,
    maximum,
    minimum,
    norm,
    point_mass_acceleration,
    times,
    transpose_times,
    zero_matrix,
)
from perilune.dynamics.harmonics import (
    DEGREE_ROWS,
    SINGLE_CASE_ROWS,
    choose_degrees,
    harmonic_acceleration,
    harmonic_gradient,
    single_case_acceleration,
)
from perilune.dynamics.oblateness import add_j2_gradient, j2_acceleration
from perilune.dynamics.radiation import (
    RADIATION_GM_PER_CR_AREA_MASS,
    SHADOW_ROWS,
    shadow_step_limit,
    sunlit_fraction,
)
from perilune.dynamics.thrust import POWERED_SIZE, UNPOWERED, add_thrust
from perilune.environment.constants import (
    DAY_S,
    EARTH_RADIUS_KM,
    GM_EARTH_KM3_S2,
    GM_MOON_KM3_S2,
    GM_SUN_KM3_S2,
    MOON_RADIUS_KM,
)
from perilune.environment.ephemeris import COEFFICIENTS

# Rows of `scratch`.
_CR_AREA_MASS = model.FIRST_PARAMETER
_THRUST = _CR_AREA_MASS + 1
_DAY = _THRUST + 1  # The day of the table that the lane has loaded, from 1. It is 0 at first.
_START_FROM_MIDDAY = _DAY + 1  # The case's start, in seconds from the middle of that day.
_SHADOW = _START_FROM_MIDDAY + 1
_DEGREES = _SHADOW + SHADOW_ROWS
# From this row on, each lane holds its own day's coefficients, as [quantity, power, component].
POLYNOMIALS = _DEGREES + DEGREE_ROWS + SINGLE_CASE_ROWS

# A degree of the gravity field is left out of a step if its effect is below this fraction of the
# error that the tolerance allows. A larger fraction is faster and less accurate.
_NEGLIGIBLE_ERROR_FRACTION = 0.3
# The polynomials of the Sun, the planets and the Earth's pole are cut to this many terms in the forces,
# which locates the Sun to 100 m.
_SHORT_SERIES_TERMS = 6
_AXIS_TERMS = 8  # This many terms give the Moon's axes to 1e-9 rad.
# A day's polynomials hold for half a day past each of its ends, so no step may be longer.
_MAX_STEP_S = 0.5 * DAY_S
# This is added to the speed to which the tolerance is relative, so that the error allowed in velocity
# does not vanish where the spacecraft is nearly at rest.
_SPEED_FLOOR_KM_S = 0.1
# The least radius in a step is extrapolated from the radial velocity, but not below this fraction of
# the present radius, since the extrapolation could reach zero.
_MIN_RADIUS_FRACTION = 0.5

# Indices of the quantities with which every table starts. Each quantity is a 3-vector.
_EARTH, _SUN, _FIRST_PLANET = range(3)


class EphemerisTerms(NamedTuple):
    """The constants and tables that the equations read."""

    table: Floats  # (days, 3 * quantities, coefficients), the daily polynomials
    first_day: float  # The start of the table, in days past J2000.
    planet_gms: Floats  # In km³/s². It is empty if the planets are left out.
    harmonics: Floats  # The gravity field's series, from `harmonics.harmonic_table`.
    single_precision_harmonics: Floats
    amplitudes: Floats  # The RMS acceleration of each degree, as a fraction of the central term.
    degree: int  # 0 makes the Moon a point mass.
    reference_radius: float  # The gravity field's reference radius, in km.
    moon_axes: int  # The index of the quantity that is the Moon's x axis. Its y axis is the next.
    earth_pole: int  # The index of the quantity that is the Earth's pole, or 0 to leave out J2.
    shadow: bool
    steering: int = UNPOWERED  # One of the modes of `thrust`.
    exhaust_m_s: float = 0.0
    # Whether shadows reduce the thrust too. The partials ignore that reduction's gradient.
    sun_powered: bool = False
    # The gravity field's series with one order per lane, which is faster for a single trajectory. If
    # this table has any rows, the harmonics are correct in the first lane only.
    tiles: Floats = np.zeros((0, WIDTH))


@inline
def _days_from_midday(scratch: Floats, t: Lanes) -> Lanes:
    return (load(scratch, _START_FROM_MIDDAY) + t) * (1.0 / DAY_S)


@inline
def _table_vector(scratch: Floats, quantity: int, x: Lanes, terms: int) -> Vector:
    """One quantity of the table, from the first `terms` terms of its polynomial, by Horner's rule."""
    row = POLYNOMIALS + 3 * COEFFICIENTS * quantity
    total = load_vector(scratch, row + 3 * (terms - 1))
    for done in unrolled(2, terms + 1):
        total = total * x + load_vector(scratch, row + 3 * (terms - done))
    return total


@inline
def _table_vector_and_rate(scratch: Floats, quantity: int, x: Lanes) -> tuple[Vector, Vector]:
    """One quantity of the table and its rate per second, from its whole polynomial."""
    row = POLYNOMIALS + 3 * COEFFICIENTS * quantity
    total, rate = load_vector(scratch, row + 3 * (COEFFICIENTS - 1)), vector(0.0, 0.0, 0.0)
    for done in unrolled(2, COEFFICIENTS + 1):
        rate = rate * x + total
        total = total * x + load_vector(scratch, row + 3 * (COEFFICIENTS - done))
    return total, rate * (1.0 / DAY_S)


@inline
def _load_day(terms: EphemerisTerms, scratch: Floats, t: Lanes) -> None:
    """Copy into each lane's scratch rows the polynomials of the day that contains its time."""
    table, start = terms.table, load(scratch, model.START)
    needed_day = floor((start + t) / DAY_S) - (terms.first_day - 1.0)
    if any_lane(abs(needed_day - load(scratch, _DAY)) > 0.5):
        # This row is borrowed, so that the days can be read lane by lane.
        store(scratch, _START_FROM_MIDDAY, needed_day)
        for lane in range(WIDTH):
            day = min(max(int(scratch[_START_FROM_MIDDAY, lane]), 1), table.shape[0])
            if day != scratch[_DAY, lane]:
                scratch[_DAY, lane] = day
                for channel in range(table.shape[1]):
                    row = POLYNOMIALS + 3 * COEFFICIENTS * (channel // 3) + channel % 3
                    for power in range(COEFFICIENTS):
                        scratch[row + 3 * power, lane] = table[day - 1, channel, power]
    midday = (load(scratch, _DAY) + (terms.first_day - 0.5)) * DAY_S
    store(scratch, _START_FROM_MIDDAY, start - midday)


@implements(model.begin_step, EphemerisTerms)
def _begin_step(
    terms: EphemerisTerms,
    scratch: Floats,
    t: Lanes,
    position: Vector,
    velocity: Vector,
    size: Lanes,
    tolerance: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Load the day's polynomials, and choose the degree of the gravity field for the coming step.

    Returns the length in km and the speed in km/s to which the tolerance is relative, and the longest
    step allowed, in seconds.
    """
    _load_day(terms, scratch, t)
    x = _days_from_midday(scratch, t)
    earth, earth_velocity = _table_vector_and_rate(scratch, _EARTH, x)
    to_earth = earth - position
    speed = norm(velocity)
    length = sqrt(minimum(dot(position, position), dot(to_earth, to_earth)))
    limit = splat(_MAX_STEP_S)
    if terms.shadow:
        to_sun = _table_vector(scratch, _SUN, x, _SHORT_SERIES_TERMS) - position
        speed_about_earth = norm(velocity - earth_velocity)
        limit = minimum(shadow_step_limit(-position, to_sun, MOON_RADIUS_KM, speed), limit)
        limit = minimum(
            shadow_step_limit(to_earth, to_sun, EARTH_RADIUS_KM, speed_about_earth), limit
        )
    if terms.degree:
        radius = norm(position)
        least_radius = maximum(
            radius - abs(dot(position, velocity)) * size / radius, _MIN_RADIUS_FRACTION * radius
        )
        # The central term changes the velocity by about GM / (r v) while the position changes by r.
        # A force below tolerance × v² r / GM of it therefore changes v by less than the error allowed.
        threshold = (
            tolerance
            * (speed + _SPEED_FLOOR_KM_S)
            * (speed + _SPEED_FLOOR_KM_S)
            * least_radius
            * (_NEGLIGIBLE_ERROR_FRACTION / GM_MOON_KM3_S2)
        )
        choose_degrees(
            terms.amplitudes, terms.reference_radius / least_radius, threshold, scratch, _DEGREES
        )
    return length, speed + _SPEED_FLOOR_KM_S, limit


@inline
def _moon_axes(terms: EphemerisTerms, scratch: Floats, x: Lanes) -> Matrix:
    """The rotation from J2000 to the Moon's principal axes."""
    x_axis, y_axis = (
        _table_vector(scratch, terms.moon_axes, x, _AXIS_TERMS),
        _table_vector(scratch, terms.moon_axes + 1, x, _AXIS_TERMS),
    )
    return x_axis, y_axis, cross(x_axis, y_axis)


@inline
def _third_body(position: Vector, body: Vector, gm: float, gm_on_spacecraft: Lanes) -> Vector:
    """A third body's perturbation: its attraction of the spacecraft, minus its attraction of the Moon.

    `gm_on_spacecraft` differs from `gm` only for the Sun, where radiation pressure reduces it.
    """
    return point_mass_acceleration(position - body, gm_on_spacecraft) + point_mass_acceleration(
        body, splat(gm)
    )


@implements(model.derivative, EphemerisTerms)
def _derivative(
    terms: EphemerisTerms,
    scratch: Floats,
    t: Lanes,
    state: Floats,
    rates: Floats,
    row: int,
    columns: int,
) -> None:
    """Write the rates of `state` and of its `columns` STM columns to `rates`, from `row` on."""
    position = load_vector(state, 0)
    x = _days_from_midday(scratch, t)
    earth = _table_vector(scratch, _EARTH, x, COEFFICIENTS)
    sun = _table_vector(scratch, _SUN, x, _SHORT_SERIES_TERMS)
    sunlight = splat(1.0)
    if terms.shadow:
        to_sun = sun - position
        sunlight *= sunlit_fraction(-position, to_sun, MOON_RADIUS_KM, scratch, _SHADOW)
        sunlight *= sunlit_fraction(earth - position, to_sun, EARTH_RADIUS_KM, scratch, _SHADOW)
    gm_sun = GM_SUN_KM3_S2 - RADIATION_GM_PER_CR_AREA_MASS * load(scratch, _CR_AREA_MASS) * sunlight
    total = _third_body(position, sun, GM_SUN_KM3_S2, gm_sun)
    for i in range(terms.planet_gms.size):
        gm = terms.planet_gms[i]
        total += _third_body(
            position,
            _table_vector(scratch, _FIRST_PLANET + i, x, _SHORT_SERIES_TERMS),
            gm,
            splat(gm),
        )
    if terms.earth_pole:
        pole = _table_vector(scratch, terms.earth_pole, x, _SHORT_SERIES_TERMS)
        total += j2_acceleration(position - earth, pole) + j2_acceleration(earth, pole)
    total += _third_body(position, earth, GM_EARTH_KM3_S2, splat(GM_EARTH_KM3_S2))
    total += point_mass_acceleration(position, splat(GM_MOON_KM3_S2))
    if terms.degree:
        axes = _moon_axes(terms, scratch, x)
        body_fixed = times(axes, position)
        radius = terms.reference_radius
        tables = (terms.harmonics, terms.single_precision_harmonics)
        if terms.tiles.shape[0]:
            nonspherical = single_case_acceleration(
                terms.tiles, terms.degree, radius, body_fixed, scratch, _DEGREES
            )
        else:
            nonspherical = harmonic_acceleration(
                tables, terms.degree, radius, body_fixed, scratch, _DEGREES
            )
        total += transpose_times(axes, nonspherical)
    store(rates, row, load_vector(state, 3))
    store(rates, row + 3, total)
    if columns:  # The variational equations: δṙ = δv, and δv̇ = G δr.
        gradient = _gradient(terms, scratch, x, position, earth, sun, gm_sun)
        size = POWERED_SIZE if terms.steering else 6
        for first in range(size, size * (columns + 1), size):
            store(rates, row + first, load_vector(state, first + 3))
            store(rates, row + first + 3, times(gradient, load_vector(state, first)))
    if terms.steering:
        thrust_n = load(scratch, _THRUST)
        if terms.sun_powered:
            thrust_n *= sunlight
        add_thrust(terms.steering, thrust_n, terms.exhaust_m_s, state, rates, row, columns)


@subroutine
def _gradient(
    terms: EphemerisTerms,
    scratch: Floats,
    x: Lanes,
    position: Vector,
    earth: Vector,
    sun: Vector,
    gm_sun: Lanes,
) -> Matrix:
    """The Jacobian G of the acceleration with respect to position, in 1/s².

    It includes every natural force, but treats the shadow function as constant.
    """
    gradient = zero_matrix()
    if terms.degree:
        axes = _moon_axes(terms, scratch, x)
        body_fixed = times(axes, position)
        body_fixed_gradient = harmonic_gradient(
            (terms.harmonics, terms.single_precision_harmonics),
            terms.degree,
            terms.reference_radius,
            body_fixed,
            scratch,
            _DEGREES,
        )
        # The gradient in J2000 is Aᵀ G A, where A is `axes`. `half` is G A.
        half = (
            transpose_times(axes, body_fixed_gradient[0]),
            transpose_times(axes, body_fixed_gradient[1]),
            transpose_times(axes, body_fixed_gradient[2]),
        )
        gradient = (
            transpose_times(half, vector(axes[0].x, axes[1].x, axes[2].x)),
            transpose_times(half, vector(axes[0].y, axes[1].y, axes[2].y)),
            transpose_times(half, vector(axes[0].z, axes[1].z, axes[2].z)),
        )
    for i in range(terms.planet_gms.size):
        offset = position - _table_vector(scratch, _FIRST_PLANET + i, x, _SHORT_SERIES_TERMS)
        gradient = add_point_mass_gradient(gradient, offset, splat(terms.planet_gms[i]))
    if terms.earth_pole:
        gradient = add_j2_gradient(
            gradient,
            position - earth,
            _table_vector(scratch, terms.earth_pole, x, _SHORT_SERIES_TERMS),
        )
    gradient = add_point_mass_gradient(gradient, position - sun, gm_sun)
    gradient = add_point_mass_gradient(gradient, position - earth, splat(GM_EARTH_KM3_S2))
    return add_point_mass_gradient(gradient, position, splat(GM_MOON_KM3_S2))


@implements(model.about_body, EphemerisTerms)
def _about_body(
    terms: EphemerisTerms, scratch: Floats, body: int, t: Lanes, position: Vector, velocity: Vector
) -> tuple[Vector, Vector, float]:
    """The position and velocity relative to the Moon, the Earth or the Sun, and that body's GM."""
    if body == model.MOON:
        return position, velocity, GM_MOON_KM3_S2
    quantity, gm = (_EARTH, GM_EARTH_KM3_S2) if body == model.EARTH else (_SUN, GM_SUN_KM3_S2)
    body_position, body_velocity = _table_vector_and_rate(
        scratch, quantity, _days_from_midday(scratch, t)
    )
    return position - body_position, velocity - body_velocity, gm


@implements(model.in_rotating_axes, EphemerisTerms)
def _in_rotating_axes(terms: EphemerisTerms, scratch: Floats, t: Lanes, offset: Vector) -> Vector:
    """The components of a J2000 vector along the Earth-Moon rotating axes."""
    earth, earth_velocity = _table_vector_and_rate(scratch, _EARTH, _days_from_midday(scratch, t))
    momentum = cross(earth, earth_velocity)
    x, z = earth * (-1.0 / norm(earth)), momentum * (1.0 / norm(momentum))
    return times((x, cross(z, x), z), offset)
