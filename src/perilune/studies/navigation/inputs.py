"""Reads and checks the inputs of an orbit determination: its data, initial guess and planned maneuvers.

The data is Tracking Data Messages (TDM), the positions of a trajectory file, or a simulation. The arc is
the trajectory that is fitted, held as Moon-centred J2000 states at times called nodes.
"""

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
from perilune.estimation.arc import EstimatedManeuver, ReferenceArc, node_times
from perilune.estimation.observations import Kind, MeasurementModel, Observations
from perilune.estimation.problem import EstimationProblem
from perilune.estimation.robust_fit import LIGHT_TIME_MARGIN_S, extend_arc, grow_arc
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
from perilune.studies.common.reference import force_model
from perilune.studies.common.spacecraft import open_spacecraft
from perilune.studies.common.unused_input import warn_of_burns, warn_of_covariance
from perilune.studies.navigation.error_model import build_problem
from perilune.studies.navigation.settings import FitSettings, TrackSettings
from perilune.studies.navigation.track import simulate_tracking

_MIN_MEASUREMENTS = 7  # The state and Cr·A/m are seven unknowns.
_EPOCH_ROUNDING_S = 1e-3  # A covariance at the first measurement's epoch still counts as a priori.
_SAME_EPOCH_S = 1e-2  # A guess this near to the first node is used without propagation.
# This 1σ of 1 mm and 0.1 µm/s is added to an a priori covariance, so that a singular one can be inverted.
_A_PRIORI_FLOOR = np.diag([1e-12] * 3 + [1e-20] * 3)

# The a priori 1σ of a planned maneuver covers ordinary execution errors. `determination` widens it if the
# data shows that the maneuver was late or cancelled.
_DV_SIGMA_SHARE = 0.05  # The 1σ per axis is this share of |Δv|,
_DV_SIGMA_FLOOR_KM_S = 2e-6  # in root sum square with this fixed part.
_EPOCH_SIGMA_S = 30.0  # The 1σ of the epoch is this,
_EPOCH_SIGMA_PER_DURATION = 0.1  # plus this share of the duration, since the model is an impulse.
_START_MARGIN_S = 0.1  # A maneuver at the first node is delayed by this, so that a leg precedes it.
_AFTER_BURN_S = 3.0  # Data is left out until this long after a finite burn, for the light time.

# The first ranges are compared with the guess, to catch a wrong unit or a factor of two.
_RANGE_CHECK_SPAN_S = DAY_S / 4.0  # The span is short, so that the guess has not yet drifted far.
_RANGE_RATIO_LIMITS = 0.8, 1.25  # These are far wider than the error of any usable guess.

# The nodes at which a trajectory file is sampled.
_MIN_FILE_NODES = 9  # Even a short file must give many more positions than there are unknowns.
# A node moves by up to this share of the nodes' spacing onto a row of the file, which needs no
# interpolation.
_ROW_SNAP_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class FitInputs:
    """The estimation problem of a fit, with the arc from which its iteration starts."""

    problem: EstimationProblem
    arc: ReferenceArc  # the states of a trajectory file, or else the guess as a single node
    contents: Contents  # of the guess or the trajectory file, with the spacecraft's name and mass
    planned: Sequence[EstimatedManeuver] = ()
    unused: dict[str, int] = field(default_factory=dict)  # the number of TDM records, by reason
    carrier_hz: float = 0.0  # of one-way frequencies, or 0 if there are none

    def first_arc(self) -> ReferenceArc:
        """An arc that spans all the data and follows it roughly."""
        if len(self.arc.times) > 1:
            return self.arc
        return grow_arc(self.problem, self.arc, self.planned)


def read_inputs(settings: FitSettings) -> FitInputs:
    """The inputs from TDMs and a guess, or from a trajectory file, or else from a simulation."""
    if not settings.tracking:
        return _from_simulation(settings)
    paths = settings.tracking if isinstance(settings.tracking, tuple) else (settings.tracking,)
    if len(paths) == 1 and message_kind_in(paths[0]) != "TDM":
        return _from_trajectory(settings, paths[0])
    return _from_tdms(settings, paths)


def _from_simulation(settings: FitSettings) -> FitInputs:
    warn("There is no --tracking, so a simulated week of tracking on the baseline orbit is fitted")
    shared = {
        name: getattr(settings, name)
        for name in set(FitSettings.model_fields) & set(TrackSettings.model_fields)
    }
    _, measurements, guess = simulate_tracking(
        TrackSettings(days=7.0).changed(**shared | {"process_noise_mm_s": 0.0})
    )
    contents = Contents(guess)
    return _from_guess(
        settings,
        measurements,
        name=contents.identity.name,
        guess=contents,
        model=force_model(settings),
    )


def _from_tdms(settings: FitSettings, paths: Sequence[Path]) -> FitInputs:
    data = TrackingData(
        known_stations(settings.stations, settings.plate_motion), settings.part(Conventions)
    )
    rows = data.read(paths)
    if not settings.guess:
        raise InputError(
            "a fit to tracking data needs an initial guess; give a state or a trajectory to --guess"
        )
    span = rows.tdb_s[0], rows.tdb_s[-1]
    name, contents, model = open_spacecraft(
        settings.guess, None, settings, EphemerisModel(), span=span, raise_degree=True
    )
    # Perilune's own files routinely carry a covariance, so only other files get this warning.
    if not (settings.use_prior or contents.records_model):
        warn_of_covariance(settings.guess, contents, "give --use-prior to use it as the a priori")
    if not contents.burns:
        fate = (
            "are not taken as planned maneuvers, so the fit must detect them; to state them, give "
            "an OPM as --guess"
        )
        warn_of_burns(settings.guess, contents, span, fate)
    if {contents.identity.name, contents.object_id} <= {UNNAMED.name, None}:
        (tracked,) = data.spacecraft.values()
        contents = replace(
            contents, state=contents.state._with_identity(Identity(tracked)), object_id=None
        )
    for burn in contents.burns:
        resumes = burn.epoch.tdb_s + burn.duration_s + _AFTER_BURN_S
        during = (rows.tdb_s > burn.epoch.tdb_s) & (rows.tdb_s < resumes)
        if burn.duration_s and during.any():
            data.unused["taken during a burn"] += int(during.sum())
            rows = rows.take(~during)
    measurements = MeasurementModel(
        observations=rows,
        stations=data.stations,
        conventions=data.conventions,
        ephemeris=model.ephemeris,
    )
    inputs = _from_guess(settings, measurements, name=name, guess=contents, model=model)
    return replace(inputs, unused=dict(data.unused), carrier_hz=data.carrier_hz)


def _from_guess(
    settings: FitSettings,
    measurements: MeasurementModel,
    *,
    name: str,
    guess: Contents,
    model: EphemerisModel,
) -> FitInputs:
    """The inputs for these measurements, with an arc that has the guess as its only node.

    That node is just before the data, or at the epoch of the a priori covariance if one is used.
    """
    rows = measurements.observations
    if len(rows) < _MIN_MEASUREMENTS:
        raise InputError(
            f"{len(rows)} measurements cannot determine an orbit; give at least {_MIN_MEASUREMENTS}"
        )
    start = float(np.min(rows.tdb_s - rows.count_s / 2.0)) - LIGHT_TIME_MARGIN_S
    model.require(start, rows.tdb_s[-1])
    covariance = None
    if settings.use_prior:
        latest = start + LIGHT_TIME_MARGIN_S + _EPOCH_ROUNDING_S
        stated = [
            each for each in guess.covariances() if each.matrix.any() and each.epoch.tdb_s < latest
        ]
        if not stated:
            raise InputError(
                "the guess has no covariance from before the first measurement; leave --use-prior out"
            )
        start = stated[-1].epoch.tdb_s
        covariance = repaired(stated[-1].matrix, name, [])
    state = _guessed_state(guess, model, start)
    problem = build_problem(settings, measurements, model.cr_area_mass_m2_kg)
    arc = ReferenceArc.initial(model, np.array([start]), state[None], len(problem.bias_sigmas))
    if covariance is not None:
        problem = replace(problem, a_priori_state=(state, covariance + _A_PRIORI_FLOOR))
    planned = _planned_maneuvers(guess.burns, arc, rows.tdb_s[-1])
    _check_first_ranges(problem, arc, planned)
    return FitInputs(problem=problem, arc=arc, contents=guess, planned=planned)


def _guessed_state(guess: Contents, model: EphemerisModel, tdb_s: float) -> Floats:
    """The guess at this time, as a Moon-centred J2000 vector."""
    state: State = guess.state
    if path := guess.trajectory:
        state = path.state_at(Epoch(min(max(tdb_s, path.start.tdb_s), path.stop.tdb_s)))
    days = (tdb_s - state.epoch.tdb_s) / DAY_S
    if abs(days) * DAY_S < _SAME_EPOCH_S:
        return state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
    propagated = propagate(state, days, model, burns=guess.burns_within(state.epoch, days))
    if propagated.status != Status.COMPLETED:
        raise InputError(
            f"while it was propagated {days:.3g} days to the start of the data, the initial guess "
            f"{propagated.status.message}; give a --guess whose epoch is nearer to the data"
        )
    return propagated.states(tdb_s)


def _planned_maneuvers(
    burns: Sequence[Burn], arc: ReferenceArc, stop: float
) -> list[EstimatedManeuver]:
    """The burns between the first node and `stop`, each as an impulse at the middle of its duration."""
    planned: list[EstimatedManeuver] = []
    for burn in sorted(burns, key=lambda burn: burn.epoch.tdb_s):
        middle = burn.epoch.tdb_s + burn.duration_s / 2.0
        tdb_s = max(middle, arc.times[0] + _START_MARGIN_S)
        if middle < arc.times[0] or tdb_s >= stop:
            continue
        state = extend_arc(arc, tdb_s, np.empty(0), planned).states[-1]
        dv_km_s = burn_in_j2000(burn, state, arc.model, tdb_s) / 1e3
        dv_sigma_km_s = np.hypot(_DV_SIGMA_SHARE * norm(dv_km_s), _DV_SIGMA_FLOOR_KM_S)
        epoch_sigma_s = _EPOCH_SIGMA_S + _EPOCH_SIGMA_PER_DURATION * burn.duration_s
        planned.append(
            EstimatedManeuver(
                tdb_s=tdb_s,
                dv_km_s=dv_km_s,
                a_priori=np.append(dv_km_s, tdb_s),
                a_priori_sigmas=np.array([dv_sigma_km_s] * 3 + [epoch_sigma_s]),
                planned=True,
            )
        )
    return planned


def _check_first_ranges(
    problem: EstimationProblem, arc: ReferenceArc, planned: Sequence[EstimatedManeuver]
) -> None:
    """Refuse unambiguous ranges that are far from those of the guess, and name the likely cause."""
    times = problem.measurements.observations.tdb_s
    early = problem.subset(slice(np.searchsorted(times, times[0] + _RANGE_CHECK_SPAN_S)))
    rows = early.measurements.observations
    ranges = (rows.kind == Kind.RANGE) & (rows.modulus == 0.0)
    if not ranges.any():
        return
    computed = early.measurements(extend_arc(arc, rows.tdb_s[-1] + 1.0, np.empty(0), planned))
    ratio = float(np.median((rows.value / computed.values)[ranges]))
    if not _RANGE_RATIO_LIMITS[0] < ratio < _RANGE_RATIO_LIMITS[1]:
        power_of_two = round(np.log2(max(ratio, 1e-9)))  # A ratio of zero has no logarithm.
        advice = {1: "give --round-trip whole or whole-range", -1: "give --round-trip half"}.get(
            power_of_two, "check the units of the ranges, and the epoch and centre of the guess"
        )
        raise InputError(
            f"the first measured ranges are {ratio:.3g} times those computed from the guess; {advice}"
        )


def _from_trajectory(settings: FitSettings, path: Path) -> FitInputs:
    """The inputs for a trajectory file, whose positions at the nodes are the measurements.

    The file's states at the nodes are the initial guess.
    """
    _, contents, model = open_spacecraft(path, None, settings, EphemerisModel(), raise_degree=True)
    trajectory: Trajectory | None = contents.trajectory
    if trajectory is None:
        raise InputError(f"{path} holds only one state; give a TDM or a trajectory to --tracking")
    if settings.guess or settings.use_prior:
        raise InputError(
            "a trajectory given to --tracking is its own initial guess; leave --guess and "
            "--use-prior out"
        )
    warn_of_covariance(path, contents, "every position has the 1σ of --row-sigma-km")
    if contents.burns:
        span = trajectory.start.tdb_s, trajectory.stop.tdb_s
        fate = "are not taken as planned maneuvers, so the fit must detect them from the positions"
        warn_of_burns(path, contents, span, fate)
    row_times = trajectory.times()
    model.require(row_times[0], row_times[-1])
    usual = node_times(trajectory.states, row_times, np.empty(0), model.ephemeris)
    # The nodes are twice as dense as usual, and move to a row of the file where one is near.
    count = max(2 * len(usual) - 1, _MIN_FILE_NODES)
    wanted = np.interp(np.linspace(0, len(usual) - 1, count), np.arange(len(usual)), usual)
    nearest_row = np.round(np.interp(wanted, row_times, np.arange(len(row_times)))).astype(int)
    is_near = np.abs(row_times[nearest_row] - wanted) < _ROW_SNAP_SHARE * np.gradient(wanted)
    times = np.unique(np.where(is_near, row_times[nearest_row], wanted))
    states = trajectory.states(times)
    rows = Observations.join(
        [Observations.of(times, Kind.X + axis, states[:, axis]) for axis in range(3)]
    )
    measurements = MeasurementModel(
        observations=rows.in_time_order(),
        stations=[],
        conventions=Conventions(),
        ephemeris=model.ephemeris,
    )
    problem = build_problem(settings, measurements, model.cr_area_mass_m2_kg)
    arc = ReferenceArc.initial(model, times, states, len(problem.bias_sigmas))
    return FitInputs(problem=problem, arc=arc, contents=contents)
