"""The nested-error model of Nandram and Toto (2010) as a PyMC hierarchy::

    vᵢ  ~ N(0, τ²)               the area's effect
    yᵢⱼ ~ N(xᵢⱼ'β + vᵢ, σ²)      each of its units, sampled or not
    Ȳᵢ  = the mean of all its units

`build` has one σ² (the paper's section 2), and `build_unequal` one per block of areas (section 3).
Survey weights raise each unit's likelihood to a power, and add a second stage for β and v.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, Tensor
from sae_pymc.hierarchy import conditioning, priors, weighting
from sae_pymc.hierarchy.conditioning import UnitTotals
from sae_pymc.hierarchy.distributions import PowerLaw
from sae_pymc.hierarchy.griddy_step import mark_for_griddy
from sae_pymc.hierarchy.transforms import Standardized, StandardizedLog
from sae_pymc.models.nested_error.specification import VARIANCES, UnitsInAreas
from sae_pymc.numerics.weighting.second_stage import UNADJUSTED


def build(model: UnitsInAreas) -> None:
    """Add the hierarchy to the open ``pm.Model``."""
    coefficients = add_coefficients(model)
    unit_variance, area_variance = add_variances(model)
    effect = add_effects(model, coefficients, area_variance)
    response = add_sample(model, coefficients, effect, unit_variance)
    add_area_mean(model, coefficients, effect, unit_variance, response)


def build_unequal(model: UnitsInAreas, blocks: pd.Index) -> None:
    """Each 1/σₖ² is gamma with shape α and rate (α + 1) δ², so that σₖ² has its mode at δ²."""
    pm.modelcontext(None).add_coord("block", blocks)
    coefficients = add_coefficients(model)
    area_variance = priors.positive(
        model.prior, "area_variance", lambda name: PowerLaw(name, -1, model.rough.unit_variance)
    )
    similarity = priors.positive(model.prior, "variance_similarity", pm.Uniform, upper=1)
    shape = pm.Deterministic("variance_shape", mark_for_griddy(similarity) / (1 - similarity))
    unit_variance = pm.InverseGamma(
        "unit_variance",
        shape,
        (shape + 1) * area_variance,
        dims="block",
        default_transform=StandardizedLog(),
    )[pt.as_tensor(model.block)]
    effect = add_effects(model, coefficients, area_variance)
    response = add_sample(model, coefficients, effect, unit_variance)
    add_area_mean(model, coefficients, effect, unit_variance, response)


def _prefix(model: UnitsInAreas) -> str:
    return UNADJUSTED if model.data.weighted else ""


def add_coefficients(model: UnitsInAreas) -> Tensor:
    return priors.coefficients(model.prior, model.data.terms, model.rough.basis, _prefix(model))


def add_variances(model: UnitsInAreas) -> tuple[Tensor, Tensor]:
    """σ² with density 1/σ², and τ² through a uniform ρ = τ² / (τ² + σ²), or the user's priors."""
    prior, rough = model.prior, model.rough
    if isinstance(prior, priors.GammaPrior):
        a, g = priors.gamma_values(prior, VARIANCES)
        unit = priors.gamma_variance("unit_variance", a[0], g[0], rough.unit_variance)
        area = priors.gamma_variance("area_variance", a[1], g[1], rough.area_variance)
        return _with_correlation(unit, area)
    unit = priors.positive(
        prior, "unit_variance", lambda name: PowerLaw(name, -1, rough.unit_variance)
    )
    if (dist := priors.chosen(prior, "area_variance")) is not None:
        return _with_correlation(unit, priors.register(dist, "area_variance"))
    rho = mark_for_griddy(priors.positive(prior, "intraclass_correlation", pm.Uniform, 1))
    return unit, pm.Deterministic("area_variance", unit * rho / (1 - rho))


def _with_correlation(unit: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    pm.Deterministic("intraclass_correlation", area / (area + unit))
    return unit, area


def add_effects(model: UnitsInAreas, coefficients: Tensor, area_variance: Tensor) -> Tensor:
    """vᵢ ~ N(0, τ²). Sampling x̄ᵢ'β + vᵢ instead keeps the effects from trading off against β."""
    sums = model.data.weighted_sums
    regression = pm.math.dot(sums.mean[:, :-1], coefficients)
    centred = pm.Normal(
        "centred_effect",
        regression,
        pt.sqrt(area_variance),
        dims="area",
        default_transform=Standardized(sums.mean[:, -1], sums.count / model.rough.unit_variance),
    )
    return pm.Deterministic(f"{_prefix(model)}area_effect", centred - regression, dims="area")


def add_sample(
    model: UnitsInAreas, coefficients: Tensor, effect: Tensor, unit_variance: Tensor
) -> Tensor:
    """yᵢⱼ ~ N(xᵢⱼ'β + vᵢ, σ²). ``unit_variance`` is one, or one per area. Returns the data."""
    data = model.data
    response, area = pm.Data("response", data.response), pt.as_tensor(data.area)
    mean, sd = pm.math.dot(data.design, coefficients) + effect[area], pt.sqrt(unit_variance)
    sd = sd[area] if sd.ndim else sd
    pm.Normal("y", mean, sd, observed=response)
    if model.second_stage is not None:
        weighting.raise_to_power(response, mean, sd, data.power)
        weighting.add_second_stage(model.second_stage, coefficients, [effect])
    return response


def add_area_mean(
    model: UnitsInAreas,
    coefficients: Tensor,
    effect: Tensor,
    unit_variance: Tensor,
    response: Tensor,
) -> None:
    """Ȳᵢ joins the sampled units' values with a prediction of the other units' total."""
    data, population = model.data, model.population
    counted = response * data.power if data.weighted else response
    seen = conditioning.segment_sum(counted, data.area, len(data.areas)) / population.size
    if data.weighted:
        seen += population.adjustment_total / population.size
    mean = seen + pm.math.dot(population.loading, coefficients) + population.share * effect
    sd = pt.sqrt(unit_variance) * np.sqrt(population.relative_variance)
    noise = sd * pm.Normal("unsampled_error", dims="area")
    area_mean = with_benchmark(model, mean, noise, coefficients, effect, unit_variance)
    pm.Deterministic("area_mean", area_mean, dims="area")


def with_benchmark(
    model: UnitsInAreas,
    mean: Tensor,
    noise: Tensor,
    coefficients: Tensor,
    effect: Tensor,
    unit_variance: Tensor,
) -> Tensor:
    """``mean + noise``, conditioned on the benchmark if there is one."""
    constraint, data = model.population.constraint, model.data
    if constraint is None:
        return mean + noise
    variance = unit_variance * model.population.relative_variance
    area_mean = conditioning.condition(constraint, mean, variance, noise)

    def totals(count: Array, covariates: Array) -> UnitTotals:
        expected = pm.math.dot(covariates, coefficients) + count * effect
        return UnitTotals(count, expected, count * unit_variance)

    sampled = totals(data.sums.count, data.sums.count[:, None] * data.sums.mean[:, :-1])
    conditioning.benchmark_to_sample(
        constraint, sampled, totals(data.unsampled_size, data.unsampled_total)
    )
    return area_mean
