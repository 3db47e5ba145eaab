"""Tables of disposal trajectories: positions in two rotating frames, energy, eccentricity and apses.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space. A
case is one simulated burn, and its fate is an escape, a capture or an impact. The energy is the analogue of
the Jacobi constant in the Sun-barycentre rotating frame. The Earth-Moon vicinity is the sphere of about 1.5
million km around the Earth-Moon barycentre.
"""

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
    DisposalOutcomes,
)
from perilune.studies.disposal.reference_orbit import ReferenceOrbit

_CASES_PER_FATE = 4  # More trajectories than this would clutter the figures.


def representative_cases(outcomes: DisposalOutcomes) -> Ints:
    """The row numbers of the first few cases of each fate, in order."""
    by_fate = [np.flatnonzero(outcomes.fate == fate) for fate in np.unique(outcomes.fate)]
    return np.sort(np.concatenate([rows[:_CASES_PER_FATE] for rows in by_fate]))


def history_tables(
    reference: ReferenceOrbit,
    times: Floats,
    states: Floats,
    outcomes: DisposalOutcomes,
    cases: Ints,
    **parameters: Floats,
) -> dict[str, Columns]:
    """The tables `paths` and `apses` of the rows `cases`, which are propagated again.

    `times` and `states` are those of all cases, just after their burns. Each path starts with the
    reference's last revolution before the burn. Its positions are from the Earth-Moon barycentre:
    `x_km` is in the Earth-Moon rotating frame, and `solar_x_km` in the Sun-barycentre one. The apses are
    those about the barycentre that lie inside the Earth-Moon vicinity and away from the Moon.

    The column `phase` is "maintained" before the burn, and "nrho" until the spacecraft departs from its
    orbit, of whatever family. It is then "earth-moon" inside the vicinity and "heliocentric" outside.
    `parameters` are the force model's parameters that differ between the cases, (n,) each.
    """
    model = reference.model
    day = DAY_S / model.time_unit_s
    coasts = propagate_batch_to_impact(
        model,
        states[cases],
        reference.settings.days * day,
        start_times=times[cases],
        events=[Periapsis(body="barycenter"), Apoapsis(body="barycenter")],
        parameters={name: values[cases] for name, values in parameters.items()},
        dense=True,
        tolerance=TOLERANCE,
    )
    reference_times = reference.companions.rows[:, 0]
    paths = []
    for row, case in enumerate(cases):
        arc = coasts.arc(row)
        earliest = times[case] - reference.first_period
        lead_in = reference_times[(reference_times < times[case]) & (reference_times > earliest)]
        path_times = np.append(lead_in, arc.knots)
        path_states = np.vstack([reference.states(lead_in), arc(arc.knots)])
        days = (path_times - times[case]) / day
        solar = model.solar_view(path_times, path_states)
        rotating = model.rotating_view(path_times, path_states)[0][:, :3]
        rotating[:, 0] += (1.0 - model.mu) * model.earth_moon_distance(path_times)
        is_outside = norm(solar.states[:, :3]) > SYSTEM_RADIUS_KM
        phase = np.select(
            [days < 0, days < outcomes.days_to_depart[case], ~is_outside],
            ["maintained", "nrho", "earth-moon"],
            "heliocentric",
        )
        energies = {f"energy_{name.lower()}": level for name, (_, level) in solar.portals().items()}
        if isinstance(model, Bicircular):
            energies["earth_moon_energy"] = model.energy(path_times, path_states)
        paths.append(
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

    hits = coasts.hits
    solar = model.solar_view(hits.times, hits.states)
    apses = table(
        case=cases[hits.case],
        apse=np.array(["periapsis", "apoapsis"])[hits.event],
        days=(hits.times - times[cases][hits.case]) / day,
        radius_km=norm(solar.states[:, :3]),
        quadrant=solar.quadrant,
        **axis_columns(solar.states, "_km", "solar_"),
    )
    from_moon_km = norm(solar.states[:, :3] - solar.moon_km)
    is_listed = (from_moon_km > MOON_VICINITY_KM) & (apses["radius_km"] < SYSTEM_RADIUS_KM)
    return {"paths": stack_tables(paths), "apses": rows_where(apses, is_listed)}
