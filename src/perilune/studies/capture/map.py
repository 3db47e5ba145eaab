"""The map of the crossings from which braking leads into the science orbit."""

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

_FLOW_JACOBI = 3.138  # that of the paper's Figure 14


@study(CaptureMapSettings)
def capture_map(
    settings: CaptureMapSettings | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """A spiral gives a crossing for each apse from which a coast backwards leaves through L2."""
    settings = settings or CaptureMapSettings()
    scenario = Scenario(settings, Execution(workers, progress))
    rows, endings = scenario.survey
    ended = count_endings(endings)
    summary = {
        "elements_on": scenario.plane,
        "spirals": len(endings),
        "spiral_endings": ended,
        "crossings": len(rows["arc"]),
        "coasting_through_perilune": rows["coasts_through_perilune"].sum(),
        **{key: spread(rows[key]) for key in ("jacobi", "flight_days", "coast_days")},
        "propellant_kg": spread(rows["mass_kg"] - settings.final_mass_kg),
    }
    columns, failure, warnings = {"crossings": rows}, None, []
    if len(rows["arc"]):
        order = np.argsort(rows["jacobi"])
        samples = dict.fromkeys(int(order[int(share * (len(order) - 1))]) for share in (0.1, 0.9))
        flights = {f"arc {arc}": scenario.fly_arc(arc) for arc in samples}
        columns["paths"] = stack_tables(
            [history_table(flight, scenario.orbit, name) for name, flight in flights.items()]
        )
        warnings += point_mass_warnings(next(iter(flights.values())))
        columns |= _three_body_tables(settings.section_km)
    elif ended["out_of_propellant"] > ended["left"]:
        failure = (
            f"too little propellant: {ended['out_of_propellant']} spirals "
            "run dry before they are free; raise --propellant-kg"
        )
    else:
        failure = (
            "no spiral leaves through the L2 gateway; use more --epochs, --nodes or --anomalies"
        )
    if ended["failed"]:
        warnings.insert(0, f"{ended['failed']} spirals could not be flown to their end.")
    return Result(
        "capture map",
        settings,
        summary,
        columns,
        {},
        scenario.data_used(),
        tuple(warnings),
        failure=failure,
    )


def _three_body_tables(section_km: float) -> dict[str, Columns]:
    """The CR3BP's flow in through the section, its zero-velocity curves, and L1 and L2."""
    flow, names = section.first_perilunes(_FLOW_JACOBI, section_km), ["L1", "L2"]
    curves = [
        table(jacobi=constant, curve=number, x_km=curve[:, 0], y_km=curve[:, 1])
        for constant, found in section.closing_gates(_FLOW_JACOBI).items()
        for number, curve in enumerate(found)
    ]
    x_km, y_km = section.about_moon_km(np.array([libration_points()[name] for name in names])).T
    return {
        "gateway_perilunes": table(**axis_columns(flow, "_km")),
        "zero_velocity": stack_tables(curves),
        "points": table(name=names, x_km=x_km, y_km=y_km),
    }
