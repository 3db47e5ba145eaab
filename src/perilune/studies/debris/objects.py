"""The two sides of a conjunction, as a study's settings name them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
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
from perilune.studies.common.premises import with_needed_forces
from perilune.studies.common.reference import chosen_baseline, force_model, resolve_with_forces
from perilune.studies.common.settings import ForceSettings
from perilune.studies.common.spacecraft import (
    covariances_of,
    open_spacecraft,
    predicted,
    with_errors,
)
from perilune.studies.debris.approaches import between, close_approaches, shared_times
from perilune.studies.debris.settings import AvoidSettings, ScreenSettings

HARD_BODY_M = 50.0

_Settings = ScreenSettings | AvoidSettings
_BASELINE = (
    "Without --from, the baseline stands for the spacecraft, {errors}. A maintained one strays from it, "
    "on the 9:2 by 150 km at apolune and 2,300 km at perilune: give its state or prediction with --from."
)


@dataclass(frozen=True, eq=False)
class Spacecraft:
    """Ours. `contents` are those of its file; a baseline that stands for it may have none."""

    name: str
    contents: Contents | None
    model: EphemerisModel
    baseline: Baseline | None  # None if the spacecraft is the real one

    @classmethod
    def of(cls, settings: _Settings, baseline: Baseline | None) -> "Spacecraft":
        given = chosen_baseline(settings, baseline) if baseline or settings.baseline else None
        if settings.from_file:
            base, body = given.model if given else EphemerisModel(), settings.body
            found = open_spacecraft(settings.from_file, None if given else body, settings, base)
            return cls(*found, None)
        given, contents = given or chosen_baseline(settings, None), None
        model = force_model(settings, given.model)
        if settings.baseline and not baseline and given.patches is None:
            contents = open_source(settings.baseline, settings.body).resolve(model.ephemeris)
        return cls(given._identity.name, contents, model, given)

    @property
    def identity(self) -> Identity:
        if self.baseline:
            return self.baseline._identity
        assert self.contents is not None
        return self.contents.identity

    def prediction(self, settings: _Settings, until: Epoch, warnings: list[str]) -> Prediction:
        errors, contents = settings.part(ErrorModel), self.contents
        if self.baseline:
            ours = Prediction.tabulated(self.name, self.baseline.trajectory, self.model)
            known = (
                covariances_of(contents, ours.trajectory, "the baseline", warnings)
                if contents
                else []
            )
            standing = None if known else isotropic(errors.nav_km, errors.nav_cm_s)
            return replace(ours, covariances=known, standing=standing, errors=errors)
        assert contents is not None
        if contents.trajectory is None and until.seconds_since(contents.state.epoch) < 1.0:
            raise InputError(
                f"the object's path ends at {until}, before the spacecraft's state at "
                f"{contents.state.epoch}; give a later one, or more --debris-days"
            )
        ours = ended_at_impact(predicted(self.name, contents, self.model, until.tdb_s))
        return with_errors(ours, contents, errors, warnings)

    def caveats(self, settings: _Settings, ours: Prediction, watch: Floats) -> list[str]:
        """What the path that is screened stands for."""
        if self.baseline:
            errors = (
                "with its file's covariance" if ours.covariances else f"to {settings.nav_km:g} km"
            )
            return [_BASELINE.format(errors=errors)]
        if self.contents and self.contents.trajectory is not None:
            return []
        burn_deg = (
            settings.burn_at_deg
            if isinstance(settings, ControlRules)
            else ControlRules().burn_at_deg
        )
        due = anomaly_crossings(ours.trajectory, burn_deg)
        due = due[
            (due < watch[-1])
            & (due > ours.trajectory.start.tdb_s + 60.0)
            & (norm(ours.trajectory.states(due)[:, :3]) > NEAR_MOON_KM / 2.0)
        ]
        planned = np.array([burn.epoch.tdb_s for burn in ours.burns])
        skipped = [time for time in due if not np.any(np.abs(planned - time) < DAY_S)]
        return [
            f"The spacecraft coasts through {len(skipped)} maintenance burn point(s), from about "
            f"{Epoch(time)}. If it burns at one, screen the time after it again, from that maneuver's OPM."
            for time in skipped[:1]
        ]


def load_debris(
    settings: _Settings, path: Path, source: Source, model: EphemerisModel, warnings: list[str]
) -> Prediction:
    """The object's path: as its file has it, or propagated from its one state, up to any impact.

    Its forces are those that its file records, or else the spacecraft's `model`.
    """
    name = source.description.object or path.name
    forces = settings.part(ForceSettings).changed(cr_area_mass=settings.debris_cr_area_mass)
    contents, model = resolve_with_forces(source, forces, model)
    start = contents.state.epoch.tdb_s
    stop = start + settings.debris_days * DAY_S
    if contents.trajectory is None:
        model = with_needed_forces(name, contents, model, forces, (start, stop))
    debris = ended_at_impact(predicted(name, contents, model, stop))
    if settings.debris_error_km is not None:
        return replace(
            debris, standing=isotropic(settings.debris_error_km, settings.debris_error_cm_s)
        )
    return replace(
        debris, covariances=covariances_of(contents, debris.trajectory, path.name, warnings)
    )


def ended_at_impact(prediction: Prediction) -> Prediction:
    """The prediction up to where it meets the lunar terrain or the Earth."""
    path, impact = until_impact(prediction.trajectory)
    if impact is None:
        return prediction
    burns = [burn for burn in prediction.burns if burn.epoch < path.stop]
    return replace(prediction, trajectory=path, burns=burns)


def watch_times(
    ours: Prediction, theirs: Prediction, stands_in: bool, warnings: list[str]
) -> Floats:
    """The times that the two share, with a warning of what is left out."""
    own, other, side = ours.trajectory, theirs.trajectory, "baseline" if stands_in else "spacecraft"
    times = shared_times(own, other)
    if not times.size:
        raise InputError(
            f"the object's path ({other.start} to {other.stop}) shares no time with the {side} "
            f"({own.start} to {own.stop}); use a {side} file that covers it"
        )
    if np.abs(other.states(times) - own.states(times)).max() < 0.01 * (1.0 if stands_in else 1e-3):
        raise InputError(f"the object is the {side} itself; give the other one to --debris")
    for name, path in ((f"The {side}", own), ("The object", other)):
        if path.status != Status.COMPLETED and path.stop.tdb_s == times[-1]:
            warnings.append(f"{name} {path.status.message} at {path.stop}, where the watch ends.")
    if (
        days := other.stop.seconds_since(own.stop) / DAY_S
    ) > 1e-3 and own.status == Status.COMPLETED:
        warnings.append(
            f"The {side}'s path ends first: the object's last {days:.3g} days are not checked."
        )
    if (hours := own.start.seconds_since(other.start) / 3600.0) > 1.0:
        warnings.append(
            f"The {side}'s path starts at {own.start}: the object's first {hours / 24:.3g} days are not "
            "checked. If they are not past, screen them from an earlier state."
        )
    return times


def closing_note(ours: Prediction, theirs: Prediction, end: float, within_km: float) -> list[str]:
    """A warning if the object comes within the distance soon after the watch, with both coasting on.

    Soon is a day, or up to a week if one of the two paths goes on that long.
    """
    longest = max(ours.trajectory.stop, theirs.trajectory.stop).tdb_s - end
    seconds = min(max(longest, DAY_S), 7.0 * DAY_S)
    own, other = (_coasting_on(side, seconds) for side in (ours, theirs))
    times = shared_times(own, other)
    if not (times := between(times, end, min(end + seconds, times[-1]))).size:
        return []
    found = close_approaches(own, other, times)
    near = np.flatnonzero((found.miss_km < within_km) & (found.tdb_s > end))
    return [
        f"The watch ends with the object at {norm((other.states(end) - own.states(end))[:3]):.4g} km and "
        f"still closing, to about {found.miss_km[row]:.3g} km at {Epoch(found.tdb_s[row])}; "
        "give a longer path, or more --debris-days."
        for row in near[:1]
    ]


def _coasting_on(side: Prediction, seconds: float) -> Trajectory:
    """Its path, continued for that long or up to an impact."""
    path = side.trajectory
    if path.status != Status.COMPLETED:
        return path
    longer = side.extended(seconds).trajectory
    return until_impact(longer._within(path.start.tdb_s, longer.stop.tdb_s))[0]


def warn_of_doubts(ours: Prediction, theirs: Prediction, *times: float) -> None:
    """A file warns when it is asked for a state between rows that no coast joins."""
    for time in times:
        for side in (ours, theirs):
            side.trajectory.state_at(Epoch(time))
