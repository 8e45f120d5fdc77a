"""The robust Fay-Herriot models as PyMC hierarchies, with the outlier labels summed out::

θᵢ ~ (1 − p) N(xᵢ'β, A₁) + p N(xᵢ'β, A₂)      `mixture`, with A₁ < A₂
θᵢ ~ xᵢ'β + σ t(ν)                            `student_t`
θᵢ ~ (1 − p) {xᵢ'β} + p N(xᵢ'β, A₂)           `spike_slab`
yᵢ ~ N(θᵢ, Dᵢ)                                in all three

Any random terms join xᵢ'β.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import conditioning, priors
from sae_pymc.hierarchy.distributions import PowerLaw
from sae_pymc.hierarchy.effects.distributions import observe_correlated
from sae_pymc.hierarchy.effects.terms import linear_predictor
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.models.fay_herriot.hierarchy import add_area_mean, add_direct, with_exact_areas
from sae_pymc.models.fay_herriot.with_terms.data import WithTerms
from sae_pymc.models.robust_fay_herriot.distributions import (
    Compressed,
    TwoNormals,
    log_parts,
)
from sae_pymc.models.robust_fay_herriot.normal_mixtures import EFFECT
from sae_pymc.numerics.latent.errors import Errors


def mixture(
    model: AreaLevel, start: float, power: float, alpha2: float, share_shapes: tuple[float, float]
) -> None:
    """Equations 2.1 and 2.2 of Chakraborty et al., the prior factored as p(A₁) p(A₂ | A₁)."""
    prior, regression = model.prior, add_regression(model)
    narrow = priors.positive(prior, "area_variance", lambda name: PowerLaw(name, power, start))
    wide = add_outlier_variance(prior, alpha2, narrow)
    share = priors.positive(prior, "outlier_share", lambda name: pm.Beta(name, *share_shapes), 1)
    parameters = {"share": share, "wide": pt.sqrt(wide), "mean": regression}
    parameters["narrow"] = pt.sqrt(narrow)
    add_areas(model, regression, TwoNormals, parameters, narrow ** (1 - share) * wide**share)


def student_t(model: AreaLevel, start: float, fixed_freedom: float | None) -> None:
    prior, regression = model.prior, add_regression(model)
    scale = priors.positive(prior, "area_scale", lambda name: PowerLaw(name, 0, start))
    freedom = fixed_freedom or priors.positive(
        prior, "degrees_of_freedom", lambda name: pm.Gamma(name, 2, 0.1)
    )
    add_areas(
        model, regression, pm.StudentT, {"nu": freedom, "mu": regression, "sigma": scale}, scale**2
    )


def spike_slab(model: AreaLevel, prior_scale: float) -> None:
    """A point mass has no density for NUTS to follow, so this hierarchy is turned around.

    The estimates get their distribution with the effects integrated out. Each area's mean is then
    rebuilt, given its estimate, from a standard normal score.
    """
    data, prior, regression = model.data, model.prior, add_regression(model)
    slab = priors.positive(
        prior, "outlier_variance", lambda name: pm.InverseGamma(name, 3, prior_scale)
    )
    share = priors.positive(prior, "outlier_share", lambda name: pm.Beta(name, 1, 1), 1)
    direct, noise, sampled = add_direct(data), data.sampling_variance, data.sampled
    add_labels = add_discrete_labels if model.is_conditioned else add_label_scores
    in_slab = add_labels(data, direct, regression, share, slab)

    residuals = pt.zeros(len(noise))[sampled].set(direct - regression[sampled])
    variance = in_slab / (1 / slab + 1 / noise)
    mean = regression + variance / noise * residuals
    effect = in_slab * pm.Normal("effect_score", dims="area") / pt.sqrt(1 / slab + 1 / noise)
    theta = add_area_mean(model, with_slab_benchmark(model, mean, variance, effect, in_slab))
    add_effect(model, in_slab * (theta - regression))


def add_regression(model: AreaLevel) -> Tensor:
    coefficients = priors.coefficients(model.prior, model.data.terms, model.basis)
    if isinstance(model, WithTerms):
        return linear_predictor(model.predictor, coefficients, model.terms.build(model.prior))
    return pm.math.dot(model.data.design, coefficients)


def add_effect(model: AreaLevel, effect: Tensor) -> None:
    """Beside random terms, a fit keeps the long-tailed effects."""
    if isinstance(model, WithTerms):
        pm.Deterministic(EFFECT, effect, dims="area")


def add_outlier_variance(prior: Any, alpha2: float, narrow: Tensor) -> Tensor:
    """A₂, which lies above A₁ under the paper's prior and under the user's."""
    if (dist := priors.chosen(prior, "outlier_variance")) is None:
        return pm.Pareto("outlier_variance", alpha2 - 1, narrow)
    with pm.Model(model=None):
        priors.register(dist, "outlier_variance")  # for its checks of shape and range
    return pm.Truncated("outlier_variance", dist, lower=narrow)


def add_areas(
    model: AreaLevel,
    regression: Tensor,
    family: Any,
    parameters: dict[str, Tensor],
    typical: Tensor,
) -> None:
    """θ ~ ``family(**parameters)``, and y ~ N(θ, D).

    ``typical`` is a variance that is representative of the effects. It only shapes the geometry.
    """
    data = model.data
    direct, density = add_direct(data), family.dist(**parameters)
    theta = family(
        model.latent_name,
        **parameters,
        dims="area",
        default_transform=Compressed(data.response, data.precision),
    )
    theta = with_exact_areas(data, theta, direct)
    add_exact_areas_density(data, theta, density)
    theta = with_benchmark(model, theta, density, ~data.exact / (1 / typical + data.precision))
    add_area_mean(model, theta)
    add_effect(model, theta - regression)
    # An exact estimate equals its area mean, so that any sd makes its term here a constant.
    variance = np.where(data.exact, 1e-12 * model.rough_variance, data.sampling_variance)
    if isinstance(model, WithTerms) and model.correlation is not None:
        whitening = Errors(variance, model.correlation).of(model.sampled).whitening
        observe_correlated("y", theta[data.sampled], whitening, direct, "sampled_area")
        return
    sd = np.sqrt(variance[data.sampled])
    pm.Normal("y", theta[data.sampled], sd, observed=direct, dims="sampled_area")


def add_exact_areas_density(data: AreaLevelData, theta: Tensor, density: Tensor) -> None:
    """The known mean of an exact area is an observation from the distribution of the means."""
    if data.exact.any():
        pm.Potential("exact_areas", pm.logp(density, theta)[data.exact].sum())


def with_benchmark(model: AreaLevel, theta: Tensor, density: Tensor, variance: Tensor) -> Tensor:
    """Condition area means of any distribution on a linear benchmark.

    For an exact figure the means slide onto it, each by weight × ``variance``, and the potential
    puts the prior density of where they arrive in place of that of where they were. The distance
    that they slide is then spare, and gets a normal density that integrates to 1.
    """
    constraint = model.linear_constraint
    if constraint is None:
        return theta
    exact = constraint.se == 0
    gap = constraint.figure - conditioning.region_mean(constraint, theta)
    gap_variance = conditioning.region_mean(constraint, variance * constraint.weights)
    potential = conditioning.normal_log_density(
        gap, pt.switch(exact, gap_variance, constraint.se**2)
    )
    if exact.any():
        slide = exact * gap / pt.switch(gap_variance > 0, gap_variance, 1.0)
        before = theta
        theta = before + variance * constraint.weights * conditioning.by_area(constraint, slide)
        potential += pt.sum(pm.logp(density, theta) - pm.logp(density, before))
    pm.Potential("benchmark", potential)
    return theta


def add_label_scores(
    data: AreaLevelData, direct: Tensor, regression: Tensor, share: Tensor, slab: Tensor
) -> Tensor:
    """Observe y with the labels summed out, and rebuild each label from a normal score."""
    sampled = data.sampled
    noise = data.sampling_variance[sampled]
    parts = (share, pt.sqrt(noise + slab), regression[sampled], noise**0.5)
    TwoNormals("y", *parts, observed=direct, dims="sampled_area")
    ordinary, outlying = log_parts(direct, *parts)
    chance = pt.full(len(sampled), share)[sampled].set(pt.sigmoid(outlying - ordinary))
    return pt.erfc(pm.Normal("label_score", dims="area") / np.sqrt(2)) / 2 < chance


def add_discrete_labels(
    data: AreaLevelData, direct: Tensor, regression: Tensor, share: Tensor, slab: Tensor
) -> Tensor:
    """A benchmark's density would jump with the labels' scores, so under one they stay discrete."""
    sampled = data.sampled
    in_slab = pm.Bernoulli("outlying", share, dims="area")
    sd = pt.sqrt(data.sampling_variance[sampled] + in_slab[sampled] * slab)
    pm.Normal("y", regression[sampled], sd, observed=direct, dims="sampled_area")
    return in_slab


def with_slab_benchmark(
    model: AreaLevel, mean: Tensor, variance: Tensor, effect: Tensor, in_slab: Tensor
) -> Tensor:
    """Condition on a linear benchmark, which only the areas in the slab can move to meet."""
    constraint = model.linear_constraint
    if constraint is None:
        return mean + effect
    # As good as minus infinity, but a chain that starts with no effect anywhere can climb out.
    stuck = conditioning.region_mean(constraint, in_slab) + constraint.se <= 0
    pm.Potential("benchmark_has_room", -1e4 * stuck.sum().astype("float64"))
    return conditioning.condition(constraint, mean, variance, effect)
