"""Corrects an arc of the capture map for another epoch, another arrival or another force model.

An arc is a precomputed capture. It crosses a plane just beyond L2 (the section), coasts, and then thrusts
against its velocity into the final lunar orbit. Multiple shooting moves it to the new conditions.
"""

from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.thrust import MASS
from perilune.studies.capture.arrival import whole_months_s
from perilune.studies.capture.nodes import TIME, Nodes
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.shooting import (
    START_EPOCH_SCALE_S,
    START_STATE_SCALES,
    CaptureCorrector,
    Correction,
)


def correct_map_arc(
    scenario: Scenario,
    forces: EphemerisModel,
    arc: int,
    *,
    crossing_tdb_s: float,
    crossing: Floats,
    mass_kg: float | None,
) -> Correction:
    """Solve for a capture with a given crossing of the section, from a map's arc as the initial guess.

    `crossing` is a Moon-centred rotating position, (3,), which leaves the velocity free, or a whole
    state, (6,), in km and km/s. `mass_kg` is the mass there, or None to fix the final mass instead. The arc
    is first shifted by whole sidereal months, after which the Earth-Moon geometry nearly repeats.
    """
    nodes = Nodes.along(scenario.propagate_arc(arc))
    shift_s = float(whole_months_s(np.array(crossing_tdb_s - nodes.origin)))
    nodes = replace(nodes, origin=nodes.origin + shift_s)
    forces.require(crossing_tdb_s, crossing_tdb_s + nodes.points[-1, TIME])

    def start(points: Floats) -> Floats:
        rotating = forces.rotating_view(points[:, TIME], points[:, :6])[0][:, : len(crossing)]
        residuals = [
            (rotating - crossing) / START_STATE_SCALES[: len(crossing)],
            (points[:, TIME] - crossing_tdb_s) / START_EPOCH_SCALE_S,
        ]
        if mass_kg:
            residuals.append(points[:, MASS] / mass_kg - 1.0)
        return np.column_stack(residuals)

    def end(points: Floats) -> Floats:
        residuals = [scenario.orbit.residuals(points[:, TIME], points)]
        if not mass_kg:
            residuals.append(points[:, MASS] / scenario.settings.final_mass_kg - 1.0)
        return np.column_stack(residuals)

    def report(share: float) -> None:
        if progress := scenario.execution.progress:
            progress(f"Correcting arc {arc}", share)

    corrector = CaptureCorrector(
        engine=scenario.engine(forces), start=start, end=end, workers=scenario.execution.workers
    )
    return corrector.correct(nodes, scenario.orbit.semi_major_axis_km, report)
