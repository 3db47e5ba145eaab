"""Loads the two objects of a conjunction, and finds the span of time over which they are screened.

The primary is the user's spacecraft or, if no file gives it, the baseline (the reference trajectory) in its
place. The secondary is the other object. Each is loaded as a `Prediction`: a trajectory with its uncertainty.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.epoch import Epoch
from perilune.environment.identity import Identity
from perilune.errors import InputError
from perilune.formats.files import open_source
from perilune.formats.source import Contents, Source
from perilune.operations.covariance import isotropic
from perilune.operations.prediction import Prediction
from perilune.operations.settings import ControlRules, ErrorModel
from perilune.orbits.baseline import NEAR_MOON_KM, Baseline, anomaly_crossings
from perilune.orbits.impact import until_impact
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.needed_forces import with_needed_forces
from perilune.studies.common.reference import chosen_baseline, force_model, resolve_with_forces
from perilune.studies.common.settings import ForceSettings
from perilune.studies.common.spacecraft import (
    covariances_of,
    open_spacecraft,
    predicted,
    with_errors,
)
from perilune.studies.debris.approaches import (
    between,
    close_approaches,
    relative_states,
    shared_times,
)
from perilune.studies.debris.settings import AvoidSettings, ScreenSettings

DEFAULT_HARD_BODY_M = 50.0  # The help of --hard-body-m and the manual state this default.

_MIN_SCREENING_S = 1.0  # A shorter span leaves nothing to propagate.
# Two trajectories whose states never differ by more than this, in km and km/s, are the same one. The
# limit is looser for a baseline, whose exported file matches it only to interpolation error.
_SAME_AS_BASELINE_KM = 0.01
_SAME_AS_SPACECRAFT_KM = 1e-3 * _SAME_AS_BASELINE_KM
# Less of the secondary's trajectory than this may go unscreened at each end without a warning.
_UNSCREENED_START_H = 1.0
_UNSCREENED_END_DAYS = 1e-3

# These bound how far past the screening span the objects are extrapolated. Errors grow with that time.
_MIN_LOOK_AHEAD_S = DAY_S
_MAX_LOOK_AHEAD_S = 7.0 * DAY_S

# An opportunity is a crossing of the true anomaly at which station-keeping burns are made. One that comes
# this soon after the primary's state is the one at which that state was taken, and is ignored.
_SAME_OPPORTUNITY_S = 60.0
# A planned burn this near an opportunity is taken to be that opportunity's station-keeping burn.
_PLANNED_BURN_WINDOW_S = DAY_S
# A crossing nearer the Moon than this belongs to a low orbit, and is not counted as an opportunity.
_MIN_OPPORTUNITY_RADIUS_KM = NEAR_MOON_KM / 2.0

_Settings = ScreenSettings | AvoidSettings


@dataclass(frozen=True, eq=False)
class Primary:
    """The user's spacecraft, from `--from`, or else the baseline in its place."""

    name: str
    contents: Contents | None  # what its file holds; None for a baseline without an OEM or SPK
    model: EphemerisModel
    baseline: Baseline | None  # None if the spacecraft has its own file

    @classmethod
    def of(cls, settings: _Settings, baseline: Baseline | None) -> "Primary":
        given = chosen_baseline(settings, baseline) if baseline or settings.baseline else None
        if settings.from_file:
            base_model = given.model if given else EphemerisModel()
            body = None if given else settings.body  # With a baseline, --body refers to its file.
            name, contents, model = open_spacecraft(settings.from_file, body, settings, base_model)
            return cls(name=name, contents=contents, model=model, baseline=None)
        given = given or chosen_baseline(settings, None)
        model = force_model(settings, given.model)
        in_file = None
        if settings.baseline and not baseline and given.patches is None:
            in_file = open_source(settings.baseline, settings.body).resolve(model.ephemeris)
        return cls(name=given._identity.name, contents=in_file, model=model, baseline=given)

    @property
    def identity(self) -> Identity:
        if self.baseline:
            return self.baseline._identity
        assert self.contents is not None
        return self.contents.identity

    def prediction(self, settings: _Settings, until: Epoch, warnings: list[str]) -> Prediction:
        """The trajectory with its uncertainty. A single state is propagated to `until`."""
        errors, contents = settings.part(ErrorModel), self.contents
        if self.baseline:
            prediction = Prediction.tabulated(self.name, self.baseline.trajectory, self.model)
            covariances = []
            if contents:
                covariances = covariances_of(
                    contents, prediction.trajectory, "the baseline", warnings
                )
            constant = None if covariances else isotropic(errors.nav_km, errors.nav_cm_s)
            return replace(
                prediction, covariances=covariances, constant_covariance=constant, errors=errors
            )
        assert contents is not None
        is_state = contents.trajectory is None
        if is_state and until.seconds_since(contents.state.epoch) < _MIN_SCREENING_S:
            raise InputError(
                f"the secondary object's trajectory ends at {until}, before the spacecraft's state at "
                f"{contents.state.epoch}; give a later --debris file, or more --debris-days"
            )
        prediction = ended_at_impact(predicted(self.name, contents, self.model, until.tdb_s))
        return with_errors(prediction, contents, errors, warnings)

    def caveats(self, settings: _Settings, prediction: Prediction, times: Floats) -> list[str]:
        """A warning if the real spacecraft is likely to depart from the trajectory that is screened."""
        if self.baseline:
            uncertainty = f"a position error of {settings.nav_km:g} km (3σ per axis)"
            if prediction.covariances:
                uncertainty = "its file's covariance"
            return [
                f"Without --from, the baseline is used as the spacecraft's trajectory, with {uncertainty}. "
                "On the 9:2 NRHO, a spacecraft under station-keeping is typically 150 km from the "
                "baseline at apolune and 2,300 km at perilune. Give its state or predicted trajectory "
                "with --from."
            ]
        if self.contents and self.contents.trajectory is not None:
            return []
        rules = settings if isinstance(settings, ControlRules) else ControlRules()
        trajectory = prediction.trajectory
        opportunities = anomaly_crossings(trajectory, rules.burn_at_deg)
        opportunities = opportunities[
            (opportunities < times[-1])
            & (opportunities > trajectory.start.tdb_s + _SAME_OPPORTUNITY_S)
            & (norm(trajectory.states(opportunities)[:, :3]) > _MIN_OPPORTUNITY_RADIUS_KM)
        ]
        planned = np.array([burn.epoch.tdb_s for burn in prediction.burns])
        unplanned = [
            time
            for time in opportunities
            if not np.any(np.abs(planned - time) < _PLANNED_BURN_WINDOW_S)
        ]
        if not unplanned:
            return []
        return [
            f"The spacecraft is propagated without a burn through {len(unplanned)} point(s) at "
            f"which a station-keeping burn may be made, the first at about {Epoch(unplanned[0])}. "
            "If it does burn there, screen again with that maneuver's OPM as --from."
        ]


def load_secondary(
    settings: _Settings, path: Path, source: Source, model: EphemerisModel, warnings: list[str]
) -> Prediction:
    """The secondary's trajectory, read from its file or propagated from its state, up to any impact.

    Its force model is the one that its file records, or else the primary's `model`.
    """
    name = source.description.object or path.name
    forces = settings.part(ForceSettings).changed(cr_area_mass=settings.debris_cr_area_mass)
    contents, model = resolve_with_forces(source, forces, model)
    start = contents.state.epoch.tdb_s
    stop = start + settings.debris_days * DAY_S
    if contents.trajectory is None:
        model = with_needed_forces(name, contents, model, forces, (start, stop))
    secondary = ended_at_impact(predicted(name, contents, model, stop))
    if settings.debris_error_km is not None:
        constant = isotropic(settings.debris_error_km, settings.debris_error_cm_s)
        return replace(secondary, constant_covariance=constant)
    covariances = covariances_of(contents, secondary.trajectory, path.name, warnings)
    return replace(secondary, covariances=covariances)


def ended_at_impact(prediction: Prediction) -> Prediction:
    """The prediction up to its impact on the lunar terrain or the Earth, if it has one."""
    trajectory, impact = until_impact(prediction.trajectory)
    if impact is None:
        return prediction
    burns = [burn for burn in prediction.burns if burn.epoch < trajectory.stop]
    return replace(prediction, trajectory=trajectory, burns=burns)


def find_screening_times(
    primary: Prediction, secondary: Prediction, *, is_baseline: bool, warnings: list[str]
) -> Floats:
    """A grid over the screening span, the time that both trajectories cover.

    A warning is added for each part of the secondary's trajectory that is left out. `is_baseline`
    says whether the baseline stands in for the primary.
    """
    own, other = primary.trajectory, secondary.trajectory
    noun = "baseline" if is_baseline else "spacecraft"
    times = shared_times(own, other)
    if not times.size:
        raise InputError(
            f"the secondary object's trajectory ({other.start} to {other.stop}) shares no time with "
            f"the {noun}'s ({own.start} to {own.stop}); give a {noun} file that covers it"
        )
    same_km = _SAME_AS_BASELINE_KM if is_baseline else _SAME_AS_SPACECRAFT_KM
    if np.abs(relative_states(own, other, times)).max() < same_km:
        raise InputError(f"the --debris file holds the {noun} itself; give the other object's file")
    for subject, trajectory in ((f"The {noun}", own), ("The secondary object", other)):
        if trajectory.status != Status.COMPLETED and trajectory.stop.tdb_s == times[-1]:
            warnings.append(
                f"{subject} {trajectory.status.message} at {trajectory.stop}, so screening ends there."
            )
    days_after = other.stop.seconds_since(own.stop) / DAY_S
    if days_after > _UNSCREENED_END_DAYS and own.status == Status.COMPLETED:
        warnings.append(
            f"The {noun}'s trajectory ends first, so the secondary object's last {days_after:.3g} "
            "days are not screened."
        )
    hours_before = own.start.seconds_since(other.start) / HOUR_S
    if hours_before > _UNSCREENED_START_H:
        warnings.append(
            f"The {noun}'s trajectory starts at {own.start}, so the secondary object's first "
            f"{hours_before / 24:.3g} days are not screened. If those days are in the future, "
            "screen again with an earlier state of the spacecraft."
        )
    return times


def approach_after_span(
    primary: Prediction, secondary: Prediction, *, stop_tdb_s: float, within_km: float
) -> list[str]:
    """A warning if the objects come within `within_km` soon after the screening span stops.

    Both are extrapolated without burns for a day, or for up to a week if one of the two trajectories
    goes on that long.
    """
    remaining_s = max(primary.trajectory.stop, secondary.trajectory.stop).tdb_s - stop_tdb_s
    look_ahead_s = min(max(remaining_s, _MIN_LOOK_AHEAD_S), _MAX_LOOK_AHEAD_S)
    own = _extrapolated(primary, look_ahead_s)
    other = _extrapolated(secondary, look_ahead_s)
    times = shared_times(own, other)
    times = between(times, stop_tdb_s, min(stop_tdb_s + look_ahead_s, times[-1]))
    if not times.size:
        return []
    approaches = close_approaches(own, other, times)
    near = np.flatnonzero((approaches.miss_km < within_km) & (approaches.tdb_s > stop_tdb_s))
    if not near.size:
        return []
    final_range_km = norm(relative_states(own, other, stop_tdb_s)[:3])
    return [
        f"The screening span ends with the secondary object {final_range_km:.4g} km away and still "
        f"closing, to about {approaches.miss_km[near[0]]:.3g} km at {Epoch(approaches.tdb_s[near[0]])}; "
        "give longer trajectories, or more --debris-days."
    ]


def _extrapolated(prediction: Prediction, seconds: float) -> Trajectory:
    """The trajectory, followed by a coast of that length or up to an impact."""
    trajectory = prediction.trajectory
    if trajectory.status != Status.COMPLETED:
        return trajectory
    longer = prediction.extended(seconds).trajectory
    return until_impact(longer._within(trajectory.start.tdb_s, longer.stop.tdb_s))[0]


def warn_of_unreliable_interpolation(
    primary: Prediction, secondary: Prediction, *times: float
) -> None:
    """Ask both trajectories for their states at these times, only for the warnings that this gives.

    A trajectory from a file warns if a time lies between two rows that no coast arc joins.
    """
    for time in times:
        for prediction in (primary, secondary):
            prediction.trajectory.state_at(Epoch(time))
