"""The filter and its smoother, against one dense least-squares problem."""

import numpy as np
import pytest

from perilune.estimation.smoother import Chain, Solution


def dense(chain, weights, noise, free=None):
    """Equations in the first node's unknowns and every impulse; and each node as a function of those."""
    legs, size = chain.defects.shape
    width = size + 3 * legs + 3
    nodes = [np.eye(size, width + 1)]
    for leg in range(legs):
        nodes.append(chain.maps[leg] @ nodes[-1])
        nodes[-1][:, -1] += chain.defects[leg]
        nodes[-1][3:6, size + 3 * leg :][:, :3] += np.eye(3) * noise[leg]
        nodes[-1][3:6, -4:-1] += np.eye(3) * 1e3 * (free == leg + 1)
    nodes = np.array(nodes)
    rows = np.concatenate(
        [
            chain.prior[:, :-1] @ nodes[0],
            np.einsum("mi,mij->mj", chain.rows[:, :-1], nodes[chain.leg]) * weights[:, None],
        ]
    )
    right = np.concatenate([chain.prior[:, -1], chain.rows[:, -1] * weights]) - rows[:, -1]
    design = np.concatenate([rows[:, :-1], np.eye(width)[size:]])
    found, chi_square = np.linalg.lstsq(design, np.append(right, np.zeros(width - size)))[:2]
    slopes, information = nodes[..., :-1], design.T @ design
    covariances = slopes @ np.linalg.inv(information) @ slopes.transpose(0, 2, 1)
    return (
        nodes @ np.append(found, 1),
        covariances,
        chi_square[0],
        np.linalg.slogdet(information)[1],
    )


@pytest.mark.parametrize("seed", range(6))
def test_it_solves_the_whole_problem(seed):
    draw, legs, size = np.random.default_rng(seed), 7, 8
    maps = np.tile(np.eye(size), (legs, 1, 1))
    maps[:, :6] += 0.15 * draw.normal(size=(legs, 6, size))
    prior = np.column_stack([np.eye(size), draw.normal(size=size)])
    chain = Chain(
        prior,
        maps,
        draw.normal(size=(legs, size)),
        draw.normal(size=(30, size + 1)),
        np.sort(draw.integers(legs, size=30)),
    )
    weights, noise = draw.uniform(0, 2, 30), draw.uniform(0, 1, legs) * (seed % 2)
    solution = Solution(chain, weights, noise)
    states, covariances, chi_square, gained = dense(chain, weights, noise)
    assert solution.smoothed[0] == pytest.approx(states, abs=1e-9)
    assert solution.covariances(True) == pytest.approx(covariances, abs=1e-9)
    assert solution.covariances(False)[-1] == pytest.approx(covariances[-1], abs=1e-9)
    assert solution.chi_square == pytest.approx(chi_square)
    # In flight the maps keep volume; these do not.
    assert solution.surprise == pytest.approx(
        chi_square + gained - 2 * np.linalg.slogdet(maps)[1].sum()
    )
    assert solution.impulse_tests(1e3)[0][3] == pytest.approx(
        chi_square - dense(chain, weights, noise, 3)[2]
    )
