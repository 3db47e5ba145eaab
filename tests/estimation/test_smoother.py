"""The filter and its smoother, against one dense least-squares problem."""

import numpy as np
import pytest

from perilune.estimation.smoother import LinearisedArc, SrifSolution


def dense(system, weights, noise, free=None):
    """Equations in the first node's unknowns and every impulse; and each node as a function of those."""
    legs, size = system.defects.shape
    width = size + 3 * legs + 3
    nodes = [np.eye(size, width + 1)]
    for leg in range(legs):
        nodes.append(system.stms[leg] @ nodes[-1])
        nodes[-1][:, -1] += system.defects[leg]
        nodes[-1][3:6, size + 3 * leg :][:, :3] += np.eye(3) * noise[leg]
        nodes[-1][3:6, -4:-1] += np.eye(3) * 1e3 * (free == leg + 1)
    nodes = np.array(nodes)
    rows = np.concatenate(
        [
            system.a_priori[:, :-1] @ nodes[0],
            np.einsum("mi,mij->mj", system.rows[:, :-1], nodes[system.leg]) * weights[:, None],
        ]
    )
    right = np.concatenate([system.a_priori[:, -1], system.rows[:, -1] * weights]) - rows[:, -1]
    design = np.concatenate([rows[:, :-1], np.eye(width)[size:]])
    found, chi_square = np.linalg.lstsq(design, np.append(right, np.zeros(width - size)))[:2]
    partials, information = nodes[..., :-1], design.T @ design
    covariances = partials @ np.linalg.inv(information) @ partials.transpose(0, 2, 1)
    return (
        nodes @ np.append(found, 1),
        covariances,
        chi_square[0],
        np.linalg.slogdet(information)[1],
    )


@pytest.mark.parametrize("seed", range(6))
def test_it_solves_the_whole_problem(seed):
    draw, legs, size = np.random.default_rng(seed), 7, 8
    stms = np.tile(np.eye(size), (legs, 1, 1))
    stms[:, :6] += 0.15 * draw.normal(size=(legs, 6, size))
    prior = np.column_stack([np.eye(size), draw.normal(size=size)])
    system = LinearisedArc(
        a_priori=prior,
        stms=stms,
        defects=draw.normal(size=(legs, size)),
        rows=draw.normal(size=(30, size + 1)),
        leg=np.sort(draw.integers(legs, size=30)),
    )
    weights, noise = draw.uniform(0, 2, 30), draw.uniform(0, 1, legs) * (seed % 2)
    solution = SrifSolution(system, weights, noise)
    states, covariances, chi_square, log_determinant = dense(system, weights, noise)
    assert solution.corrections == pytest.approx(states, abs=1e-9)
    assert solution.covariances(smoothed=True) == pytest.approx(covariances, abs=1e-9)
    assert solution.covariances(smoothed=False)[-1] == pytest.approx(covariances[-1], abs=1e-9)
    assert solution.chi_square == pytest.approx(chi_square)
    # The STMs of an orbit have a determinant of 1, but these random ones do not.
    assert solution.neg2_log_likelihood == pytest.approx(
        chi_square + log_determinant - 2 * np.linalg.slogdet(stms)[1].sum()
    )
    assert solution.impulse_tests(1e3)[0][3] == pytest.approx(
        chi_square - dense(system, weights, noise, 3)[2]
    )
