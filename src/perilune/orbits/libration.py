"""Libration points and zero-velocity curves of the circular restricted three-body problem (CR3BP).

Both follow from the pseudo-potential U = (x² + y²)/2 + (1 - μ)/r₁ + μ/r₂, where r₁ and r₂ are the
distances from the Earth and the Moon. The Jacobi constant is C = 2U - v².
"""

import math

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP

# Newton's method converges quadratically here, so a fixed count needs no test of convergence.
_COLLINEAR_ITERATIONS = 12

# The contour grid is coarse over the whole system, and fine about the Moon, L1 and L2, where the
# curves have narrow necks.
_COARSE_GRID_POINTS = 600
_FINE_GRID_POINTS = 400
_FINE_GRID_HILL_RADII = 2.0  # the half-width, which takes in L1 and L2 at about one Hill radius
# The grid extends this many length units beyond the radius √C, inside which every curve lies.
_GRID_MARGIN_LU = 0.5
_REFINEMENTS = 3  # Newton steps that take a contour from the grid's accuracy to rounding error
_DIFFERENCE_STEP_HILL_RADII = 1e-7  # This step gives the gradient by central differences.
_MAX_REFINEMENT_HILL_RADII = 0.01  # keeps a point on its curve where the gradient is nearly zero
_MIN_GRADIENT_SQUARED = 1e-30  # prevents a division by zero at a libration point


def hill_radius(mu: float) -> float:
    """The nondimensional Hill radius (μ/3)^(1/3), roughly the distance from the Moon to L1 or L2."""
    return float((mu / 3.0) ** (1.0 / 3.0))


def libration_points(model: CR3BP | None = None) -> dict[str, Floats]:
    """The positions of the five libration points.

    The collinear points solve ∂U/∂x = 0 on the x axis by Newton's method, where U is the
    pseudo-potential. L4 and L5 each form an equilateral triangle with the two bodies.

    Parameters
    ----------
    model
        The three-body system. By default it is the Earth and the Moon.

    Returns
    -------
    points
        The nondimensional position (3,) of each of "L1" to "L5", in the barycentric rotating frame.
    """
    mu = (model or CR3BP()).mu
    moon_x, hill = 1.0 - mu, hill_radius(mu)
    points = {}
    for name, x in (("L1", moon_x - hill), ("L2", moon_x + hill), ("L3", -1.0 - mu / 2.0)):
        for _ in range(_COLLINEAR_ITERATIONS):
            earth_term = (1.0 - mu) / abs(x + mu) ** 3
            moon_term = mu / abs(x - moon_x) ** 3
            acceleration = x - earth_term * (x + mu) - moon_term * (x - moon_x)
            x -= acceleration / (1.0 + 2.0 * (earth_term + moon_term))
        points[name] = np.array([x, 0.0, 0.0])
    for name, side in (("L4", 1.0), ("L5", -1.0)):
        points[name] = np.array([0.5 - mu, side * math.sqrt(0.75), 0.0])
    return points


def zero_velocity_curves(jacobi: float, model: CR3BP | None = None) -> list[Floats]:
    """The curves in the x-y plane that bound all motion with a given Jacobi constant.

    They are the contours 2U(x, y) = C of the pseudo-potential U. Each is found on a grid, and then
    refined by Newton steps along the gradient.

    Parameters
    ----------
    jacobi
        The Jacobi constant C.
    model
        The three-body system. By default it is the Earth and the Moon.

    Returns
    -------
    curves
        Closed curves (points, 2) of nondimensional x and y, in the barycentric rotating frame. The
        list is empty if the whole plane is accessible.
    """
    from contourpy import contour_generator

    model = model or CR3BP()
    hill = hill_radius(model.mu)
    half_width = math.sqrt(max(jacobi, 0.0)) + _GRID_MARGIN_LU
    fine_half_width = _FINE_GRID_HILL_RADII * hill
    coarse = np.linspace(-half_width, half_width, _COARSE_GRID_POINTS)
    fine = np.linspace(-fine_half_width, fine_half_width, _FINE_GRID_POINTS)
    x, y = np.union1d(coarse, 1.0 - model.mu + fine), np.union1d(coarse, fine)

    def speed_squared(points: Floats) -> Floats:
        at_rest = np.concatenate([points, np.zeros((*points.shape[:-1], 4))], axis=-1)
        return model.jacobi(at_rest) - jacobi

    on_grid = speed_squared(np.stack(np.meshgrid(x, y), axis=-1))
    curves = [np.array(line) for line in contour_generator(x, y, on_grid).lines(0.0)]
    offsets = _DIFFERENCE_STEP_HILL_RADII * hill * np.eye(2)
    max_step = _MAX_REFINEMENT_HILL_RADII * hill
    for curve in curves:
        for _ in range(_REFINEMENTS):
            differences = [speed_squared(curve + h) - speed_squared(curve - h) for h in offsets]
            gradient = np.stack(differences, axis=-1) / (2.0 * offsets[0, 0])
            gradient_squared = np.maximum((gradient**2).sum(axis=-1), _MIN_GRADIENT_SQUARED)
            step = gradient * (speed_squared(curve) / gradient_squared)[:, None]
            curve -= np.clip(step, -max_step, max_step)
    return curves
