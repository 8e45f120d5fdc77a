"""The sparse engine against dense matrices on the constraints' null space."""

import numpy as np
import pytest
from scipy import linalg, sparse

from sae_pymc.numerics.sparse.pattern import FactorTooLarge, minimum_degree
from sae_pymc.numerics.sparse.system import System


def lattice(side):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    links = sparse.kronsum(line, line, format="csr")
    return sparse.diags_array(links.sum(1)) - links


@pytest.fixture(scope="module")
def problem():
    """Two intrinsic fields, a second-order walk and flat coefficients: H is singular."""
    rng = np.random.default_rng(1)
    second = sparse.csr_array(np.diff(np.eye(7), 2, axis=0))
    blocks = [lattice(7), lattice(2), second.T @ second, sparse.csr_array((2, 2))]
    pieces = [
        sparse.block_diag([block * (i == j) for j, block in enumerate(blocks)]) for i in range(3)
    ]
    constraints = linalg.block_diag(
        np.ones(49), np.ones(4), [np.ones(7), np.arange(7) - 3], np.zeros((0, 2))
    )
    area, year = rng.integers(53, size=90), rng.integers(7, size=90)
    design = np.column_stack([np.eye(53)[area], np.eye(7)[year], np.ones(90), year])
    return pieces, constraints, design, rng.random((3, 90)) @ design / 45


@pytest.mark.parametrize("count", [1, 3, 11])
def test_the_factor_agrees_with_dense_matrices(problem, count):
    pieces, constraints, design, rows = problem
    rng = np.random.default_rng(count)
    system = System(
        pieces, dense=2, constraints=sparse.csr_array(constraints),
        design=sparse.csr_array(design), figures=sparse.csr_array(rows),
    )  # fmt: skip
    multipliers, weights = rng.lognormal(size=(count, 3)), rng.lognormal(size=(count, 90))
    score, figures = rng.normal(size=(count, 90)) @ design, rng.normal(size=3)
    noise = np.array([0, 0.02, 0])
    factor = system.factorize(multipliers, weights, noise)
    given = factor.given(score, figures)
    variances = factor.variances(system.variance_map(sparse.csr_array(design)))

    basis = linalg.null_space(constraints)
    constant = np.linalg.slogdet(constraints @ constraints.T)[1]
    for point in range(count):
        precision = sum(m * piece for m, piece in zip(multipliers[point], pieces, strict=True))
        precision = basis.T @ (precision + design.T * weights[point] @ design) @ basis
        covariance = basis @ np.linalg.inv(precision) @ basis.T
        mean = covariance @ score[point]
        gap, gap_variance = figures - rows @ mean, rows @ covariance @ rows.T + np.diag(noise)
        log_integral = score[point] @ mean - gap @ np.linalg.solve(gap_variance, gap) - constant
        log_integral -= np.linalg.slogdet(precision)[1] + np.linalg.slogdet(gap_variance)[1]
        gain = covariance @ rows.T @ np.linalg.inv(gap_variance)
        mean, covariance = mean + gain @ gap, covariance - gain @ rows @ covariance
        assert given.log_integral()[point] == pytest.approx(log_integral / 2)
        np.testing.assert_allclose(given.mean()[point], mean, atol=1e-9)
        np.testing.assert_allclose(variances[point], np.diag(design @ covariance @ design.T))

    total = 20_000
    if count == 1:
        draws = given.draw(rng, total)
    else:
        again = system.factorize(np.tile(multipliers[-1], (total, 1)), weights[-1], noise)
        draws = again.given(score[-1], figures).draw(rng)
    np.testing.assert_allclose(draws @ constraints.T, 0, atol=1e-9)
    np.testing.assert_allclose(draws @ rows[0], figures[0])
    values, vectors = np.linalg.eigh(covariance)
    white = (draws - mean) @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))
    assert np.abs(white.mean(0)).max() < 4.5 / np.sqrt(total)
    assert np.abs(np.cov(white.T) - np.eye(white.shape[1])).max() < 6 / np.sqrt(total)


def test_one_factor_solves_for_many_scores():
    precision = lattice(6) + sparse.eye_array(36)
    scores = np.random.default_rng(0).normal(size=(19, 36))
    solved = System([precision]).factorize(np.ones(1)).solve(scores)
    np.testing.assert_allclose(solved @ precision, scores, atol=1e-12)


def test_the_ordering_keeps_the_factor_sparse_and_a_limit_is_kept():
    precision = lattice(60) + sparse.eye_array(3600)
    assert System([precision]).pattern.entries < 3600 * 60 / 3  # the band has 3600 × 60
    with pytest.raises(FactorTooLarge):
        System([precision], most_entries=20_000)


def test_a_tangled_graph_is_given_up_before_it_is_ordered_and_a_tree_is_not():
    rng, nodes = np.random.default_rng(0), np.arange(1, 20_000)

    def graph(first, second):
        links = sparse.coo_array((np.ones(len(first)), (first, second)), (20_000, 20_000))
        return sparse.csr_array(links + links.T)

    with pytest.raises(FactorTooLarge):
        minimum_degree(graph(nodes.repeat(3), rng.integers(20_000, size=3 * len(nodes))), 1e6)
    assert len(minimum_degree(graph(nodes, (nodes - 1) // 10), 1e6)) == 20_000
    assert len(minimum_degree(sparse.csr_array(lattice(100)), 1e6)) == 10_000


def test_a_matrix_that_is_not_definite_has_no_determinant():
    factor = System([lattice(3), sparse.eye_array(9)]).factorize(np.array([[1, 1], [1, -1.5]]))
    assert np.isfinite(factor.log_determinant).tolist() == [True, False]


@pytest.mark.parametrize("count", [1, 11])
def test_many_shared_columns_and_the_last_block_agree_with_dense_algebra(count):
    """300 areas and 40 covariates fill several stretches of the factor, in panels of siblings."""
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.normal(size=(300, 40)), np.eye(300), np.ones((300, 1))])
    data, prior = sparse.csr_array(rows.T @ rows), sparse.eye_array(341)
    system = System([data, prior], dense=1, ending=slice(0, 40))
    assert not system.pattern.turns[:, 3].all()
    multipliers, score = rng.uniform(0.5, 2, (count, 2)), rng.normal(size=341)
    given = system.factorize(multipliers).given(score)
    precisions, scores = given.of_the_last()
    for point, (first, second) in enumerate(multipliers):
        covariance = np.linalg.inv((first * data + second * prior).toarray())
        np.testing.assert_allclose(given.mean()[point], covariance @ score, atol=1e-10)
        expected = np.linalg.inv(covariance[:40, :40])
        np.testing.assert_allclose(precisions[point], expected, atol=1e-8)
        np.testing.assert_allclose(scores[point], expected @ (covariance @ score)[:40], atol=1e-8)
