"""The 2D probability of collision, for straight relative motion and a constant Gaussian covariance.

The encounter plane is normal to the relative velocity. The probability is that of the relative position
falling within the combined hard-body radius in that plane.
"""

import math
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm, unit

# An encounter lasts while the objects are within this many σ, beyond which little probability is left.
ENCOUNTER_SIGMAS = 5.0
# The quadrature is split at these distances from the Gaussian's peak. Otherwise a Gaussian much
# narrower than the hard body could fall between the first nodes and be missed.
_BREAKPOINT_SIGMAS = (-8, -2, 0, 2, 8)
_QUADRATURE_TOLERANCE = 1e-8  # It is relative only, so that tiny probabilities keep their digits.
_MAX_SUBINTERVALS = 200  # This bounds the work of the adaptive quadrature.
_MIN_VARIANCE_KM2 = 1e-12  # A floor of 1 mm on σ keeps a singular covariance usable.


@dataclass(frozen=True, eq=False)
class Encounter:
    """Two objects at one time, normally their time of closest approach (TCA)."""

    relative: Floats  # (6,): the secondary's state minus the primary's, in km and km/s
    covariance: Floats  # (6, 6): the sum of the two objects' covariances
    radius_km: float  # the combined hard-body radius

    @property
    def half_duration_s(self) -> float:
        """The time to cover the hard-body radius plus 5σ along the relative velocity."""
        if not self.relative[3:].any():
            return math.inf
        along = unit(self.relative[3:])
        sigma_km = math.sqrt(along @ self.covariance[:3, :3] @ along)
        return (ENCOUNTER_SIGMAS * sigma_km + self.radius_km) / float(norm(self.relative[3:]))

    def probability_2d(self) -> float:
        """The integral of the position's Gaussian over the hard-body disc in the encounter plane.

        Pc = ∬ N(x; miss, C) dx over |x| ≤ R, in the plane normal to the relative velocity. The
        integral along the covariance's major axis is an error function, and that along its minor
        axis is done by adaptive quadrature. Projecting the relative position into the plane also
        corrects for a state that is not exactly at TCA.
        """
        from scipy.integrate import quad

        (minor_miss, major_miss), (minor_sigma, major_sigma) = self.in_plane()
        radius = self.radius_km
        scale = math.sqrt(2.0) * major_sigma

        def along_chord(angle: float) -> float:
            """The integrand for the chord that crosses the minor axis at R sin(angle)."""
            half_chord = radius * math.cos(angle)
            z = (radius * math.sin(angle) - minor_miss) / minor_sigma
            near_tail = math.erfc((major_miss - half_chord) / scale)
            far_tail = math.erfc((major_miss + half_chord) / scale)
            return 0.5 * (near_tail - far_tail) * math.exp(-0.5 * z * z) * half_chord

        near_peak = (minor_miss + minor_sigma * np.array(_BREAKPOINT_SIGMAS)) / radius
        integral = quad(
            along_chord,
            -math.pi / 2,
            math.pi / 2,
            points=np.unique(np.arcsin(np.clip(near_peak, -1.0, 1.0))),
            epsabs=0.0,
            epsrel=_QUADRATURE_TOLERANCE,
            limit=_MAX_SUBINTERVALS,
        )[0]
        return min(float(integral / (math.sqrt(math.tau) * minor_sigma)), 1.0)

    def in_plane(self) -> tuple[Floats, Floats]:
        """The unsigned miss (2,) and σ (2,) in km, along the minor and major axes in the plane."""
        plane = np.linalg.svd(self.relative[None, 3:])[2][1:]
        variances, axes = np.linalg.eigh(plane @ self.covariance[:3, :3] @ plane.T)
        miss_km = np.abs(axes.T @ plane @ self.relative[:3])
        return miss_km, np.sqrt(np.maximum(variances, _MIN_VARIANCE_KM2))
