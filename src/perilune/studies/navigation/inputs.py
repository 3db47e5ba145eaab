"""What a fit starts from: its measurements, and a first arc."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.identity import UNNAMED, Identity
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.estimation.approach import extended, grown
from perilune.estimation.arc import Arc, Maneuver, node_times
from perilune.estimation.observations import Kind, MeasurementModel, Observations
from perilune.estimation.problem import Problem
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import known_stations
from perilune.estimation.tracking_files import TrackingData
from perilune.formats.ccsds import message_kind_in
from perilune.formats.covariance_checks import repaired
from perilune.formats.source import Contents
from perilune.notices import warn
from perilune.propagation.burn import Burn, burn_in_j2000
from perilune.propagation.single import propagate
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.left_out import warn_of_burns, warn_of_covariance
from perilune.studies.common.reference import force_model
from perilune.studies.common.spacecraft import open_spacecraft
from perilune.studies.navigation.settings import FitSettings, TrackSettings
from perilune.studies.navigation.track import simulate
from perilune.studies.navigation.weights import posed

_LEAD_S = 30.0  # of the first node, for the light time
_BURN_ERROR, _BURN_ERROR_KM_S, _BURN_TIME_S = 0.05, 2e-6, 30.0  # 1σ of an announced one


@dataclass(frozen=True, eq=False)
class Inputs:
    problem: Problem
    arc: Arc  # of a trajectory file, its own states; else the first node alone
    contents: Contents
    announced: Sequence[Maneuver] = ()
    unused: dict[str, int] = field(default_factory=dict)
    carrier_hz: float = 0.0

    def first_arc(self) -> Arc:
        return (
            self.arc if len(self.arc.times) > 1 else grown(self.problem, self.arc, self.announced)
        )


def read_inputs(settings: FitSettings) -> Inputs:
    if not settings.tracking:
        warn("There is no --tracking, so this is a simulated week on the baseline")
        shared = {
            name: getattr(settings, name)
            for name in set(FitSettings.model_fields) & set(TrackSettings.model_fields)
        }
        _, made, guess = simulate(
            TrackSettings(days=7.0).changed(**shared | {"process_noise_mm_s": 0.0})
        )
        contents = Contents(guess)
        return _from_guess(settings, contents.identity.name, made, contents, force_model(settings))
    paths = settings.tracking if isinstance(settings.tracking, tuple) else (settings.tracking,)
    if len(paths) == 1 and message_kind_in(paths[0]) != "TDM":
        return _of_trajectory(settings, paths[0])
    data = TrackingData(
        known_stations(settings.stations, settings.plate_motion), settings.part(Conventions)
    )
    rows = data.read(paths)
    if not settings.guess:
        raise InputError(
            "tracking data needs a first guess; give a state or a trajectory to --guess"
        )
    name, contents, model = open_spacecraft(
        settings.guess,
        None,
        settings,
        EphemerisModel(),
        span=(rows.tdb_s[0], rows.tdb_s[-1]),
        raise_degree=True,
    )
    if not (settings.use_prior or contents.records_model):  # Perilune's own always have one
        warn_of_covariance(settings.guess, contents, "--use-prior takes it as the prior")
    if not contents.burns:
        fate = "are not taken as announced, and must be found from the data; an OPM announces them"
        warn_of_burns(settings.guess, contents, (rows.tdb_s[0], rows.tdb_s[-1]), fate)
    if {contents.identity.name, contents.object_id} <= {UNNAMED.name, None}:
        (tracked,) = data.spacecraft.values()
        contents = replace(contents, state=contents.state._of(Identity(tracked)), object_id=None)
    for burn in contents.burns:
        during = (rows.tdb_s > burn.epoch.tdb_s) & (
            rows.tdb_s < burn.epoch.tdb_s + burn.duration_s + 3.0
        )
        if burn.duration_s and during.any():
            data.unused["taken during a burn"] += int(during.sum())
            rows = rows.take(~during)
    measurements = MeasurementModel(rows, data.stations, data.conventions, model.ephemeris)
    found = _from_guess(settings, name, measurements, contents, model)
    return replace(found, unused=dict(data.unused), carrier_hz=data.carrier_hz)


def _posed(
    settings: FitSettings,
    measurements: MeasurementModel,
    model: EphemerisModel,
    times: Floats,
    states: Floats,
) -> tuple[Problem, Arc]:
    problem = posed(settings, measurements, (model.cr_area_mass_m2_kg, settings.cr_area_mass_sigma))
    return problem, Arc(
        model, times, states, model.cr_area_mass_m2_kg, np.zeros(len(problem.bias_sigmas))
    )


def _from_guess(
    settings: FitSettings,
    name: str,
    measurements: MeasurementModel,
    contents: Contents,
    model: EphemerisModel,
) -> Inputs:
    rows = measurements.observations
    if len(rows) < 7:
        raise InputError(f"{len(rows)} measurements cannot determine an orbit; give more")
    start, covariance = float(np.min(rows.tdb_s - rows.count_s / 2.0)) - _LEAD_S, None
    model.require(start, rows.tdb_s[-1])
    if settings.use_prior:
        stated = [
            c
            for c in contents.covariances()
            if c.matrix.any() and c.epoch.tdb_s < start + _LEAD_S + 1e-3
        ]
        if not stated:
            raise InputError(
                "the guess has no covariance from before the data; leave --use-prior out"
            )
        start, covariance = stated[-1].epoch.tdb_s, repaired(stated[-1].matrix, name, [])
    problem, arc = _posed(
        settings, measurements, model, np.array([start]), _guessed(contents, model, start)[None]
    )
    if covariance is not None:
        problem = replace(
            problem, first=(arc.states[0], covariance + np.diag([1e-12] * 3 + [1e-20] * 3))
        )
    announced = _announced(contents.burns, arc, rows.tdb_s[-1])
    _check_near(problem, arc, announced)
    return Inputs(problem, arc, contents, announced)


def _guessed(contents: Contents, model: EphemerisModel, time: float) -> Floats:
    state: State = contents.state
    if path := contents.trajectory:
        state = path.state_at(Epoch(min(max(time, path.start.tdb_s), path.stop.tdb_s)))
    days = (time - state.epoch.tdb_s) / DAY_S
    if abs(days) * DAY_S < 1e-2:
        return state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
    flown = propagate(state, days, model, burns=contents.burns_within(state.epoch, days))
    if flown.status != Status.COMPLETED:
        raise InputError(
            f"flown {days:.3g} days to the data, the guess {flown.status.message}; give a nearer one"
        )
    return flown.states(time)


def _announced(burns: Sequence[Burn], arc: Arc, stop: float) -> list[Maneuver]:
    """Each as an impulse at its middle."""
    found: list[Maneuver] = []
    for burn in sorted(burns, key=lambda burn: burn.epoch.tdb_s):
        time = burn.epoch.tdb_s + burn.duration_s / 2.0
        if time < stop:
            time = max(time, arc.times[0] + 0.1) if time >= arc.times[0] else -np.inf
        if arc.times[0] < time < stop:
            state = extended(arc, time, np.empty(0), found).states[-1]
            dv = burn_in_j2000(burn, state, arc.model, time) / 1e3
            sigmas = [np.hypot(_BURN_ERROR * norm(dv), _BURN_ERROR_KM_S)] * 3 + [
                _BURN_TIME_S + 0.1 * burn.duration_s
            ]
            found.append(Maneuver(time, dv, np.append(dv, time), np.array(sigmas), True))
    return found


def _check_near(problem: Problem, arc: Arc, announced: Sequence[Maneuver]) -> None:
    rows = problem.measurements.observations
    early = problem.part(
        slice(np.searchsorted(rows.tdb_s, rows.tdb_s[0] + DAY_S / 4.0))
    ).measurements
    if (
        ranges := (early.observations.kind == Kind.RANGE) & (early.observations.modulus == 0.0)
    ).any():
        seen = early(extended(arc, early.observations.tdb_s[-1] + 1.0, np.empty(0), announced))
        ratio = float(np.median((early.observations.value / seen.values)[ranges]))
        if not 0.8 < ratio < 1.25:
            advice = {
                1: "give --round-trip whole or whole-range",
                -1: "give --round-trip half",
            }.get(
                round(np.log2(max(ratio, 1e-9))),
                "check their units, and the guess's epoch and centre",
            )
            raise InputError(f"the first ranges are {ratio:.3g} times those of the guess; {advice}")


def _of_trajectory(settings: FitSettings, path: Path) -> Inputs:
    """Its positions at the nodes stand for measurements."""
    _, contents, model = open_spacecraft(path, None, settings, EphemerisModel(), raise_degree=True)
    filed: Trajectory | None = contents.trajectory
    if filed is None:
        raise InputError(f"{path} holds one state; give a TDM or a trajectory to --tracking")
    if settings.guess or settings.use_prior:
        raise InputError("a trajectory is its own first guess; leave --guess and --use-prior out")
    warn_of_covariance(path, contents, "all its positions weigh the same")
    if contents.burns:
        span = filed.start.tdb_s, filed.stop.tdb_s
        warn_of_burns(
            path, contents, span, "are not taken as announced, but found from its positions"
        )
    knots = filed.times()
    model.require(knots[0], knots[-1])
    wanted = node_times(filed.states, knots, np.empty(0), model.ephemeris)
    wanted = np.interp(
        np.linspace(0, len(wanted) - 1, max(2 * len(wanted) - 1, 9)), np.arange(len(wanted)), wanted
    )
    nearest = knots[np.round(np.interp(wanted, knots, np.arange(len(knots)))).astype(int)]
    times = np.unique(
        np.where(np.abs(nearest - wanted) < 0.4 * np.gradient(wanted), nearest, wanted)
    )
    states = filed.states(times)
    rows = Observations.join(
        [Observations.of(times, Kind.X + axis, states[:, axis]) for axis in range(3)]
    )
    measurements = MeasurementModel(rows.in_order(), [], Conventions(), model.ephemeris)
    return Inputs(*_posed(settings, measurements, model, times, states), contents)
