"""The proposal distribution for importance sampling: when and where a collision is likely to begin.

A collision begins when the relative position enters the hard-body sphere. The proposal draws the time
and the point of entry from the motion linearised about the design points (`pair.py`). A design point is
the most probable set of errors that gives a collision at one time, and the errors are expressed as draws:
independent standard normal variables. Each sample is then propagated in the full model and weighted
(`sampling.py`). So the constants here trade one kind of sampling noise for another, and do not bias the
probability.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, dot, norm, rotate, transpose, unit
from perilune.studies.debris.pair import (
    SEARCH_LIMIT_SIGMAS,
    DesignPoints,
    DispersedPair,
    find_design_points,
    hard_body_variance,
    principal_axes,
    solve_symmetric,
)

# Each round adds design points at the times where the proposal so far expects collisions. More of
# them follow a curved encounter better, and each costs a Gauss-Newton search.
_REFINEMENT_ROUNDS = 3
_POINTS_PER_ROUND = 24
_TIME_DECIMALS = 5  # Design points at the same time, to 10 µs, are duplicates.

_BINS_PER_POINT = 24  # The density in time is constant in each bin, so more bins follow it better.
_BINNED_SIGMAS = 8.0  # The bins cover this far either side of the peak; the rest is negligible.
_MIN_CURVATURE_PER_S2 = 1e-30  # This prevents a division by zero when the objects move together.

# A proposal needs wider tails than the true density, or rare samples get huge weights. These widen
# the density of the entry time, the density of the entry point, and the predicted weight.
_TIME_VARIANCE_FACTOR = 2.0
_POINT_SIGMA_FACTOR = 2.0
_PREDICTED_VARIANCE_FACTOR = 1.25

# This fraction of the samples is spent on collisions that are already in progress at the start.
_INSIDE_FRACTION = 0.2
_MIN_FRACTION = 1e-9  # This prevents a division by zero when no such samples are drawn.

# The mean positive part of a standard normal is 0.4. It gives the mean inward speed at a point of the
# sphere that the nominal velocity only grazes.
_INWARD_SPEED_PER_SIGMA = 0.4
# The velocity change that accompanies a change of position is capped at this many σ, because a thin
# position covariance would make it arbitrarily large.
_MAX_CORRELATED_SPEED_SIGMAS = 3.0
# These floors on the velocity's uncertainty keep every point of the sphere possible.
_MIN_SPEED_SIGMA_FRACTION = 0.02
_MIN_SPEED_SIGMA_KM_S = 1e-15


@dataclass(frozen=True, eq=False)
class SphereEntries:
    """Sampled times and points at which the relative position enters the hard-body sphere."""

    design_point: Ints  # the index of the design point whose linearisation each sample uses
    tdb_s: Floats
    point_km: Floats  # (n, 3), relative to the primary
    inside: Bools  # whether the sample is instead inside the sphere at the start of the span
    measure: Floats  # 1 / the proposal's density: in km² s on the sphere, and in km³ inside it


class _TimeBins(NamedTuple):
    """A piecewise constant density of the entry time. Each array is (design points, bins)."""

    start_tdb_s: Floats
    width_s: Floats
    probability: Floats
    mahalanobis_squared: Floats  # the smallest in each bin, of the relative position


@dataclass(frozen=True, eq=False)
class EntryProposal:
    """A distribution of entries into the hard-body sphere during the times `span`."""

    points: DesignPoints  # in order of time; each serves the times that are nearest to it
    radius_km: float
    span: tuple[float, float]

    @classmethod
    def search(
        cls,
        pair: DispersedPair,
        radius_km: float,
        initial_times: Floats,
        steps_s: Floats,
        span: tuple[float, float],
    ) -> "EntryProposal":
        """Find design points from each initial time, and add more where collisions are likely.

        Each initial time starts two searches. One holds the time fixed, and the other lets it move
        by about its grid step `steps_s` in each iteration.
        """
        times = np.tile(initial_times, 2)
        time_sigmas_s = np.append(np.zeros(len(initial_times)), steps_s)
        draws = np.zeros((len(times), pair.size))
        rounds: list[DesignPoints] = []
        for _ in range(1 + _REFINEMENT_ROUNDS):
            rounds.append(
                find_design_points(
                    pair, radius_km, times, draws, time_sigmas_s=time_sigmas_s, span=span
                )
            )
            points = DesignPoints.join(rounds)
            order = np.unique(points.tdb_s.round(_TIME_DECIMALS), return_index=True)[1]
            proposal = cls(points.take(order), radius_km, span)
            if not order.size or proposal.min_error_sigmas > SEARCH_LIMIT_SIGMAS:
                break
            quantiles = (np.arange(_POINTS_PER_ROUND) + 0.5) / _POINTS_PER_ROUND
            nearest, times, _ = proposal._times_at(quantiles)
            draws = proposal.points.draws[nearest]
            time_sigmas_s = np.zeros(_POINTS_PER_ROUND)
        return proposal

    @property
    def min_error_sigmas(self) -> float:
        """The size, in σ, of the smallest errors that lead to a collision."""
        if not len(self.points.tdb_s):
            return math.inf
        return math.sqrt(self._bins.mahalanobis_squared.min())

    def draw(
        self, count: int, include_inside: bool, generator: np.random.Generator
    ) -> tuple[SphereEntries, Floats]:
        """Random entries, and the importance weight that the linearisation predicts for each.

        With `include_inside`, some of the samples start inside the sphere instead of entering it.
        """
        radius = self.radius_km
        inside_fraction = _INSIDE_FRACTION * include_inside
        index, times, time_density = self._times_at(generator.random(count))
        inside = generator.random(count) < inside_fraction
        index[inside] = 0
        times[inside] = self.span[0]
        variances, axes = (part[index] for part in principal_axes(self.points.covariance))
        velocity = self.points.relative[index, 3:]
        mean = self.points.mean_km[index] + velocity * (times - self.points.tdb_s[index])[:, None]

        # Points are drawn in the covariance's principal axes. Half are uniform over the hard body.
        # The other half follow the Gaussian, which matters when it is smaller than the hard body.
        widened = _POINT_SIGMA_FACTOR**2 * variances
        center = rotate(transpose(axes), mean)
        uniform = unit(generator.standard_normal((count, 3))) * radius
        uniform *= np.cbrt(generator.random((count, 1)))
        gaussian = center + np.sqrt(widened) * generator.standard_normal((count, 3))
        point = np.where(generator.random((count, 1)) < 0.5, uniform, gaussian)
        point[~inside] = unit(point[~inside]) * radius

        per_steradian = 0.5 * (
            1.0 / (4.0 * math.pi) + _direction_density(unit(point), center, widened)
        )
        per_km3 = 0.5 * (0.75 / (math.pi * radius**3) + _normal_density(point - center, widened))
        measure = np.where(
            inside,
            (norm(point) < radius) / (per_km3 * max(inside_fraction, _MIN_FRACTION)),
            radius**2 / (per_steradian * time_density * (1.0 - inside_fraction)),
        )
        likelihood = _normal_density(point - center, _PREDICTED_VARIANCE_FACTOR * variances)
        point = rotate(axes, point)
        inward_speed = (
            np.maximum(-dot(velocity, point) / radius, 0.0)
            + _INWARD_SPEED_PER_SIGMA * self._speed_sigma_km_s[index]
        )
        predicted_weights = measure * likelihood * np.where(inside, 1.0, inward_speed)
        entries = SphereEntries(
            design_point=index, tdb_s=times, point_km=point, inside=inside, measure=measure
        )
        return entries, predicted_weights

    @cached_property
    def position_bases(self) -> Floats:
        """Orthonormal bases (n, size, 3) of the draws that, to first order, move the position."""
        return np.linalg.qr(transpose(self.points.jacobian[:, :3]))[0]

    @cached_property
    def _speed_sigma_km_s(self) -> Floats:
        """How far the relative velocity of a collision may differ from that of its design point.

        One part is independent of the position. The other accompanies a change of position by one
        hard-body radius.
        """
        of_position = self.points.jacobian[:, :3]
        of_velocity = self.points.jacobian[:, 3:]
        bases = self.position_bases

        def size(matrices: Floats) -> Floats:
            return np.linalg.norm(matrices, axis=(1, 2))

        independent = size(of_velocity - of_velocity @ bases @ transpose(bases))
        correlated = size(of_velocity @ np.linalg.pinv(of_position)) * self.radius_km
        correlated = np.minimum(correlated, _MAX_CORRELATED_SPEED_SIGMAS * size(of_velocity))
        speed_floor = _MIN_SPEED_SIGMA_FRACTION * norm(self.points.relative[:, 3:])
        return independent + correlated + speed_floor + _MIN_SPEED_SIGMA_KM_S

    @cached_property
    def _bins(self) -> _TimeBins:
        """The density of the entry time, for straight relative motion about each design point.

        The squared Mahalanobis distance is then a parabola in time, d² = d²_min + c (t - t_peak)².
        A bin's probability is proportional to its width, the speed, and a widened Gaussian in d.
        """
        times, mean = self.points.tdb_s, self.points.mean_km
        velocity = self.points.relative[:, 3:]
        covariance = self.points.covariance + np.eye(3) * hard_body_variance(self.radius_km)
        curvature = np.maximum(
            dot(velocity, solve_symmetric(covariance, velocity)), _MIN_CURVATURE_PER_S2
        )
        peak_s = -dot(velocity, solve_symmetric(covariance, mean)) / curvature
        at_peak_km = mean + velocity * peak_s[:, None]

        # Times are counted from each design point, whose cell extends halfway to its neighbours.
        edges = np.concatenate([self.span[:1], (times[1:] + times[:-1]) / 2.0, self.span[1:]])
        cell_start_s = edges[:-1] - times
        cell_stop_s = edges[1:] - times
        middle_s = np.clip(peak_s, cell_start_s, cell_stop_s)
        half_span_s = _BINNED_SIGMAS / np.sqrt(curvature)
        first_s = np.maximum(cell_start_s, middle_s - half_span_s)
        last_s = np.minimum(cell_stop_s, middle_s + half_span_s)
        widths = np.repeat((last_s - first_s)[:, None] / _BINS_PER_POINT, _BINS_PER_POINT, axis=1)
        starts = first_s[:, None] + widths * np.arange(_BINS_PER_POINT)

        from_peak_s = np.maximum(
            np.abs(starts + widths / 2.0 - peak_s[:, None]) - widths / 2.0, 0.0
        )
        min_squares = dot(at_peak_km, solve_symmetric(covariance, at_peak_km))
        squares = min_squares[:, None] + curvature[:, None] * from_peak_s**2
        determinant = principal_axes(covariance)[0].prod(axis=1)
        flux = (norm(velocity) + self._speed_sigma_km_s) / np.sqrt(determinant)
        falloff = np.exp((squares.min() - squares) / (2.0 * _TIME_VARIANCE_FACTOR))
        mass = widths * flux[:, None] * falloff
        return _TimeBins(
            start_tdb_s=times[:, None] + starts,
            width_s=widths,
            probability=mass / mass.sum(),
            mahalanobis_squared=squares,
        )

    def _times_at(self, quantiles: Floats) -> tuple[Ints, Floats, Floats]:
        """At each quantile of the entry time: the design point, the time, and its density in 1/s."""
        starts, widths, probabilities, _ = (part.ravel() for part in self._bins)
        cumulative = np.cumsum(probabilities)
        levels = quantiles * cumulative[-1]
        bins = np.searchsorted(cumulative, levels, "right")
        fraction_of_bin = 1.0 - (cumulative[bins] - levels) / probabilities[bins]
        times = np.clip(starts[bins] + widths[bins] * fraction_of_bin, *self.span)
        return bins // _BINS_PER_POINT, times, probabilities[bins] / widths[bins]


def _normal_density(offsets: Floats, variances: Floats) -> Floats:
    """The density of a 3D Gaussian at offsets (n, 3) from its mean, along its principal axes."""
    scale = np.sqrt(math.tau**3 * variances.prod(axis=1))
    return np.exp(-0.5 * dot(offsets, offsets / variances)) / scale


def _direction_density(directions: Floats, mean: Floats, variances: Floats) -> Floats:
    """The density per steradian of a Gaussian vector's direction u: the projected normal distribution.

    It is ∫ r² N(r u) dr over r > 0, in closed form. Arrays are (n, 3), along the principal axes.
    """
    from scipy.special import ndtr

    curvature = dot(directions, directions / variances)
    peak = dot(directions, mean / variances) / np.sqrt(curvature)
    along_ray = (1.0 + peak**2) * ndtr(peak) * math.sqrt(math.tau) + peak * np.exp(-0.5 * peak**2)
    off_ray = mean - directions * (peak / np.sqrt(curvature))[:, None]
    return _normal_density(off_ray, variances) * np.maximum(along_ray, 0.0) / curvature**1.5
