"""The `capture map` study: the arrival states near L2 from which low thrust reaches the science orbit.

The science orbit is the lunar orbit in which a capture ends. The arrival states lie on a Poincaré section,
which is a plane normal to the Earth-Moon line, just beyond L2. The trajectory from one such state to the
science orbit is called an arc.
"""

import numpy as np

from perilune.orbits.libration import libration_points
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, stack_tables, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.capture import section
from perilune.studies.capture.results import history_table, point_mass_warnings
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import CaptureMapSettings
from perilune.studies.capture.spirals import count_endings

PERILUNE_MAP_JACOBI = 3.138  # the value in Figure 14 of Folta, Bosanac, Cox and Howell
# The arcs at these quantiles of the Jacobi constant are drawn: one fast arrival and one slow one.
_SAMPLE_QUANTILES = (0.1, 0.9)


@study(CaptureMapSettings)
def capture_map(
    settings: CaptureMapSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Map the arrival states near L2 from which low thrust reaches a lunar science orbit.

    Spirals are propagated backwards from the science orbit with anti-velocity thrust and point-mass
    gravity. A spiral gives a crossing of the Poincaré section beyond L2 for each apse from which a
    backward coast leaves through that section.

    Parameters
    ----------
    settings
        The spacecraft, the science orbit and the grid of spirals. By default they are those of Lunar
        IceCube, with 6,804 spirals.
    workers
        The number of threads. By default every core is used. The result does not depend on it.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has the numbers of `spirals` and `crossings`, and the ranges of `jacobi`,
        `flight_days`, `coast_days` and `propellant_kg`. The table `crossings` has each crossing's
        epoch, mass and state in the Moon-centred rotating frame, and `paths` has two sample
        trajectories. The tables `gateway_perilunes`, `zero_velocity` and `points` show the L2 neck in
        the circular restricted three-body problem. If there is no crossing, `failure` says why.

    Raises
    ------
    InputError
        If the ephemeris does not cover the spirals.
    """
    settings = settings or CaptureMapSettings()
    scenario = Scenario(settings, Execution(workers, progress))
    rows, endings = scenario.computed_map
    ended = count_endings(endings)
    summary = {
        "elements_on": scenario.reference_plane,
        "spirals": len(endings),
        "spiral_endings": ended,
        "crossings": len(rows["arc"]),
        "coasting_through_perilune": rows["coasts_through_perilune"].sum(),
        **{key: spread(rows[key]) for key in ("jacobi", "flight_days", "coast_days")},
        "propellant_kg": spread(rows["mass_kg"] - settings.final_mass_kg),
    }
    columns = {"crossings": rows}
    failure = None
    warnings = []
    if len(rows["arc"]):
        order = np.argsort(rows["jacobi"])
        arcs = dict.fromkeys(int(order[int(q * (len(order) - 1))]) for q in _SAMPLE_QUANTILES)
        samples = {f"arc {arc}": scenario.propagate_arc(arc) for arc in arcs}
        columns["paths"] = stack_tables(
            [history_table(powered, scenario.orbit, name) for name, powered in samples.items()]
        )
        warnings += point_mass_warnings(next(iter(samples.values())))
        columns |= _three_body_tables(settings.section_km)
    elif ended["out_of_propellant"] > ended["left"]:
        failure = (
            f"too little propellant: {ended['out_of_propellant']} spirals run out of it while still "
            "bound to the Moon; raise --propellant-kg"
        )
    else:
        failure = (
            "no spiral connects with an arrival through L2; "
            "give more --epochs, --nodes or --anomalies"
        )
    if ended["failed"]:
        warnings.insert(0, f"{ended['failed']} spirals could not be propagated to their end.")
    return Result(
        study="capture map",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=scenario.data_used(),
        warnings=tuple(warnings),
        failure=failure,
    )


def _three_body_tables(section_km: float) -> dict[str, Columns]:
    """Tables of the CR3BP: first perilunes after entry through L2, zero-velocity curves, L1 and L2."""
    perilunes = section.first_perilunes(PERILUNE_MAP_JACOBI, section_km)
    curves = [
        table(jacobi=constant, curve=number, x_km=curve[:, 0], y_km=curve[:, 1])
        for constant, found in section.closing_zero_velocity_curves(PERILUNE_MAP_JACOBI).items()
        for number, curve in enumerate(found)
    ]
    names = ["L1", "L2"]
    x_km, y_km = section.moon_centred_km(np.array([libration_points()[name] for name in names])).T
    return {
        "gateway_perilunes": table(**axis_columns(perilunes, "_km")),
        "zero_velocity": stack_tables(curves),
        "points": table(name=names, x_km=x_km, y_km=y_km),
    }
