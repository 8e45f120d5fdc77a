"""A count's distribution when its predictor is normal. That has no closed form, so: quadrature."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import special

from sae_pymc._types import Array
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.families import Family

_MOST_STEPS = 100
_SMALLEST_VARIANCE = 1e-200
_SMALLEST_TAIL = 1e-12
_WIDE_VARIANCE = 1.0
_LEAST_PRECISION = 1e-9

Node: TypeAlias = tuple[Array, Array]


def gauss_hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def _quadrature(counts: Counts, mean: Array, variance: Array) -> tuple[Array, Iterator[Node]]:
    """Nodes u and weights for exp(log likelihood at mean + u) N(u; 0, variance), and a log factor.

    The rule is Gauss-Hermite's, centred and scaled at each integrand's peak (Liu and Pierce 1994).
    """
    family, variance = counts.family, np.maximum(variance, _SMALLEST_VARIANCE)

    def log_integrand(effect: Array) -> Array:
        return counts.log_likelihood(mean + effect) - effect**2 / (2 * variance)

    # The peak lies between the normal's and the likelihood's. Start there, and take short steps.
    crude = family.crude_predictor(counts.count, counts.exposure)
    information = counts.exposure * family.variance(family.mean(crude))
    peak = (crude - mean) * information / (information + 1 / variance)
    for _ in range(_MOST_STEPS):
        slope, curvature = counts.derivatives(mean + peak)
        precision = curvature + 1 / variance
        step = (slope - peak / variance) / precision
        peak += np.clip(step, -1, 1)
        if np.max(step**2 * precision) < 1e-4:
            break

    # A wide normal against the wall of a zero count is skewed, and needs more nodes.
    sd, height = precision**-0.5, log_integrand(peak)
    nodes, weights = gauss_hermite(9 if np.mean(sd**2 > _WIDE_VARIANCE) < 0.01 else 31)

    def each() -> Iterator[Node]:
        for node, weight in zip(nodes, weights, strict=True):
            effect = peak + sd * node
            yield effect, weight * np.exp(log_integrand(effect) - height + node**2 / 2)

    return height + np.log(sd / np.sqrt(variance)), each()


def log_integral(counts: Counts, mean: Array, variance: Array) -> Array:
    """log ∫ exp(log likelihood at η) N(η; mean, variance) dη, as (draws, rows)."""
    log_factor, nodes = _quadrature(counts, mean, variance)
    return log_factor + np.log(sum(weight for _, weight in nodes))


def posterior_nodes(counts: Counts, mean: Array, variance: Array) -> Node:
    """Values of η - mean, along a new first axis, and their probabilities given each count."""
    effect, weights = map(np.array, zip(*_quadrature(counts, mean, variance)[1], strict=True))
    return effect, weights / weights.sum(0)


def as_normal(counts: Counts, mean: Array, variance: Array) -> tuple[Array, Array]:
    """A normal observation of η, and its precision, that has the effect of each row's count.

    From the prior N(mean, variance), both lead to the same mean and variance. By Stein's identity,
    that is a regression of the log likelihood's slope on η.
    """
    effect, weights = posterior_nodes(counts, mean, variance)
    centre, slope = np.sum(weights * effect, 0), counts.slope(mean + effect)
    mean_slope, deviation = np.sum(weights * slope, 0), effect - centre
    covariance = np.sum(weights * deviation * (slope - mean_slope), 0)
    precision = np.maximum(-covariance / np.sum(weights * deviation**2, 0), _LEAST_PRECISION)
    return mean + centre + mean_slope / precision, precision


def normal_scores(
    family: Family, count: tuple[Array, Array], exposure: Array, mean: Array, sd: Array
) -> Array:
    """Φ⁻¹ of each count's mid-p value, P(Y < y) + P(Y = y) / 2, as (draws, rows).

    ``count`` is the least and the greatest that y can be, which differ if it is censored.
    """
    most = exposure * family.bounds[1]
    mid_p = np.zeros_like(mean)
    for bound in (count[0] - 1, count[1]):
        mid_p[:, bound >= most] += 0.5
        inside = (bound > -1) & (bound < most)
        arguments = bound[inside], exposure[inside], mean[:, inside], sd[:, inside]
        mid_p[:, inside] += _at_most(family, *arguments) / 2
    return special.ndtri(np.clip(mid_p, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def _at_most(family: Family, count: Array, exposure: Array, mean: Array, sd: Array) -> Array:
    """P(Y ≤ count), which is the chance that η lies below a random threshold.

    The quadrature runs over whichever of the two is narrower, so that its integrand is smooth.
    """
    if not sd.any():
        return family.at_most(count, exposure, mean)
    nodes, weights = gauss_hermite(11)
    thresholds = family.threshold(count, exposure, special.ndtr(nodes)[:, None])
    middle = len(nodes) // 2
    width = (thresholds[middle - 1] - thresholds[middle + 1]) / (2 * nodes[middle + 1])
    sharp, result = np.median(sd, axis=0) > width, np.zeros_like(mean)
    over_threshold = mean[:, sharp], sd[:, sharp]
    over_predictor = mean[:, ~sharp], sd[:, ~sharp]
    result[:, sharp] = sum(
        weight * special.ndtr((threshold[sharp] - over_threshold[0]) / over_threshold[1])
        for threshold, weight in zip(thresholds, weights, strict=True)
    )
    result[:, ~sharp] = sum(
        weight
        * family.at_most(
            count[~sharp], exposure[~sharp], over_predictor[0] + node * over_predictor[1]
        )
        for node, weight in zip(*gauss_hermite(5), strict=True)
    )
    return result
