"""The probability that two objects with Gaussian state errors collide at a close approach."""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, dot, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.errors import InputError
from perilune.propagation.batch import propagate_batch
from perilune.propagation.trajectory import Trajectory

_SIGMAS = 5.0
_COARSE, _FINE = 32, 32  # intervals of the search, and the parts into which it cuts them again
_BLOCK = 20_000


@dataclass(frozen=True, eq=False)
class Encounter:
    """The relative state at the closest approach, its covariance (6, 6), and the combined radius."""

    relative: Floats
    covariance: Floats
    radius_km: float

    def __post_init__(self) -> None:
        scale = np.sqrt(np.abs(np.diag(self.covariance)[:3])) + 1e-30
        if np.linalg.eigvalsh(self.covariance[:3, :3] / np.outer(scale, scale))[0] <= 0.0:
            raise InputError(
                "the combined position covariance is not positive definite; correct it"
            )
        if not norm(self.relative[3:]) > 0.0:
            raise InputError("the two objects have the same velocity, so they make no approach")

    @property
    def half_duration_s(self) -> float:
        """The time to cross the uncertain region from its middle, in a straight line."""
        along = unit(self.relative[3:])
        reach = _SIGMAS * math.sqrt(along @ self.covariance[:3, :3] @ along) + self.radius_km
        return reach / float(norm(self.relative[3:]))

    def is_short(self, time_scale_s: float) -> bool:
        """Whether the 2D integral holds, where gravity bends motion by a radian in `time_scale_s`.

        Over the encounter, neither that bending nor the velocity error may move the objects by
        more than a tenth of the narrowest width that matters.
        """
        seconds = self.half_duration_s
        bend = float(norm(self.relative[3:])) * seconds * (seconds / time_scale_s) ** 2
        blur = (
            math.sqrt(max(np.linalg.eigvalsh(self.covariance[3:, 3:])[-1], 0.0)) * seconds / _SIGMAS
        )
        return max(bend, blur) < 0.1 * max(float(self.in_plane()[1][0]), self.radius_km)

    def probability_2d(self) -> float:
        """The Gaussian's integral over the hard body's disc, in the plane across the velocity.

        Projecting the miss into that plane also moves it to the exact closest approach.
        """
        from scipy.integrate import quad

        (narrow, wide), (narrow_sigma, wide_sigma) = self.in_plane()
        radius, scale = self.radius_km, math.sqrt(2.0) * wide_sigma

        def strip(angle: float) -> float:
            half_chord = radius * math.cos(angle)
            z = (radius * math.sin(angle) - narrow) / narrow_sigma
            inside = math.erfc((wide - half_chord) / scale) - math.erfc((wide + half_chord) / scale)
            return 0.5 * inside * math.exp(-0.5 * z * z) * half_chord

        # A Gaussian much narrower than the disc would slip between the first samples.
        peak = np.clip((narrow + narrow_sigma * np.array([-8, -2, 0, 2, 8])) / radius, -1.0, 1.0)
        marks = np.unique(np.arcsin(peak))
        area = quad(
            strip, -math.pi / 2, math.pi / 2, points=marks, epsabs=0.0, epsrel=1e-8, limit=200
        )[0]
        return min(float(area / (math.sqrt(math.tau) * narrow_sigma)), 1.0)

    def in_plane(self) -> tuple[Floats, Floats]:
        """The sizes of the miss and the standard deviations along the plane's principal axes."""
        plane = np.linalg.svd(self.relative[None, 3:])[2][1:]
        variances, axes = np.linalg.eigh(plane @ self.covariance[:3, :3] @ plane.T)
        return np.abs(axes.T @ plane @ self.relative[:3]), np.sqrt(variances)


def transitions(trajectory: Trajectory, model: EphemerisModel, times: Floats) -> Floats:
    """State transition matrices (n, 6, 6) from the first of the times to each, along a trajectory."""
    legs = propagate_batch(
        model,
        trajectory.states(times[:-1]),
        np.diff(times),
        start_times=times[:-1],
        stm=True,
        impacts=False,
    ).stm
    matrices = [np.eye(6)]
    for leg in legs:
        matrices.append(leg @ matrices[-1])
    return np.array(matrices)


def carry_covariance(
    matrix: Floats,
    trajectory: Trajectory,
    model: EphemerisModel,
    start_tdb_s: float,
    stop_tdb_s: float,
) -> Floats:
    """A covariance at another time. Legs of a day keep the linearisation on the trajectory."""
    times = np.linspace(start_tdb_s, stop_tdb_s, int(abs(stop_tdb_s - start_tdb_s) / 86400.0) + 2)
    stm = transitions(trajectory, model, times)[-1]
    return stm @ matrix @ stm.T


def count_collisions(
    objects: list[tuple[Trajectory, EphemerisModel, Floats]],
    window_tdb_s: tuple[float, float, float],
    radius_km: float,
    samples: int,
    generator: np.random.Generator,
) -> int:
    """How many sampled pairs come within the radius between the window's first and last time.

    Each of the two objects is a trajectory, its model, and its covariance at the window's middle
    time. Errors follow each object's own linearised dynamics, so the paths may curve and loop.
    """
    start, middle, stop = window_tdb_s
    half = _COARSE * _FINE // 2
    halves = np.linspace(middle, start, half + 1), np.linspace(middle, stop, half + 1)
    times = np.concatenate([halves[0][:0:-1], halves[1]])
    responses = []
    for trajectory, model, covariance in objects:
        back, on = (transitions(trajectory, model, part) for part in halves)
        responses.append(np.concatenate([back[:0:-1], on])[:, :3] @ _square_root(covariance))
    response = np.concatenate(responses, axis=2)  # (times, 3, 12); the errors' signs do not matter
    nominal = (objects[1][0].states(times) - objects[0][0].states(times))[:, :3]

    def paths(draws: Floats, every: int) -> Floats:
        return nominal[::every] + np.tensordot(draws, response[::every], axes=(1, 2))

    hits = 0
    for done in range(0, samples, _BLOCK):
        draws = generator.standard_normal((min(_BLOCK, samples - done), 12))
        coarse = paths(draws, _FINE)
        # A path strays from its chords by less than its second differences.
        slack = norm(np.diff(coarse, 2, axis=1)).max(axis=1)
        near = draws[_least_distance(coarse) < radius_km + slack]
        for first in range(0, len(near), 500):
            hits += int(np.sum(_least_distance(paths(near[first : first + 500], 1)) < radius_km))
    return hits


def _square_root(covariance: Floats) -> Floats:
    """Through the correlations, since km and km/s differ by many orders of magnitude."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def _least_distance(paths: Floats) -> Floats:
    """From the origin to each of the polygonal paths (n, points, 3)."""
    chords = np.diff(paths, axis=1)
    share = np.clip(-dot(paths[:, :-1], chords) / np.maximum(dot(chords, chords), 1e-300), 0.0, 1.0)
    return norm(paths[:, :-1] + share[..., None] * chords).min(axis=1)
