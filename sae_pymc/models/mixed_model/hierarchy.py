"""The mixed linear model of Datta and Ghosh (1991) as a PyMC hierarchy::

vₖ ~ N(0, σₖ² I)               the effects of each random term, unless it has its own covariance
y  ~ N(Xβ + Σ Zₖvₖ, σ²Ψ)       all units, sampled or not
Ȳᵢ = the mean of all units of area i

Under survey weights the design is a `WeightedDesign`, and these are the first of two stages.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import conditioning, priors, weighting
from sae_pymc.hierarchy.conditioning import UnitTotals, segment_sum, sparse_times
from sae_pymc.hierarchy.effects.terms import Terms, linear_predictor
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.models.mixed_model.design import MixedDesign, averaging, finest_first
from sae_pymc.models.mixed_model.ratio_priors import RatioPriors
from sae_pymc.models.mixed_model.separate_priors import SeparatePriors
from sae_pymc.models.mixed_model.weighting import WeightedDesign
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.weighting.second_stage import UNADJUSTED


def build(
    design: MixedDesign,
    terms: Terms,
    columns: Sequence[str],
    variances: RatioPriors | SeparatePriors,
    constraint: Constraint | None,
) -> None:
    """Add the hierarchy to the open ``pm.Model``."""
    prefix = UNADJUSTED if isinstance(design, WeightedDesign) else ""
    terms = terms.with_prefix(prefix)
    coefficients = priors.coefficients(variances.prior, columns, design.basis, prefix)
    if isinstance(variances, RatioPriors):
        unit_variance, effect_variances = variances.build()
        effects = add_centred(design, terms, coefficients, effect_variances)
    else:
        unit_variance = variances.unit.build(variances.prior)
        effects = terms.build(variances.prior)
    add_units(design, coefficients, effects, unit_variance, constraint)


def add_units(
    design: MixedDesign,
    coefficients: Tensor,
    effects: Sequence[Tensor],
    unit_variance: Tensor,
    constraint: Constraint | None,
) -> None:
    """Observe the sampled units, and predict the others to give ``area_mean``."""
    fitted = linear_predictor(design.sample, coefficients, effects)
    unsampled = linear_predictor(design.unsampled, coefficients, effects)

    response, sd = pm.Data("response", design.response), pt.sqrt(unit_variance)
    if isinstance(design, WeightedDesign):
        sampled = add_weighted_sample(design, response, fitted, unit_variance)
        weighting.add_second_stage(design.second_stage, coefficients, effects)
    else:
        pm.Normal("y", fitted, sd * np.sqrt(design.relative_variance), observed=response)
        sampled = segment_sum(response, design.area, len(design.size))

    mean = (sampled + unsampled) / design.size
    relative_sd = np.sqrt(design.unsampled_variance / design.size**2)
    noise = sd * relative_sd * pm.Normal("unsampled_error", dims="area")
    area_mean = with_benchmark(design, constraint, mean, noise, fitted, unsampled, unit_variance)
    pm.Deterministic("area_mean", area_mean, dims="area")


def add_weighted_sample(
    design: WeightedDesign, response: Tensor, fitted: Tensor, unit_variance: Tensor
) -> Tensor:
    """Observe the units, each to its power. Returns `WeightedDesign.sample_total`."""
    powers = design.powers
    sd = pt.sqrt(unit_variance) * np.sqrt(powers.relative_variance)
    pm.Normal("y", fitted, sd, observed=response)
    weighting.raise_to_power(response, fitted, sd, powers.of_units)
    if powers.cluster:
        ratio = pm.modelcontext(None)[f"{powers.cluster}_variance"] / unit_variance
        terms = (powers.of_clusters - 1) * pt.log1p(ratio * powers.information)
        pm.Potential("cluster_weights", -0.5 * terms.sum())
    counted = segment_sum(response * powers.of_units, design.area, len(design.size))
    return counted + design.adjustment_total


def add_centred(
    design: MixedDesign,
    terms: Terms,
    coefficients: Tensor,
    variances: Sequence[Tensor],
) -> list[Tensor]:
    """Add independent terms' effects, from the coarsest to the finest.

    The sample measures an effect plus the regression and the coarser effects in its level.
    Sampling that sum keeps them from trading off against each other, and leaves the model as it is.
    """
    model, (unit, rough) = pm.modelcontext(None), design.rough_variances
    order = finest_first(design.effects)[::-1]
    added: dict[int, Tensor] = {}
    for index in order:
        effects, term = design.effects[index], terms.each[index]
        if not term.per_domain:
            model.add_coord(term.dimension, term.labels)
        means = averaging(effects, design.weight)
        centre = pt.dot(means @ design.design, coefficients)
        information = effects.information(design.weight)
        error = unit / np.where(information > 0, information, 1)
        for other in order:
            if other != index:
                overlap = means @ design.effects[other].matrix
                if other in added:
                    centre += sparse_times(overlap, added[other])
                else:
                    error += rough[other] * (overlap**2).sum(1)
        centred = pm.Normal(
            f"centred_{effects.variable}", centre, pt.sqrt(variances[index]), dims=term.dimension,
            default_transform=Standardized(means @ design.response, (information > 0) / error),
        )  # fmt: skip
        added[index] = pm.Deterministic(term.variable, centred - centre, dims=term.dimension)
    return [added[index] for index in range(len(order))]


def with_benchmark(
    design: MixedDesign,
    constraint: Constraint | None,
    mean: Tensor,
    noise: Tensor,
    fitted: Tensor,
    unsampled: Tensor,
    unit_variance: Tensor,
) -> Tensor:
    """``mean + noise``, conditioned on the benchmark if there is one.

    ``fitted`` is each sampled unit's expectation, and ``unsampled`` each area's other units'.
    """
    if constraint is None:
        return mean + noise
    variance = unit_variance * (design.unsampled_variance / design.size**2)
    area_mean = conditioning.condition(constraint, mean, variance, noise)
    area, areas = design.area, len(design.size)
    count = np.bincount(area, minlength=areas)
    sampled_variance = unit_variance * np.bincount(area, design.relative_variance, areas)
    rest = np.where(design.unsampled_variance > 0, design.size - count, 0)
    conditioning.benchmark_to_sample(
        constraint,
        UnitTotals(count, segment_sum(fitted, area, areas), sampled_variance),
        UnitTotals(rest, unsampled, unit_variance * design.unsampled_variance),
    )
    return area_mean
