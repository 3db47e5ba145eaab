"""The predicted trajectory of a spacecraft or another object, with its burns and uncertainty.

States are in Moon-centred J2000, km and km/s, and times are in seconds past J2000 TDB.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.formats.source import JUMP_WITHIN_S, Covariance
from perilune.operations import uncertainty
from perilune.operations.covariance import execution_root
from perilune.operations.dispersion import Dispersion
from perilune.operations.settings import ErrorModel
from perilune.orbits.baseline import NEAR_MOON_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.burn import Burn, burn_in_j2000, part_of, parts_of
from perilune.propagation.roots import rising_zeros
from perilune.propagation.single import propagate
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.propagation.trajectory_burns import SAME_POSITION_KM, impulses_between_segments

_SAME_EPOCH_S = 1e-3  # Files round their epochs, so two this close are taken to be the same.


@dataclass(frozen=True, eq=False)
class Prediction:
    """A nominal trajectory, with what is known of its uncertainty.

    covariances: covariances at particular epochs, which are propagated to other times.
    constant_covariance: in place of those, one covariance (6, 6) that is taken to hold at any epoch.
    burns: the burns that the trajectory includes. The impulsive ones are in J2000 axes.
    errors: the disturbances and execution errors that act after a covariance's epoch, if any.
    """

    name: str
    trajectory: Trajectory
    model: EphemerisModel
    covariances: Sequence[Covariance] = ()
    constant_covariance: Floats | None = None
    burns: Sequence[Burn] = ()
    errors: ErrorModel | None = None

    @classmethod
    def propagated(
        cls,
        name: str,
        state: State,
        stop_tdb_s: float,
        model: EphemerisModel,
        burns: Sequence[Burn],
    ) -> "Prediction":
        """Propagate a state to a time, with those of the burns that fall in between."""
        start = state.epoch.tdb_s
        ahead = (part_of(burn, start, math.inf) for burn in burns)
        burns = sorted(
            (b for b in ahead if b and b.epoch.tdb_s < stop_tdb_s), key=lambda b: b.epoch
        )
        path = propagate(state, (stop_tdb_s - start) / DAY_S, model, burns=burns)
        initial = state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
        executed = []
        for burn in (b for b in burns if b.epoch < path.stop):
            before = [s for s in path.segments if s.knots[0] < burn.epoch.tdb_s]
            state_before = before[-1](before[-1].knots[-1]) if before else initial
            x, y, z = burn_in_j2000(burn, state_before, model).tolist()
            executed.append(
                burn if burn.duration_s else Burn(burn.epoch, (x, y, z), mass_ratio=burn.mass_ratio)
            )
        return cls(name, path, model, burns=executed)

    @classmethod
    def tabulated(cls, name: str, path: Trajectory, model: EphemerisModel) -> "Prediction":
        """The prediction that a file's trajectory gives.

        Its burns are the finite burns that the file states, and the jumps in its velocity.
        """
        burns = [burn for burn in path._burns if burn.duration_s]
        for shown in impulses_between_segments(path):
            time = shown.epoch.tdb_s
            stated = parts_of(path._burns, time - JUMP_WITHIN_S, time + JUMP_WITHIN_S)
            ratios = [burn.mass_ratio for burn in stated if not burn.duration_s]
            # A stated finite burn between two rows looks like a jump, and must not count twice.
            if ratios or not stated:
                burns.append(replace(shown, mass_ratio=math.prod(ratios)))
        return cls(name, path, model, burns=sorted(burns, key=lambda burn: burn.epoch))

    @property
    def has_errors(self) -> bool:
        return bool(self.covariances) or self.constant_covariance is not None

    @cached_property
    def impulses(self) -> list[Burn]:
        """The burns, with each finite burn replaced by an impulse at its midpoint."""

        def impulse(burn: Burn) -> Burn:
            time = min(burn.epoch.tdb_s + burn.duration_s / 2.0, self.trajectory.stop.tdb_s)
            x, y, z = burn_in_j2000(burn, self.trajectory.states(time), self.model, time).tolist()
            return Burn(Epoch(time), (x, y, z))

        return [impulse(burn) if burn.duration_s else burn for burn in self.burns]

    def covariance_for(self, tdb_s: float) -> Covariance:
        """The covariance from which to propagate to a time: the nearest one, earlier or later.

        A later covariance is valid because it includes the disturbances that its author expects. One from
        after the next burn or navigation update describes another coast, so it is only a last resort.
        """
        if self.constant_covariance is not None:
            return Covariance(Epoch(tdb_s), self.constant_covariance)
        next_jump = self._jumps[self._jumps > tdb_s + _SAME_EPOCH_S].min(initial=np.inf)
        usable = [
            known for known in self.covariances if known.epoch.tdb_s < next_jump - _SAME_EPOCH_S
        ]
        return min(usable or self.covariances, key=lambda known: abs(known.epoch.tdb_s - tdb_s))

    @cached_property
    def _jumps(self) -> Floats:
        """The times of the burns, and of the navigation updates at which the position jumps."""
        return np.array(
            [burn.epoch.tdb_s for burn in self.burns]
            + [
                after.knots[0]
                for before, after in pairwise(self.trajectory.segments)
                if norm((after(after.knots[:1]) - before(before.knots[-1:]))[0, :3])
                > SAME_POSITION_KM
            ]
        )

    def dispersion(
        self, known: Covariance, start: float, stop: float, workers: int | None = 1
    ) -> Dispersion:
        """The errors between two times that follow from a covariance and later disturbances."""
        epoch, errors = known.epoch.tdb_s, self.errors
        impulses: list[tuple[float, Floats]] = []
        area_sigma = 0.0
        if errors and self.constant_covariance is None:
            impulses = [(t, uncertainty.desaturation(errors, np.eye(3))) for t in self._apolunes]
            impulses += [
                (burn.epoch.tdb_s, execution_root(errors, np.array(burn.dv_m_s) / 1e3))
                for burn in self.impulses
                if any(burn.dv_m_s)
            ]
            area_sigma = float(np.hypot(errors.area_error_pct, errors.reflectivity_error_pct) / 300)
        return Dispersion(
            trajectory=self.trajectory,
            model=self.model,
            epoch_tdb_s=epoch,
            covariance=known.matrix,
            span=(start, stop),
            impulses=[
                (time, root) for time, root in impulses if epoch <= time < stop and root.any()
            ],
            area_sigma=area_sigma,
            curved=self.constant_covariance is None,
            workers=workers,
        )

    def covariance_at(self, tdb_s: float) -> Covariance:
        """The covariance at a time, propagated linearly."""
        partials = self.dispersion(self.covariance_for(tdb_s), tdb_s, tdb_s).linear(
            np.array([tdb_s])
        )
        return Covariance(Epoch(tdb_s), partials[0] @ partials[0].T)

    def state_before_burns(self, tdb_s: float) -> State:
        """The nominal state at a time, before any impulsive burn at exactly that time."""
        vector = self.trajectory.states(tdb_s)
        for burn in (burn for burn in self.burns if not burn.duration_s):
            vector[3:] -= np.array(burn.dv_m_s) / 1e3 * (burn.epoch.tdb_s == tdb_s)
        return State(Epoch(tdb_s), vector)

    def sampled(self, tdb_s: float, seed: int, trials: int) -> tuple[Floats, Floats]:
        """Draw the true states (trials, 6) at a time, and the true Cr·A/m (trials,) in m²/kg.

        The states are those before any impulsive burn at exactly that time.
        """
        dispersion = self.dispersion(self.covariance_for(tdb_s), tdb_s, tdb_s)
        draws = uncertainty.normal_draws(seed, range(trials), "prediction", dispersion.size)
        errors = dispersion.propagate(draws, np.full(trials, tdb_s))[0] - self.trajectory.states(
            tdb_s
        )
        return self.state_before_burns(tdb_s).vector + errors, dispersion.cr_area_mass(draws)

    def repropagated(self, start: float, stop: float, *more: Burn) -> "Prediction":
        """Propagate again in `model` from the state and covariance at `start`, with `more` burns."""
        state, burns = self.state_before_burns(start), [*self.burns, *more]
        again = Prediction.propagated(self.name, state, stop, self.model, burns)
        return replace(again, covariances=[self.covariance_at(start)], errors=self.errors)

    def extended(self, seconds: float) -> "Prediction":
        """The prediction propagated this long past each end, or to an impact or the ephemeris's end."""
        path = self.trajectory
        ends = np.array([path.start.tdb_s, path.stop.tdb_s])
        extensions = propagate_batch(
            self.model, path.states(ends), [-seconds, seconds], start_times=ends, dense=True
        )
        before, after = (
            [extensions.arc(case)]
            if abs(extensions.elapsed[case]) > _SAME_EPOCH_S
            and extensions.status[case] < Status.STARTED_INSIDE
            else []
            for case in (0, 1)
        )
        return replace(self, trajectory=replace(path, segments=(*before, *path.segments, *after)))

    @cached_property
    def _apolunes(self) -> Floats:
        """The times of the apolunes, at each of which the momentum wheels are desaturated.

        A low orbit's apolunes are left out, since they come far more often than desaturations do.
        """

        def closing_rate(times: Floats) -> Floats:
            states = self.trajectory.states(times)
            return -dot(states[..., :3], states[..., 3:])

        times = rising_zeros(closing_rate, self.trajectory.times())
        return times[norm(self.trajectory.states(times)[:, :3]) > NEAR_MOON_KM]
