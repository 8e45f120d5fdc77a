import numpy as np
import pytest

from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.weighting import linear
from sae_pymc.numerics.weighting.sums import scaled_weights


def sample(rng, informative, areas=60, size=100):
    """About 8 units an area. If ``informative``, units with low errors are taken more often."""
    area = np.repeat(np.arange(areas), size)
    x, error = rng.normal(3, 1, len(area)), rng.normal(size=len(area))
    y = 1 + 2 * x + 0.4 * rng.normal(size=areas)[area] + error
    chance = np.where((error if informative else rng.normal(size=len(area))) < 0, 0.12, 0.04)
    kept = rng.random(len(area)) < chance
    design = np.column_stack([np.ones(kept.sum()), x[kept]])
    return design, y[kept], 1 / chance[kept], [Effect.independent("area", area[kept], areas)]


def adjusted(design, y, weights, effects):
    """The first stage by dense algebra, then the map: the mean and covariance of β, and more."""
    power = scaled_weights(weights, effects[0].level)
    fit = linear._PlugInFit(design, y, power, effects, np.ones(len(y)))
    z = effects[0].matrix.toarray()
    precision = np.linalg.inv(np.diag(1 / power) + fit.ratio[0] * z @ z.T) / fit.unit_variance
    covariance = np.linalg.inv(design.T @ precision @ design)
    adjustment = linear.linear_adjustment(design, y, weights, power, effects)
    matrix = np.eye(2) + adjustment.stretch
    mean = adjustment.coefficients(covariance @ design.T @ precision @ y)
    return mean, matrix @ covariance @ matrix.T, fit.ratio[0], adjustment


def test_the_coefficients_are_you_and_raos():
    design, y, w, effects = sample(np.random.default_rng(1), True)
    mean, _, ratio, adjustment = adjusted(design, y, w, effects)
    z = effects[0].matrix.toarray()
    shares = (z * w[:, None] / (w @ z)).T
    gamma = ratio / (ratio + (shares**2).sum(1))
    shrunk = gamma[:, None] * (shares @ design)
    instruments = w[:, None] * (design - z @ shrunk)
    assert mean == pytest.approx(np.linalg.solve(instruments.T @ design, instruments.T @ y))
    assert adjustment.loadings[0] == pytest.approx(shrunk)
    beta, v, rows = np.array([0.3, 2.0]), np.linspace(-1, 1, 60), shares @ design + 1
    matrix, constant = adjustment.target(rows, [0.9 * np.eye(60)])
    expected = rows @ adjustment.coefficients(beta) + 0.9 * adjustment.effects(0, v, beta)
    assert matrix @ beta + constant + 0.9 * v == pytest.approx(expected)


def test_equal_weights_change_nothing():
    design, y, _, effects = sample(np.random.default_rng(2), True)
    ones, prior = np.ones(len(y)), (np.zeros(2), np.array([1.0, 0.1]))
    adjustment = linear.linear_adjustment(design, y, 7 * ones, ones, effects, 1 + y**2, prior)
    assert np.abs([*adjustment.shift, *adjustment.stretch.flat]).max() < 1e-8


def test_repeated_informative_samples_are_unbiased_with_the_stated_spread():
    rng, repeats = np.random.default_rng(3), 80
    fits = [adjusted(*sample(rng, True))[:2] for _ in range(repeats)]
    at = np.array([[1, 3.0], [0, 1]])
    scores = np.array([at @ (m - [1, 2]) / np.sqrt(np.diag(at @ v @ at.T)) for m, v in fits])
    assert np.abs(scores.mean(0)).max() < 3.5 / np.sqrt(repeats)
    assert np.abs(scores.std(0) - 1).max() < 3.5 / np.sqrt(2 * repeats)


def test_only_informative_weights_are_said_to_matter():
    rng = np.random.default_rng(4)
    test = linear.informativeness(*sample(rng, True))
    assert test.p_value < 1e-4
    assert test.weighted - test.unweighted == pytest.approx(0.4, abs=0.15)
    false_alarms = [linear.informativeness(*sample(rng, False)).p_value < 0.05 for _ in range(60)]
    assert sum(false_alarms) <= 8
