"""The one rule for whether a matrix can be a covariance, and the repair of its rounding."""

import numpy as np

from perilune.arrays import Floats
from perilune.errors import InputError

# How far below zero the least eigenvalue of the correlations may lie.
_ARITHMETIC = 1e-12  # through floating point alone
_PRINTING = 1e-2  # through printing each term with three digits
_FEWEST_DIGITS = 4  # in some term of a printed matrix; shorter numbers are taken as exact


def _eigen(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """Through the correlations, since km and km/s differ by many orders of magnitude."""
    scale = _sigmas(covariance)
    return scale, *np.linalg.eigh(covariance / np.outer(scale, scale))


def _sigmas(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 1e-40))


def square_root(covariance: Floats) -> Floats:
    scale, values, vectors = _eigen(covariance)
    return scale[:, None] * vectors * np.sqrt(np.abs(values))


def _with_last_decimal(covariance: Floats) -> Floats:
    """The matrix plus the most that printing all its terms to the same decimal can have removed.

    Such printing leaves the terms of the velocity with one or two digits. Errors of up to half a
    unit in each term of an n by n matrix move its eigenvalues by at most n halves.
    """
    terms = (f"{abs(term):.11e}".split("e") for term in covariance.ravel() if term)
    decimals = [(len(digits.rstrip("0")) - 2, int(power)) for digits, power in terms]
    if max((count + 1 for count, _ in decimals), default=0) < _FEWEST_DIGITS:
        return covariance
    unit = 10.0 ** min(power - count for count, power in decimals)
    return covariance + np.eye(len(covariance)) * len(covariance) * unit / 2.0


def _is_within_rounding(covariance: Floats) -> bool:
    return bool(_eigen(covariance)[1][0] >= -_PRINTING)


def fault_of(covariance: Floats) -> str | None:
    """Why no rounding of a covariance could give this matrix, if none could."""
    if np.diag(covariance).min() < 0.0:
        return "is not positive semidefinite (a variance is negative)"
    scale = _sigmas(covariance)
    if np.any(np.abs(covariance - covariance.T) > _PRINTING * np.outer(scale, scale)):
        return "is not symmetric"
    if not (_is_within_rounding(covariance) or _is_within_rounding(_with_last_decimal(covariance))):
        return "is not positive semidefinite (its correlations are impossible)"
    return None


def check_covariance(covariance: Floats, place: str, otherwise: str = "") -> None:
    """In the axes in which it is given, since a rotation can hide a fault of its smaller terms."""
    if fault := fault_of(covariance):
        raise InputError(
            f"{place}: the covariance {fault}; check the order and the units of its terms{otherwise}"
        )


def repaired(covariance: Floats, place: str, warnings: list[str]) -> Floats:
    """Rounded digits can leave a variance just below zero; its size says how well it is known."""
    check_covariance(covariance, place)
    if (least := _eigen(covariance)[1][0]) >= -_ARITHMETIC:
        return covariance
    warnings.append(
        f"{place}: the covariance is just short of positive definite (its correlations have an "
        f"eigenvalue of {least:.2g}), and was repaired. More digits would avoid that."
    )
    root = square_root(covariance if least >= -_PRINTING else _with_last_decimal(covariance))
    return root @ root.T
