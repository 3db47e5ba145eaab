"""A fit's equations about an arc, and the Gauss-Newton iteration on them.

The unknowns are the state, Cr A/m, the biases, and four for each burn: its vector and its time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import DAY_S, HOUR_S, LIGHT_KM_S
from perilune.estimation.arc import LONGEST_LEG_S, Arc, turning_time_s
from perilune.estimation.observations import Kind, MeasurementModel, Predicted
from perilune.estimation.smoother import Chain, Solution

AREA, BIASES = 6, 7  # places among the unknowns
WILD_SIGMAS = 4.5
_FIRST_NODE_SIGMA_KM = 1000.0
_LONGEST_STEP = 0.15  # of a node's distance from the Moon
_FREE_STEPS, _FIRST_HOLD_S = 6, 600.0


class Step(NamedTuple):
    """A linear solution about an arc."""

    arc: Arc
    solution: Solution
    weights: Floats
    predicted: Predicted
    converged: bool


Solver = Callable[[Chain, Arc], tuple[Solution, Floats]]


def white_noise(arc: Arc, mm_s: float) -> Floats:
    """The σ of each node's impulse, for a velocity that walks this far in an hour."""
    hours = np.diff(arc.times) / HOUR_S
    for node in sorted(
        map(arc.node_of, arc.maneuvers)
    ):  # a burn's node moves, so it passes its share on
        hours[node : node + 1] += hours[node - 1]
        hours[node - 1] = 1e-20
    return mm_s * 1e-6 * np.sqrt(hours)


@dataclass(frozen=True, eq=False)
class Problem:
    measurements: MeasurementModel
    sigmas: Floats  # of each measurement
    bias_of: Ints  # each measurement's bias, or -1
    bias_sigmas: Floats
    area: tuple[float, float]  # Cr A/m beforehand, and its σ
    first: tuple[Floats, Floats] | None = None  # likewise the first state, and its covariance
    drift_from_tdb_s: float | None = None  # if each one-way bias is followed by its drift in a day

    def part(self, rows: slice) -> "Problem":
        fewer = replace(self.measurements, observations=self.measurements.observations.take(rows))
        return replace(
            self, measurements=fewer, sigmas=self.sigmas[rows], bias_of=self.bias_of[rows]
        )

    def vague_covariance(self, arc: Arc, km: float = _FIRST_NODE_SIGMA_KM) -> Floats:
        turning_s = float(turning_time_s(arc.states[0], arc.times[0], arc.model.ephemeris))
        return np.diag(np.repeat([km, km / min(turning_s, 1e5)], 3) ** 2)

    def linearised(self, arc: Arc) -> tuple[Chain, Predicted]:
        observed, seen = self.measurements.observations, self.measurements(arc)
        legs, burns = len(arc.times) - 1, BIASES + len(arc.biases)
        size = burns + 4 * len(arc.maneuvers)
        maps, defects = np.tile(np.eye(size), (legs, 1, 1)), np.zeros((legs, size))
        maps[:, :6, :7], defects[:, :6] = arc.slopes(np.arange(legs), arc.times[1:]), arc.defects
        for number, burn in enumerate(arc.maneuvers):
            into, at = maps[arc.node_of(burn) - 1], burns + 4 * number
            into[3:6, at : at + 3], into[:3, at + 3] = np.eye(3), -burn.dv_km_s

        # A row belongs to the leg in which its light met the spacecraft, or to the one before.
        leg = np.minimum.accumulate(
            arc.leg_of(np.bincount(seen.row, seen.tdb_s) / np.bincount(seen.row))[::-1]
        )[::-1]
        own = arc.leg_of(seen.tdb_s)
        partials = np.zeros((len(own), size))
        partials[:, :7] = np.vecmat(seen.partials, arc.slopes(own, seen.tdb_s))
        while (later := own > leg[seen.row]).any():
            own[later] -= 1
            partials[later] = np.vecmat(partials[later], maps[own[later]])
        while (earlier := own < leg[seen.row]).any():
            partials[earlier] = np.vecmat(partials[earlier], np.linalg.inv(maps[own[earlier]]))
            own[earlier] += 1
        rows = np.zeros((len(observed), size + 1))
        rows[:, :-1] = np.add.reduceat(partials, np.searchsorted(seen.row, np.arange(len(rows))))
        # An offset of the transmitter scales its Doppler shift too.
        effect = 1.0 - (observed.kind == Kind.ONE_WAY) * seen.values / LIGHT_KM_S
        biased = np.flatnonzero(self.bias_of >= 0)
        rows[biased, BIASES + self.bias_of[biased]] = effect[biased]
        if self.drift_from_tdb_s is not None:
            drifting = np.flatnonzero(observed.kind == Kind.ONE_WAY)
            days = (observed.tdb_s[drifting] - self.drift_from_tdb_s) / DAY_S
            rows[drifting, BIASES + self.bias_of[drifting] + 1] = days
        rows[:, -1] = observed.less(seen.values + rows[:, BIASES:burns] @ arc.biases)
        return Chain(self._prior(arc), maps, defects, rows * seen.across[:, None], leg), seen

    def iterate(self, arc: Arc, solver: Solver, most: int, settled: float = 0.05) -> Step:
        """Until a step would change the residuals by less than `settled`, as a sum of squared σ."""
        for number in range(most):
            free, seen = self.linearised(arc)
            chain = _damped(free, arc, number - _FREE_STEPS)
            solution, weights = solver(chain, arc)
            change = np.sum(((chain.rows[:, -1] - solution.residuals) * weights) ** 2)
            gap_km = norm(chain.defects[:, :3]).max()
            if (done := change < settled and gap_km < 2e-4 * settled) or number == most - 1:
                break
            arc = corrected(arc, solution)
        return Step(
            arc, solution if chain is free else solver(free, arc)[0], weights, seen, bool(done)
        )

    def _prior(self, arc: Arc) -> Floats:
        state, covariance = self.first or (arc.states[0], self.vague_covariance(arc))
        sigmas = np.concatenate(
            [[1.0] * 6, [self.area[1]], self.bias_sigmas, *(m.sigmas for m in arc.maneuvers)]
        )
        root = np.diag(1.0 / sigmas)
        root[:6, :6] = np.linalg.inv(np.linalg.cholesky(covariance))
        burns = (m.expected - np.append(m.dv_km_s, m.tdb_s) for m in arc.maneuvers)
        apart = np.concatenate(
            [state - arc.states[0], [self.area[0] - arc.cr_area_mass], -arc.biases, *burns]
        )
        return np.column_stack([root, root @ apart])


def _damped(chain: Chain, arc: Arc, level: int) -> Chain:
    """A burn's time may hop between nearly equal minima. Each level holds it more tightly where it is."""
    if level < 0 or not arc.maneuvers:
        return chain
    prior, places = chain.prior.copy(), np.arange(BIASES + len(arc.biases) + 3, len(chain.prior), 4)
    own = prior[places, places]
    prior[places, places] = np.hypot(own, 5.0**level / _FIRST_HOLD_S)
    prior[places, -1] *= own / prior[places, places]
    return replace(chain, prior=prior)


def corrected(arc: Arc, solution: Solution) -> Arc:
    found, burns = solution.smoothed[0], BIASES + len(arc.biases)
    found = found / max(float(np.max(norm(found) / norm(arc.states))) / _LONGEST_STEP, 1.0)
    constants = found[-1]
    arc = replace(
        arc,
        states=arc.states + found[:, :6],
        cr_area_mass=arc.cr_area_mass + constants[AREA],
        biases=arc.biases + constants[BIASES:burns],
    )
    for place, change in enumerate(constants[burns:].reshape(-1, 4)):
        burn = arc.maneuvers[place]
        turning_s = turning_time_s(
            arc.states[arc.node_of(burn)], np.array(burn.tdb_s), arc.model.ephemeris
        )
        reach = min(float(turning_s), 2.0 * LONGEST_LEG_S)
        time = np.clip(
            burn.tdb_s + np.clip(change[3], -reach, reach), arc.times[0] + 0.1, arc.times[-1] - 0.1
        )
        arc = arc.with_maneuver(replace(burn, tdb_s=time, dv_km_s=burn.dv_km_s + change[:3]), place)
    return arc
