"""What to add to a transformed estimate, since an unbiased one is biased on another scale.

Each function takes the direct estimates, their variances on that scale, and the design.
"""

import numpy as np
from scipy import optimize, special

from sae_pymc._types import Array
from sae_pymc.numerics.gaussian.quick_fit import quick_fit
from sae_pymc.numerics.scales import TRANSFORMS

_FEWEST_SPARE_AREAS, _NODES = 4, 20


def log_allowance(direct: Array, variance: Array, design: Array) -> Array:
    """log θ − E[log y] for a lognormal y with mean θ and this squared coefficient of variation."""
    return np.log1p(variance) / 2


def arcsine_shortfall(share: Array, trials: Array) -> Array:
    """arcsin √p − E[arcsin √y] for a binomial share y with expectation p = ``share``."""
    rare = np.maximum(np.minimum(share, 1 - share), 1e-12)
    angle = np.arcsin(np.sqrt(rare))
    shortfall = 0.25 / trials / np.tan(2 * angle)  # to second order
    few = trials * rare < 10
    cases, whole = np.arange(40)[:, None], np.round(trials[few]).astype(int)
    chance = np.diff(special.bdtr(np.minimum(cases, whole), whole, rare[few]), axis=0, prepend=0)
    expected = np.sum(chance * np.arcsin(np.sqrt(np.minimum(cases / whole, 1))), 0)
    shortfall[few] = angle[few] - expected
    return np.where(share <= 0.5, shortfall, -shortfall)


def arcsine_allowance(direct: Array, variance: Array, design: Array) -> Array:
    """The shortfall depends on each area's true share, which is unknown.

    At the overall share it is too large for areas that have next to no cases, and at an area's own
    estimate it is 0 wherever no case was seen. This takes the mean of the two. That still adds too
    much to a rare trait, whose arcsines are far from normal. So it is scaled down until a quick
    fit, transformed back, has the direct estimates' weighted mean.
    """
    trials, scale = np.maximum(0.25 / variance, 1), TRANSFORMS["arcsine"]
    overall = np.full(len(direct), np.average(direct, weights=trials))
    full = (arcsine_shortfall(overall, trials) + arcsine_shortfall(direct, trials)) / 2
    if len(direct) < design.shape[1] + _FEWEST_SPARE_AREAS:
        return full
    nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)[:, None]
    nodes, side = nodes / nodes.std(), 1 if overall[0] <= 0.5 else -1

    def excess(factor: float) -> float:
        fit = quick_fit(design, scale.forward(direct) + factor * full, variance)
        mean, own = fit.posterior()
        estimates = scale.backward(mean + np.sqrt(own) * nodes).mean(0)
        return side * float(np.sum((estimates - direct) / (variance + fit.area_variance)))

    if excess(1.0) <= 0:
        return full
    return full * (0.0 if excess(0.0) >= 0 else optimize.brentq(excess, 0, 1, xtol=1e-9))


ALLOWANCES = {"log": log_allowance, "arcsine": arcsine_allowance}
