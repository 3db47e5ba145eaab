"""Libration points and zero-velocity curves of the CR3BP."""

import math

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP


def hill_radius(mu: float) -> float:
    return float((mu / 3.0) ** (1.0 / 3.0))


def libration_points(model: CR3BP | None = None) -> dict[str, Floats]:
    """Nondimensional positions of L1 to L5."""
    mu = (model or CR3BP()).mu
    moon, hill = 1.0 - mu, hill_radius(mu)
    points = {}
    for name, x in (("L1", moon - hill), ("L2", moon + hill), ("L3", -1.0 - mu / 2.0)):
        for _ in range(12):  # Newton's method, which has reached rounding by the sixth pass
            earth_term, moon_term = (1.0 - mu) / abs(x + mu) ** 3, mu / abs(x - moon) ** 3
            force = x - earth_term * (x + mu) - moon_term * (x - moon)
            x -= force / (1.0 + 2.0 * (earth_term + moon_term))
        points[name] = np.array([x, 0.0, 0.0])
    for name, side in (("L4", 1.0), ("L5", -1.0)):
        points[name] = np.array([0.5 - mu, side * math.sqrt(0.75), 0.0])
    return points


def zero_velocity_curves(jacobi: float, model: CR3BP | None = None) -> list[Floats]:
    """The closed curves (points, 2) in the x-y plane that bound motion at this Jacobi constant."""
    from contourpy import contour_generator

    model = model or CR3BP()
    reach, hill = math.sqrt(max(jacobi, 0.0)) + 0.5, hill_radius(model.mu)
    coarse, fine = np.linspace(-reach, reach, 600), np.linspace(-2.0 * hill, 2.0 * hill, 400)
    x, y = np.union1d(coarse, 1.0 - model.mu + fine), np.union1d(coarse, fine)

    def excess(points: Floats) -> Floats:
        at_rest = np.concatenate([points, np.zeros((*points.shape[:-1], 4))], axis=-1)
        return model.jacobi(at_rest) - jacobi

    heights = excess(np.stack(np.meshgrid(x, y), axis=-1))
    curves = [np.array(line) for line in contour_generator(x, y, heights).lines(0.0)]
    nudges = 1e-7 * hill * np.eye(2)
    for curve in curves:
        for _ in range(3):  # from the grid's accuracy down to rounding, along the gradient
            slope = np.stack([excess(curve + n) - excess(curve - n) for n in nudges], axis=-1)
            slope /= 2.0 * nudges[0, 0]
            step = slope * (excess(curve) / np.maximum((slope**2).sum(axis=-1), 1e-30))[:, None]
            curve -= np.clip(step, -0.01 * hill, 0.01 * hill)
    return curves
