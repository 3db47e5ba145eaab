"""Where a spacecraft or an object is expected to be, and how well that is known."""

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
from perilune.propagation.trajectory_burns import SAME_PLACE_KM, impulses_shown


@dataclass(frozen=True, eq=False)
class Prediction:
    """A nominal path, with covariances at epochs, or else one that holds wherever it is asked for.

    burns: those in the path; the impulses among them in J2000.
    errors: the disturbances and burn errors that act after a covariance's epoch; None for none.
    """

    name: str
    trajectory: Trajectory
    model: EphemerisModel
    covariances: Sequence[Covariance] = ()
    standing: Floats | None = None
    burns: Sequence[Burn] = ()
    errors: ErrorModel | None = None

    @classmethod
    def flown(
        cls,
        name: str,
        state: State,
        stop_tdb_s: float,
        model: EphemerisModel,
        burns: Sequence[Burn],
    ) -> "Prediction":
        """From a state, with those of the burns that fall in the flight."""
        start = state.epoch.tdb_s
        ahead = (part_of(burn, start, math.inf) for burn in burns)
        burns = sorted(
            (b for b in ahead if b and b.epoch.tdb_s < stop_tdb_s), key=lambda b: b.epoch
        )
        path = propagate(state, (stop_tdb_s - start) / DAY_S, model, burns=burns)
        vector = state.to(center="moon", frame="j2000", ephemeris=model.ephemeris).vector
        made = []
        for burn in (b for b in burns if b.epoch < path.stop):
            before = [s for s in path.segments if s.knots[0] < burn.epoch.tdb_s]
            at = before[-1](before[-1].knots[-1]) if before else vector
            x, y, z = burn_in_j2000(burn, at, model).tolist()
            made.append(
                burn if burn.duration_s else Burn(burn.epoch, (x, y, z), mass_ratio=burn.mass_ratio)
            )
        return cls(name, path, model, burns=made)

    @classmethod
    def tabulated(cls, name: str, path: Trajectory, model: EphemerisModel) -> "Prediction":
        """With the burns that last, if its file states them, and the impulses that it shows."""
        burns = [burn for burn in path._burns if burn.duration_s]
        for shown in impulses_shown(path):
            time = shown.epoch.tdb_s
            stated = parts_of(path._burns, time - JUMP_WITHIN_S, time + JUMP_WITHIN_S)
            ratios = [burn.mass_ratio for burn in stated if not burn.duration_s]
            if ratios or not stated:  # a short burn between two rows only looks like an impulse
                burns.append(replace(shown, mass_ratio=math.prod(ratios)))
        return cls(name, path, model, burns=sorted(burns, key=lambda burn: burn.epoch))

    @property
    def has_errors(self) -> bool:
        return bool(self.covariances) or self.standing is not None

    @cached_property
    def impulses(self) -> list[Burn]:
        """The burns, with each one that lasts as an impulse at its middle."""

        def impulse(burn: Burn) -> Burn:
            time = min(burn.epoch.tdb_s + burn.duration_s / 2.0, self.trajectory.stop.tdb_s)
            x, y, z = burn_in_j2000(burn, self.trajectory.states(time), self.model, time).tolist()
            return Burn(Epoch(time), (x, y, z))

        return [impulse(burn) if burn.duration_s else burn for burn in self.burns]

    def covariance_for(self, tdb_s: float) -> Covariance:
        """The nearest on the same coast, since a later one holds the disturbances that its maker expects.

        One from after a burn holds that burn's error, so it is never carried back across it.
        """
        if self.standing is not None:
            return Covariance(Epoch(tdb_s), self.standing)
        joins = self._jumps[self._jumps > tdb_s + 1e-3]
        usable = [k for k in self.covariances if k.epoch.tdb_s < joins.min(initial=np.inf) - 1e-3]
        return min(usable or self.covariances, key=lambda known: abs(known.epoch.tdb_s - tdb_s))

    @cached_property
    def _jumps(self) -> Floats:
        """The times of burns and of navigation updates."""
        return np.array(
            [burn.epoch.tdb_s for burn in self.burns]
            + [
                after.knots[0]
                for before, after in pairwise(self.trajectory.segments)
                if norm((after(after.knots[:1]) - before(before.knots[-1:]))[0, :3]) > SAME_PLACE_KM
            ]
        )

    def dispersion(
        self, known: Covariance, start: float, stop: float, workers: int | None = 1
    ) -> Dispersion:
        epoch, errors = known.epoch.tdb_s, self.errors
        impulses, area_sigma = list[tuple[float, Floats]](), 0.0
        if errors and self.standing is None:
            impulses = [(t, uncertainty.desaturation(errors, np.eye(3))) for t in self._apolunes]
            impulses += [
                (burn.epoch.tdb_s, execution_root(errors, np.array(burn.dv_m_s) / 1e3))
                for burn in self.impulses
                if any(burn.dv_m_s)
            ]
            area_sigma = float(np.hypot(errors.area_error_pct, errors.reflectivity_error_pct) / 300)
        return Dispersion(
            self.trajectory,
            self.model,
            epoch,
            known.matrix,
            (start, stop),
            [(time, root) for time, root in impulses if epoch <= time < stop and root.any()],
            area_sigma,
            self.standing is None,
            workers,
        )

    def covariance_at(self, tdb_s: float) -> Covariance:
        slopes = self.dispersion(self.covariance_for(tdb_s), tdb_s, tdb_s).linear(np.array([tdb_s]))
        return Covariance(Epoch(tdb_s), slopes[0] @ slopes[0].T)

    def state_before_burns(self, tdb_s: float) -> State:
        """The state from which this prediction's burns at or after the time are still to be made."""
        vector = self.trajectory.states(tdb_s)
        for burn in (burn for burn in self.burns if not burn.duration_s):
            vector[3:] -= np.array(burn.dv_m_s) / 1e3 * (burn.epoch.tdb_s == tdb_s)
        return State(Epoch(tdb_s), vector)

    def sampled(self, tdb_s: float, seed: int, trials: int) -> tuple[Floats, Floats]:
        """Each trial's true state at a time, before any burn there, and its true Cr A/m."""
        dispersion = self.dispersion(self.covariance_for(tdb_s), tdb_s, tdb_s)
        draws = uncertainty.normal_draws(seed, range(trials), "prediction", dispersion.size)
        errors = dispersion.fly(draws, np.full(trials, tdb_s))[0] - self.trajectory.states(tdb_s)
        return self.state_before_burns(tdb_s).vector + errors, dispersion.cr_area_mass(draws)

    def flown_again(self, start: float, stop: float, *more: Burn) -> "Prediction":
        """In the model, from its state and covariance at `start`, with its own burns and more."""
        state, burns = self.state_before_burns(start), [*self.burns, *more]
        flown = Prediction.flown(self.name, state, stop, self.model, burns)
        return replace(flown, covariances=[self.covariance_at(start)], errors=self.errors)

    def extended(self, seconds: float) -> "Prediction":
        """Flown on that long past each end, as far as the surfaces and the kernels allow."""
        path = self.trajectory
        ends = np.array([path.start.tdb_s, path.stop.tdb_s])
        flown = propagate_batch(
            self.model, path.states(ends), [-seconds, seconds], start_times=ends, dense=True
        )
        before, after = (
            [flown.arc(case)]
            if abs(flown.elapsed[case]) > 1e-3 and flown.status[case] < Status.STARTED_INSIDE
            else []
            for case in (0, 1)
        )
        return replace(self, trajectory=replace(path, segments=(*before, *path.segments, *after)))

    @cached_property
    def _apolunes(self) -> Floats:
        """Where the wheels are unloaded. A low orbit's apolunes come too often to be such places."""

        def closing(times: Floats) -> Floats:
            states = self.trajectory.states(times)
            return -dot(states[..., :3], states[..., 3:])

        times = rising_zeros(closing, self.trajectory.times())
        return times[norm(self.trajectory.states(times)[:, :3]) > NEAR_MOON_KM]
