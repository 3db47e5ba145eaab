"""The `orbit` and `family` studies: one periodic orbit, or a whole family of them.

The model is the circular restricted three-body problem (CR3BP). States and times are nondimensional
unless their names give a unit, and states are in the barycentric rotating frame.
"""

from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.orbits.correction import correct_orbit
from perilune.orbits.families import Family
from perilune.orbits.libration import libration_points
from perilune.orbits.periodic import PeriodicOrbit, instability
from perilune.propagation.batch import propagate_batch
from perilune.propagation.roots import subdivide
from perilune.runs.result import Columns, Progress, Result, axis_columns, stack_tables, table
from perilune.studies.design.settings import FamilySettings, OrbitSettings

# These limit the number of curves, to keep the figures legible.
_DRAWN_MEMBERS = 40
_MANIFOLD_ARCS = 16  # on each half of each manifold
_MANIFOLD_OFFSET_KM = 50.0  # small enough for the eigenvector to approximate the manifold
# A manifold is propagated for as long as linear growth takes to turn that offset into this distance,
# which is about the distance from the Moon to L1 or L2.
_MANIFOLD_EXTENT_LU = 0.15
_MIN_MANIFOLD_PERIODS = 0.5  # so that a very unstable orbit's manifold is still visible
_MAX_MANIFOLD_PERIODS = 20.0  # so that a nearly stable orbit's manifold still ends
_MANIFOLD_TOLERANCE = 1e-9  # the integrator's; it is loose, since the manifolds are for drawing


def run_orbit(
    settings: OrbitSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Find one periodic orbit: a member of a family, or the correction of `settings.state`.

    The summary gives its nondimensional `state` and `period`, its size and its stability. The
    tables are `orbit`, `points` (the bodies and libration points) and, if requested, `manifolds`.
    """
    family = _family(settings)
    # The selector is the one property that picks the orbit: by default, the 9:2 synodic resonance.
    selector = settings._selector(settings.resonance or "9:2", settings.time_unit_s)
    corrections = {}
    if settings.state:
        orbit = correct_orbit(settings.state, selector["period"], family.model)
        corrections = {
            "state_moved": np.abs(orbit.state - settings.state).max(),
            "period_moved": orbit.period - selector["period"],
        }
    else:
        orbit = family.find(**selector, member=settings.member)
    clears_surface = orbit.perilune_radius_km > settings.moon_radius_km
    summary = {
        "family": "corrected" if settings.state else str(family),
        "mu": settings.mu,
        "state": orbit.state,
        **corrections,
        **_properties(orbit),
        "apolune_radius_km": orbit.apolune_radius_km,
        "eigenvalues": [[value.real, value.imag] for value in orbit.eigenvalues],
        "clears_surface": clears_surface,
        **_requested_point(orbit, settings),
    }
    times = subdivide(orbit.times(), 2)
    columns = {
        "orbit": _state_table(times, orbit.states(times)),
        "points": _bodies_and_libration_points(orbit.model),
    }
    if settings.manifolds:
        columns["manifolds"] = _manifolds(orbit, workers)
    warnings = () if clears_surface else ("This orbit passes under the Moon's surface.",)
    return Result("orbit", settings, summary, columns=columns, warnings=warnings)


def run_family(
    settings: FamilySettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Trace a family of periodic orbits.

    The summary gives the range of each property, and the `stable_intervals`. The tables are
    `members`, `paths` (positions along some members, for drawing) and `points`.
    """
    family = _family(settings)
    members = family.members
    properties = [_properties(orbit) for orbit in members]
    values = {key: np.array([row[key] for row in properties]) for key in properties[0]}
    summary = {
        "family": str(family),
        "mu": settings.mu,
        "members": len(members),
        "ends_where": family.end,
        **{key: {"min": column.min(), "max": column.max()} for key, column in values.items()},
        "stable_intervals": [
            {key: [first[key], last[key]] for key in ("perilune_radius_km", "period_days")}
            for first, last in (map(_properties, ends) for ends in family.stable_intervals())
        ],
    }
    states = np.array([orbit.state for orbit in members])
    drawn = np.unique(np.linspace(0, len(members) - 1, _DRAWN_MEMBERS).round().astype(int))
    paths = [
        table(member=number, **axis_columns(members[number].states(members[number].times())))
        for number in drawn
    ]
    columns = {
        "members": table(
            member=np.arange(len(members)),
            **values,
            stable=[instability(orbit.monodromy) < 0.0 for orbit in members],
            **_state_columns(states),
        ),
        "paths": stack_tables(paths),
        "points": _bodies_and_libration_points(family.model),
    }
    return Result("family", settings, summary, columns=columns)


def _family(settings: FamilySettings) -> Family:
    model = CR3BP(
        mu=settings.mu,
        length_unit_km=settings.length_unit_km,
        time_unit_s=settings.time_unit_s,
        moon_radius_km=settings.moon_radius_km,
        earth_radius_km=settings.earth_radius_km,
    )
    return Family(
        name=settings.family,
        point=settings.point,
        branch=settings.branch,
        model=model,
        ratio=settings.ratio,
    )


def _properties(orbit: PeriodicOrbit) -> dict[str, float]:
    names = ("period", "period_days", "jacobi", "stability_index", "perilune_radius_km")
    return {name: getattr(orbit, name) for name in names}


def _requested_point(orbit: PeriodicOrbit, settings: OrbitSettings) -> dict[str, Any]:
    """The summary's entry for the point that --ta, --ea or --hours requests, if any."""
    if (settings.ta, settings.ea, settings.hours) == (None, None, None):
        return {}
    time = orbit.locate(
        true_anomaly_deg=settings.ta,
        eccentric_anomaly_deg=settings.ea,
        hours_past_perilune=settings.hours,
    )
    return {"point": {**orbit.anomalies(np.array(time)), "state": orbit.states(time)}}


def _state_columns(states: Floats) -> dict[str, Floats]:
    return axis_columns(states) | axis_columns(states[:, 3:], prefix="v")


def _state_table(times: Floats, states: Floats) -> Columns:
    return table(time=times, **_state_columns(states))


def _bodies_and_libration_points(model: CR3BP) -> Columns:
    positions = {"Moon": np.array([1.0 - model.mu, 0, 0]), "Earth": np.array([-model.mu, 0, 0])}
    positions |= libration_points(model)
    return table(name=list(positions), **axis_columns(np.array(list(positions.values()))))


def _manifolds(orbit: PeriodicOrbit, workers: int | None) -> Columns:
    """Trajectories on the unstable manifold, forwards in time, and on the stable one, backwards."""
    parts = []
    for kind in ("unstable", "stable"):
        sign = 1.0 if kind == "unstable" else -1.0
        starts = orbit.manifold(kind, _MANIFOLD_ARCS, _MANIFOLD_OFFSET_KM).reshape(-1, 6)
        e_folds = np.log(_MANIFOLD_EXTENT_LU * orbit.model.length_unit_km / _MANIFOLD_OFFSET_KM)
        e_folds_per_period = np.log(abs(orbit.eigenvalues[0]))
        periods = np.clip(
            e_folds / e_folds_per_period, _MIN_MANIFOLD_PERIODS, _MAX_MANIFOLD_PERIODS
        )
        batch = propagate_batch(
            orbit.model,
            starts,
            sign * periods * orbit.period,
            dense=True,
            tolerance=_MANIFOLD_TOLERANCE,
            workers=workers,
        )
        for case in np.flatnonzero(batch.elapsed).tolist():
            arc = batch.arc(case)
            times = subdivide(arc.knots, 2)
            parts.append(table(manifold=kind, arc=case, time=times, **_state_columns(arc(times))))
    return stack_tables(parts)
