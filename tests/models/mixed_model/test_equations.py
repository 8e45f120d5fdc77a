"""The mixed model's sparse algebra against dense matrices, at given variances."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from tests import dense_terms
from tests.models.mixed_model.dense import BENCHMARKS, STRUCTURES, Dense, small_population

UNITS = small_population()


def specification(model):
    return origin_of(model).specification


@pytest.mark.parametrize("structure", ["two-stage", "three-stage", "random coefficients"])
def test_nested_effects_are_eliminated_without_fill(structure):
    model = specification(Dense(UNITS, structure).model()).gaussian_field
    rows = abs(model.field.matrix)
    linked = rows.T @ rows + sparse.eye_array(model.field.size)
    assert model.system.pattern.entries == sparse.tril(linked).nnz


@pytest.mark.parametrize("figure", ["sample", 50.0])
def test_the_factor_grows_in_proportion_to_the_benchmarked_regions(figure):
    def entries(regions):
        units = pd.DataFrame({"area": np.arange(8 * regions) // 4})
        units = units.assign(y=np.random.default_rng(0).normal(50, 1, len(units)))
        areas = pd.DataFrame({"area": range(2 * regions), "n": 20})
        areas["region"] = areas["area"] // 2
        value = figure if figure == "sample" else dict.fromkeys(range(regions), figure)
        model = sae.mixed_model(
            "y ~ (1 | area)", units, area="area", population=areas, size="n",
            benchmark=sae.Benchmark(value, by="region"),
        )  # fmt: skip
        return specification(model).gaussian_field.system.pattern.entries

    assert entries(200) <= 10 * entries(20)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_theorem_one_holds_at_any_ratios(structure, weighted):
    dense, count = Dense(UNITS, structure, weighted), len(STRUCTURES[structure])
    a, g = np.array([0.3, 0.5, 0.1, 2.0])[: count + 1], np.array([1.0, 0.0, 3.0, 0.5])[: count + 1]
    posterior = specification(dense.model(prior=sae.GammaPrior(a, g))).posterior
    points = np.random.default_rng(2).normal(0, 3, (12, count))
    lambdas = dense.leverage * np.exp(-points)
    density, mean, variance = dense.theorem_one(lambdas, a, g)
    assert np.ptp(posterior.log_density(points) - density - np.log(lambdas).sum(1)) < 1e-7
    moments = posterior.moments(points)
    np.testing.assert_allclose(moments.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(moments.variance, variance, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("normal", [False, True], ids=["flat", "normal"])
@pytest.mark.parametrize("benchmark", BENCHMARKS)
@pytest.mark.parametrize("structure", ["random coefficients", "cross-classified", "two-stage"])
def test_benchmarks_and_priors_agree_with_dense_conditioning(structure, benchmark, normal):
    dense, count = Dense(UNITS, structure, True, BENCHMARKS[benchmark]), len(STRUCTURES[structure])
    prior = {"unit_variance": pm.Gamma.dist(2, 1.5), "area_variance": pm.HalfNormal.dist(3)}
    coefficients = (np.array([48.0, 1.0]), np.array([2.0, 0.1])) if normal else None
    if normal:
        prior["coefficients"] = pm.Normal.dist(*coefficients)
    posterior = specification(dense.model(prior=prior)).posterior
    rng = np.random.default_rng(3)
    points = rng.normal(0, 1.5, (4, count + 1))
    moments, gaps = posterior.moments(points), []
    for index, point in enumerate(points):
        unit = np.exp(point[-1])
        variances = unit * np.exp(point[:-1]) / dense.leverage
        evidence, mean, covariance = dense.given_variances(unit, variances, coefficients)
        evidence += stats.gamma(2, scale=1 / 1.5).logpdf(unit) + np.log(unit * variances[0])
        evidence += (
            stats.halfnorm(0, 3).logpdf(variances[0]) + stats.logistic.logpdf(point[1:-1]).sum()
        )
        gaps.append(posterior.log_density(point[None])[0] - evidence)
        np.testing.assert_allclose(moments.mean[index], mean, rtol=1e-9)
        np.testing.assert_allclose(moments.variance[index], np.diag(covariance), 1e-7, 1e-9)
    assert np.ptp(gaps) < 1e-7

    draws = 20_000
    gap = posterior.complete(np.tile(point, (draws, 1)), rng)["area_mean"] - mean
    spread = np.abs(np.diag(covariance))
    assert np.all(np.abs(gap.mean(0)) < 4.5 * np.sqrt(spread / draws) + 1e-9)
    error = np.sqrt((np.outer(spread, spread) + covariance**2) / draws)
    assert np.all(np.abs(gap.T @ gap / draws - covariance) < 4.5 * error + 1e-9)


@pytest.mark.parametrize("benchmark", ["figure", "sample", "regions", "sample by region"])
def test_integrating_out_the_unit_variance_counts_the_benchmark(benchmark):
    dense = Dense(UNITS, "two-stage", True, BENCHMARKS[benchmark])
    posterior = specification(dense.model()).posterior
    points, units = np.array([[0.5, -1.0], [-2.0, 1.0]]), np.exp(np.arange(-2.5, 3.5, 0.1))
    gaps = posterior.log_density(points) - stats.logistic.logpdf(points).sum(1)
    for index, point in enumerate(points):
        given = [dense.given_variances(u, u * np.exp(point) / dense.leverage) for u in units]
        weights = np.exp([evidence for evidence, _, _ in given])
        gaps[index] -= np.log(weights.sum())
        variance = np.average([np.diag(covariance) for _, _, covariance in given], 0, weights)
        np.testing.assert_allclose(posterior.moments(points).variance[index], variance, 1e-6, 1e-10)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("structure", STRUCTURES)
def test_left_out_densities_agree_with_dense_conditionals(structure):
    dense = Dense(UNITS, structure, True)
    spec = specification(dense.model())
    rng = np.random.default_rng(4)
    drawn = spec.posterior.complete(rng.normal(size=(3, len(dense.terms))), rng)
    likelihood, rows = spec.likelihood(), dense.sampled
    by_unit = np.hstack([likelihood.log_density(drawn, at) for at in (slice(7), slice(7, None))])
    scores, by_area = (
        likelihood.standardized(drawn, slice(None)),
        likelihood.area_log_density(drawn),
    )
    sample = UNITS[rows]
    for draw in range(3):
        errors = drawn["unit_variance"][draw] * np.diag(dense.psi[rows])
        parts = [
            drawn[effects.variance][draw] * outer[np.ix_(rows, rows)]
            for effects, outer in zip(spec.design.effects, dense.outer, strict=True)
        ]
        residual = dense.y[rows] - dense.X[rows] @ drawn["coefficients"][draw]
        precision = np.linalg.inv(errors + sum(parts))
        sd = np.diag(precision) ** -0.5
        np.testing.assert_allclose(scores[draw], precision @ residual * sd)
        np.testing.assert_allclose(by_unit[draw], stats.norm.logpdf(scores[draw]) - np.log(sd))
        areas = [np.flatnonzero(sample["area"] == area) for area in sample["area"].unique()]
        expected = dense_terms.left_out(residual, errors + sum(parts), areas)
        np.testing.assert_allclose(by_area[draw], expected)
