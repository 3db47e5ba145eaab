"""The `deploy map` study: the outcome of a release in every direction, on a grid of yaw and pitch.

A release is the ejection of a passive cubesat from a host spacecraft. A release is safe if the cubesat
departs from the orbit in time, with no impact and no close approach to the host. A recontact is a return of
the cubesat into the keep-out sphere around the host. The baseline is the reference trajectory of the host's
orbit in the ephemeris model.
"""

from typing import Any

import numpy as np

from perilune.operations.burns import from_yaw_pitch, to_yaw_pitch
from perilune.orbits.anomalies import time_at_anomaly
from perilune.orbits.baseline import Baseline
from perilune.runs.chunks import Execution
from perilune.runs.result import Progress, Result, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    departing_orbit,
    force_model,
)
from perilune.studies.deployment.host import Host, cubesat_model, revolutions_in, stretching_vnb
from perilune.studies.deployment.outcomes import outcome_columns, outcome_counts, outcome_warnings
from perilune.studies.deployment.settings import PAPER_HORIZONS_REVS, DeployMapSettings


@study(DeployMapSettings)
def deploy_map(
    settings: DeployMapSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Map the outcome of an error-free release over all directions, from one point of the orbit.

    Yaw turns from V towards N, and pitch towards B, in the rotating-frame VNB axes.

    Parameters
    ----------
    settings
        The true anomaly and Δv of the release, the step of the grid, the dynamical model, and the safety
        criteria. By default 1 m/s is given at 140° in the CR3BP, in steps of 2°.
    baseline
        The baseline of the host's orbit, in place of the one that the settings choose.
    workers
        The number of threads, by default one for each core. It does not change the result.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary's `safe_fraction` and `recontact_fraction` are fractions of the sphere, by solid angle.
        Its counts, such as `recontacts`, and its `days_to_depart` are of grid points, which are denser
        towards a pitch of ±90°. The table `directions` has the outcome at each grid point, and `stretching`
        has the yaw and pitch of the most-stretching directions for 1.5 and 6.5 revolutions.

    Raises
    ------
    InputError
        If no orbit matches the settings, or the baseline ends before the propagations do.
    """
    settings = settings or DeployMapSettings()
    orbit = departing_orbit(settings, baseline)
    cr3bp_time = np.array(time_at_anomaly(orbit, settings.ta))
    used: dict[str, Any] = {}
    if settings.model == "cr3bp":
        host = Host.periodic(orbit, settings.max_days)
        release_time = cr3bp_time
    else:
        last_rev = settings.rev + revolutions_in(settings.max_days, orbit)
        baseline = chosen_baseline(settings, baseline, last_rev)
        model = force_model(settings, baseline.model)
        revs = range(settings.rev, settings.rev + 1)
        host = Host.on_baseline(
            baseline, cubesat_model(settings, model), orbit, revs, settings.max_days
        )
        release_time = baseline.times_at_anomaly(settings.ta, np.array(revs))
        used = data_used(model, baseline)
    steps = round(180.0 / settings.step_deg)
    yaw, pitch = np.meshgrid(
        np.linspace(-180, 180, 2 * steps + 1)[:-1], np.linspace(-90, 90, steps + 1)
    )
    dv_vnb_m_s = settings.dv * from_yaw_pitch(yaw, pitch)
    outcomes = host.outcomes(release_time, dv_vnb_m_s, settings, Execution(workers, progress))
    solid_angles = np.cos(np.radians(pitch)).ravel()  # up to a common factor
    summary = {
        "directions": yaw.size,
        "safe_fraction": np.average(outcomes.safe(settings), weights=solid_angles),
        "recontact_fraction": np.average(outcomes.recontact, weights=solid_angles),
        **outcome_counts(outcomes, settings),
        "days_to_depart": spread(outcomes.days),
    }
    horizons = np.array(PAPER_HORIZONS_REVS)
    stretching_yaw, stretching_pitch = to_yaw_pitch(stretching_vnb(orbit, cr3bp_time, horizons))
    columns = {
        "directions": table(
            yaw_deg=yaw.ravel(), pitch_deg=pitch.ravel(), **outcome_columns(outcomes, settings)
        ),
        "stretching": table(
            horizon_revs=horizons, yaw_deg=stretching_yaw, pitch_deg=stretching_pitch
        ),
    }
    return Result(
        study="deploy map",
        settings=settings,
        summary=summary,
        columns=columns,
        data_used=used,
        warnings=outcome_warnings(outcomes, settings),
    )
