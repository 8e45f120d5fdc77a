"""Fay-Herriot with random terms, as a PyMC hierarchy::

    θ = Xβ + the sum of the terms' effects      the domains' true means
    y ~ N(θ, D)                                 their direct estimates, with D known

An exact benchmark or an exact estimate confines θ to a plane. The model then draws the effects
per domain freely, as ``raw_..._effect``, moves them onto the plane along fixed directions, and
exchanges their prior density for that of the moved ones. The length of the move is left with no
bearing on the model, and gets a normal density to keep it finite.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import conditioning, priors
from sae_pymc.hierarchy.effects.distributions import observe_correlated
from sae_pymc.hierarchy.effects.terms import linear_predictor
from sae_pymc.models.fay_herriot.hierarchy import add_area_mean, add_direct, with_exact_areas
from sae_pymc.models.fay_herriot.with_terms.data import NormalTerms

RAW = "raw_"
# A random walk must sum to zero, so it cannot be moved. If it is the only effect per domain, exact
# figures are observed instead with this share of its rough variance, and θ moves the short rest.
_NEARLY_EXACT = 1e-4


def build(model: NormalTerms) -> None:
    """Add the hierarchy to the open ``pm.Model``."""
    data, terms, own = model.data, model.terms, model.domain_term
    if model.moves_effects:
        each = [replace(term, prefix=RAW) if term is own else term for term in terms.each]
        terms = replace(terms, each=tuple(each))
    coefficients = priors.coefficients(model.prior, data.terms, model.basis)
    effects = terms.build(model.prior)
    direct = add_direct(data)

    raw = linear_predictor(model.predictor, coefficients, effects)
    theta = with_benchmark(model, with_exact_areas(data, raw, direct))
    move_effects(model, theta - raw)
    theta = add_area_mean(model, theta)

    add_observations(model, theta, raw, direct)


def move_variance(model: NormalTerms) -> Tensor:
    if model.domain_term.per_domain:
        return pm.modelcontext(None)[model.domain_term.parameters[0]]
    return pt.constant(np.float64(_NEARLY_EXACT * model.rough_variance))


def with_benchmark(model: NormalTerms, theta: Tensor) -> Tensor:
    """Observe the uncertain figures, and move θ to the exact ones."""
    constraint = model.linear_constraint
    if constraint is None:
        return theta
    gap = constraint.figure - conditioning.region_mean(constraint, theta)
    direction = constraint.weights * ~model.data.exact * constraint.by_area(constraint.se == 0)
    length = constraint.total(direction**2)
    variance = constraint.se**2 + move_variance(model) * length
    pm.Potential("benchmark", conditioning.normal_log_density(gap, variance))
    return theta + direction * conditioning.by_area(constraint, gap / np.where(length, length, 1))


def move_effects(model: NormalTerms, move: Tensor) -> None:
    if model.moves_effects:
        name = model.domain_term.variable
        raw = pm.modelcontext(None)[RAW + name]
        effect = pm.Deterministic(name, raw + move, dims="area")
        pm.Potential("moved_effects", pm.logp(raw, effect).sum() - pm.logp(raw, raw).sum())


def add_observations(model: NormalTerms, theta: Tensor, raw: Tensor, direct: Tensor) -> None:
    """An exact estimate is observed around the raw θ, which gives its move a density."""
    exact, rows = model.data.exact[model.sampled], pt.as_tensor(model.sampled)
    mean, sd = theta[rows], np.sqrt(model.data.sampling_variance[model.sampled])
    if exact.any():
        mean = pt.switch(exact, raw[rows], mean)
    if model.correlation is None:
        sd = pt.switch(exact, pt.sqrt(move_variance(model)), sd) if exact.any() else sd
        pm.Normal("y", mean, sd, observed=direct, dims="sampled_area")
        return
    rough = model.data.rough_variances[model.sampled]
    share = 1 if model.domain_term.per_domain else _NEARLY_EXACT
    errors = replace(model.errors(), variance=np.where(exact, share * rough, sd**2))
    observe_correlated("y", mean, errors.whitening, direct, "sampled_area")
