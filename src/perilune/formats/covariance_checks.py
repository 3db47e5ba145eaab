"""Checks that a matrix is a valid covariance, and repairs one that rounding has made indefinite.

The checks use the correlation matrix, since variances in km and km/s differ by many orders of magnitude.
"""

import numpy as np

from perilune.arrays import Floats
from perilune.errors import InputError

# Floating-point arithmetic alone can put an eigenvalue of the correlation matrix this far below zero.
_ARITHMETIC_TOLERANCE = 1e-12
# Printing each term with three digits can put an eigenvalue this far below zero.
_PRINTING_TOLERANCE = 1e-2
# If no term has this many significant digits, the terms are taken to be exact instead of rounded.
_MIN_ROUNDED_DIGITS = 4
_MIN_VARIANCE = 1e-40  # This floor keeps a variance of zero from causing a division by zero.


def _correlation_eigensystem(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviations, and the ascending eigenvalues and eigenvectors of the correlation matrix."""
    sigmas = _sigmas(covariance)
    return sigmas, *np.linalg.eigh(covariance / np.outer(sigmas, sigmas))


def _smallest_eigenvalue(covariance: Floats) -> float:
    """The smallest eigenvalue of the correlation matrix."""
    return float(_correlation_eigensystem(covariance)[1][0])


def _sigmas(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), _MIN_VARIANCE))


def square_root(covariance: Floats) -> Floats:
    """A matrix S with S Sᵀ = P, which exists even if the covariance P is singular.

    S = diag(σ) V √|Λ|, where V Λ Vᵀ is the correlation matrix. A negative eigenvalue changes its sign.
    """
    sigmas, values, vectors = _correlation_eigensystem(covariance)
    return sigmas[:, None] * vectors * np.sqrt(np.abs(values))


def _with_rounding_margin(covariance: Floats) -> Floats:
    """The matrix plus a diagonal that outweighs the rounding of all its terms to the same decimal place.

    Such fixed-point printing leaves the velocity terms with only one or two digits. Errors of up to half
    a unit in the last place of each term move the eigenvalues of an n by n matrix by at most n/2 units.
    """
    terms = (f"{abs(term):.11e}".split("e") for term in covariance.ravel() if term)
    decimals = [(len(digits.rstrip("0")) - 2, int(power)) for digits, power in terms]
    if max((count + 1 for count, _ in decimals), default=0) < _MIN_ROUNDED_DIGITS:
        return covariance
    unit = 10.0 ** min(power - count for count, power in decimals)
    return covariance + np.eye(len(covariance)) * len(covariance) * unit / 2.0


def _is_within_rounding(covariance: Floats) -> bool:
    return _smallest_eigenvalue(covariance) >= -_PRINTING_TOLERANCE


def covariance_fault(covariance: Floats) -> str | None:
    """Why the matrix is not a covariance, even allowing for rounding, or None if it can be one.

    The text completes the sentence "the covariance ...".
    """
    if np.diag(covariance).min() < 0.0:
        return "is not positive semidefinite (a variance is negative)"
    sigmas = _sigmas(covariance)
    if np.any(np.abs(covariance - covariance.T) > _PRINTING_TOLERANCE * np.outer(sigmas, sigmas)):
        return "is not symmetric"
    if not (
        _is_within_rounding(covariance) or _is_within_rounding(_with_rounding_margin(covariance))
    ):
        return "is not positive semidefinite (its correlations are impossible)"
    return None


def check_covariance(covariance: Floats, place: str, alternative_fix: str = "") -> None:
    """Raise an `InputError` that starts with `place` if the matrix is not a covariance.

    Check a matrix in the axes in which it was given, since a rotation can hide a fault in its smaller terms.
    """
    if fault := covariance_fault(covariance):
        raise InputError(
            f"{place}: the covariance {fault}; check the order and the units of its terms{alternative_fix}"
        )


def repaired(covariance: Floats, place: str, warnings: list[str]) -> Floats:
    """The covariance, made positive semidefinite if rounding has left an eigenvalue just below zero.

    The size of such an eigenvalue shows how precisely it is known, so the repair changes its sign instead
    of setting it to zero. A repair is added to `warnings`, and a worse fault raises an `InputError`.
    """
    check_covariance(covariance, place)
    least = _smallest_eigenvalue(covariance)
    if least >= -_ARITHMETIC_TOLERANCE:
        return covariance
    warnings.append(
        f"{place}: the covariance is just short of positive definite (its correlation matrix has an "
        f"eigenvalue of {least:.2g}), and was repaired. Export it with more digits to avoid this."
    )
    root = square_root(
        covariance if least >= -_PRINTING_TOLERANCE else _with_rounding_margin(covariance)
    )
    return root @ root.T
