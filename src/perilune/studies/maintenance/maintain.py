"""The `maintain` study: a Monte Carlo simulation of routine station-keeping.

Each trial is kept near a baseline, which is a reference trajectory in the ephemeris model. A trial that
hits a body or leaves the orbit is lost.
"""

from perilune.operations.control import Controller
from perilune.operations.excursion import Excursion
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.studies.common.station_keeping import plan_mission, station_keeping_result
from perilune.studies.maintenance.settings import MaintainSettings


@study(MaintainSettings)
def maintain(
    settings: MaintainSettings | None = None,
    *,
    baseline: Baseline | None = None,
    controller: Controller | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the station-keeping Δv of an orbit by Monte Carlo simulation.

    Each trial starts at the baseline's first perilune, and is kept near the baseline for
    `settings.revs` revolutions under random navigation, execution and force errors.

    Parameters
    ----------
    settings
        The orbit, the errors, the controller and the number of trials. By default they are 100
        trials of two years on the Gateway's 9:2 NRHO, with x-axis crossing control.
    baseline
        A reference trajectory to use in place of the one that the settings name.
    controller
        A controller to use in place of the one that the settings name.
    workers
        The number of threads. By default every core is used. The result does not depend on it.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary has the distribution `total_dv_m_s`, its yearly mean `annual_dv_m_s`,
        `lost_trials`, the largest errors at perilune (`max_phase_error_h` and
        `max_position_error_km`), and the strategy that was used (`upkeep`). The table `trials` has
        a row for each trial, and `revolutions` has one for each revolution of each trial. The table
        `path` and the export `trial-0.oem` hold the first trial's trajectory.

    Raises
    ------
    InputError
        If the baseline is too short, the controller does not suit the orbit, or a controller plans
        burns that are not finite.
    ComputationError
        If no baseline can be converged for the orbit.
    """
    settings = settings or MaintainSettings()
    mission = plan_mission(settings, baseline, controller)
    log, _ = mission.simulate(settings.trials, Execution(workers, progress), Excursion.none)
    return station_keeping_result("maintain", settings, mission, log)
