"""Disposal trajectories in both rotating frames, with their energy, eccentricity and apses."""

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.dynamics.bicircular import Bicircular
from perilune.environment.constants import DAY_S
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.events import Apoapsis, Periapsis
from perilune.runs.result import Columns, axis_columns, rows_where, stack_tables, table
from perilune.studies.disposal.outcomes import (
    MOON_VICINITY_KM,
    SYSTEM_RADIUS_KM,
    TOLERANCE,
    Outcomes,
)
from perilune.studies.disposal.reference_orbit import ReferenceOrbit


def representatives(outcomes: Outcomes, each: int) -> Ints:
    """The first few cases of each fate."""
    return np.sort(
        np.concatenate(
            [np.flatnonzero(outcomes.fate == fate)[:each] for fate in np.unique(outcomes.fate)]
        )
    )


def histories(
    reference: ReferenceOrbit,
    times: Floats,
    states: Floats,
    outcomes: Outcomes,
    cases: Ints,
    **parameters: Floats,
) -> dict[str, Columns]:
    """The tables "paths" and "apses" of these cases, given their states just after the burn."""
    model, day = reference.model, DAY_S / reference.model.time_unit_s
    events = [Periapsis(body="barycenter"), Apoapsis(body="barycenter")]
    flown = propagate_batch_to_impact(
        model,
        states[cases],
        reference.settings.days * day,
        start_times=times[cases],
        events=events,
        parameters={name: values[cases] for name, values in parameters.items()},
        dense=True,
        tolerance=TOLERANCE,
    )
    parts = []
    for row, case in enumerate(cases):
        arc = flown.arc(row)
        before = reference.companions.rows[:, 0]
        before = before[
            (before < times[case]) & (before > times[case] - np.diff(reference.perilunes[:2])[0])
        ]
        at, path = (
            np.append(before, arc.knots),
            np.vstack([reference.states(before), arc(arc.knots)]),
        )
        days, solar = (at - times[case]) / day, model.solar_view(at, path)
        rotating = model.rotating_view(at, path)[0][:, :3]
        rotating[:, 0] += (1.0 - model.mu) * model.earth_moon_distance(at)
        beyond = norm(solar.states[:, :3]) > SYSTEM_RADIUS_KM
        phase = np.select(
            [days < 0, days < outcomes.days_to_depart[case], ~beyond],
            ["maintained", "nrho", "earth-moon"],
            "heliocentric",
        )
        energies = {f"energy_{name.lower()}": level for name, (_, level) in solar.portals().items()}
        if isinstance(model, Bicircular):
            energies["earth_moon_energy"] = model.energy(at, path)
        parts.append(
            table(
                case=case,
                days=days,
                phase=phase,
                **axis_columns(rotating * model.length_unit_km, "_km"),
                **axis_columns(solar.states, "_km", "solar_"),
                eccentricity=solar.eccentricity,
                energy=solar.energy,
                **energies,
                l1_open=solar.energy < energies["energy_l1"],
                l2_open=solar.energy < energies["energy_l2"],
            )
        )
    hits = flown.hits
    solar = model.solar_view(hits.times, hits.states)
    from_moon = norm(solar.states[:, :3] - solar.moon_km)
    apses = table(
        case=cases[hits.case],
        apse=np.array(["periapsis", "apoapsis"])[hits.event],
        days=(hits.times - times[cases][hits.case]) / day,
        radius_km=norm(solar.states[:, :3]),
        quadrant=solar.quadrant,
        **axis_columns(solar.states, "_km", "solar_"),
    )
    inside = (from_moon > MOON_VICINITY_KM) & (apses["radius_km"] < SYSTEM_RADIUS_KM)
    return {
        "paths": stack_tables(parts),
        "apses": rows_where(apses, inside),
    }
