"""The probability of a collision if the motion is straight and the errors stay as they are."""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm, unit

_SIGMAS = 5.0


@dataclass(frozen=True, eq=False)
class Encounter:
    """The relative state at the closest approach, its covariance (6, 6), and the combined radius."""

    relative: Floats
    covariance: Floats
    radius_km: float

    @property
    def half_duration_s(self) -> float:
        """The time to cross the uncertain region from its middle, in a straight line."""
        if not self.relative[3:].any():
            return math.inf
        along = unit(self.relative[3:])
        reach = _SIGMAS * math.sqrt(along @ self.covariance[:3, :3] @ along) + self.radius_km
        return reach / float(norm(self.relative[3:]))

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
        return np.abs(axes.T @ plane @ self.relative[:3]), np.sqrt(np.maximum(variances, 1e-12))
