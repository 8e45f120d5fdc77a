"""The poverty map as a PyMC hierarchy, after Molina, Nandram and Rao (2014)::

    vᵢ     ~ N(0, τ²)                       the area's effect
    σᵢ²    ~ inverse gamma, with mean σ²    the variance of its households
    uᵢₖ    ~ N(0, r σᵢ²)                    a subarea's effect, if the formula has one
    g(yᵢⱼ) ~ N(xᵢⱼ'β + vᵢ + uᵢₖ, σᵢ²)       each household, in the survey or in the census

Further terms of the formula add their effects to that mean. The transform g is taken as known. An
indicator is a function of one area's census incomes. Where many households share one value, a
logistic regression says which, and the lines above are of the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from sae_pymc._types import Array, Samples, Tensor
from sae_pymc.hierarchy import priors, weighting
from sae_pymc.hierarchy.conditioning import segment_sum
from sae_pymc.hierarchy.distributions import PowerLaw
from sae_pymc.hierarchy.effects.terms import linear_predictor
from sae_pymc.hierarchy.transforms import Standardized, StandardizedLog
from sae_pymc.models.counts.arrays import SampleArrays
from sae_pymc.models.counts.hierarchy import add_sample
from sae_pymc.models.poverty_map.census_draws import TIE
from sae_pymc.models.poverty_map.data import PovertyData
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.models.poverty_map.posterior import VARIANCE_CV_SCALE, PovertyPosterior
from sae_pymc.numerics.weighting.second_stage import UNADJUSTED


def build(
    data: PovertyData,
    posterior: PovertyPosterior,
    ties: SampleArrays | None,
    prior: Any,
    simulate: Callable[[Samples], Array],
) -> None:
    """Add the hierarchy to the open ``pm.Model``. ``simulate`` turns a draw into indicators."""
    sample = data.sample
    # Under unequal weights, the coefficients and effects are a pseudo-posterior's first stage.
    stage = UNADJUSTED if sample.weighted else ""
    coefficients = priors.coefficients(prior, data.columns, data.basis, stage)
    unit_variance = priors.positive(
        prior, "unit_variance", lambda name: PowerLaw(name, -1, data.rough.unit_variance)
    )
    effects = add_area_effects(data, prior, unit_variance, stage)
    variance = pt.full((sample.areas,), unit_variance)
    if posterior.unequal:
        variance = add_household_variances(prior, unit_variance)
    effects += data.terms.with_prefix(stage).build(prior)
    if sample.subarea:
        effects.append(add_subarea_effects(data, prior, unit_variance, variance, stage))

    mean = linear_predictor(sample.predictor, coefficients, effects)
    scores = pm.Data("response", sample.scores)
    pm.Normal("y", mean, pt.sqrt(variance)[sample.area], observed=scores)

    if posterior.second_stage is not None:
        add_weights(sample, scores, mean, variance, effects[-1])
        weighting.add_second_stage(posterior.second_stage, coefficients, effects)
    if ties is not None:
        with pm.Model(TIE.removesuffix("::")):
            add_sample(ties)
    add_indicators(data, simulate)


def add_component(prior: Any, variance: str, correlation: str, unit_variance: Tensor) -> Tensor:
    """An effect's variance: through a uniform share of its sum with σ², or by the user's prior."""
    if (dist := priors.chosen(prior, variance)) is not None:
        own = priors.register(dist, variance)
        pm.Deterministic(correlation, own / (own + unit_variance))
        return own
    share = priors.positive(prior, correlation, pm.Uniform, upper=1)
    return pm.Deterministic(variance, unit_variance * share / (1 - share))


def add_household_variances(prior: Any, unit_variance: Tensor) -> Tensor:
    """Each area's σᵢ², with mean σ² and coefficient of variation ``variance_cv``."""
    cv = priors.positive(prior, "variance_cv", lambda name: pm.HalfNormal(name, VARIANCE_CV_SCALE))
    shape = 2 + 1 / cv**2
    rate = (shape - 1) * unit_variance
    return pm.InverseGamma(
        "household_variance", shape, rate, dims="area", default_transform=StandardizedLog()
    )


def add_area_effects(
    data: PovertyData, prior: Any, unit_variance: Tensor, stage: str
) -> list[Tensor]:
    """v, unless a further term takes its place."""
    sample = data.sample
    if not sample.has_area_effect:
        return []
    sd = pt.sqrt(add_component(prior, "area_variance", "intraclass_correlation", unit_variance))
    count = np.bincount(sample.area, sample.power, sample.areas)
    residuals = sample.power * (sample.scores - sample.design @ data.basis.centre)
    mean = np.bincount(sample.area, residuals, sample.areas) / np.maximum(count, 1)
    transform = Standardized(mean, count / data.rough.unit_variance)
    return [pm.Normal(f"{stage}area_effect", 0, sd, dims="area", default_transform=transform)]


def add_subarea_effects(
    data: PovertyData, prior: Any, unit_variance: Tensor, variance: Tensor, stage: str
) -> Tensor:
    """u, with r times the ``variance`` of its area's households."""
    stem = data.sample.subarea
    own = add_component(prior, f"{stem}_variance", f"{stem}_correlation", unit_variance)
    sd = pt.sqrt(own / unit_variance * variance[data.sample.cell_area])
    pm.modelcontext(None).add_coord(stem, data.subareas)
    return pm.Normal(f"{stage}{stem}_effect", 0, sd, dims=stem, default_transform=Standardized())


def add_weights(
    sample: Households, scores: Tensor, mean: Tensor, variance: Tensor, last: Tensor
) -> None:
    """Raise the likelihood to the survey's powers. ``last`` is the subareas' effect, if any."""
    weighting.raise_to_power(scores, mean, pt.sqrt(variance)[sample.area], sample.power_in_cell)
    if sample.subarea:
        model = pm.modelcontext(None)
        ratio = model[f"{sample.subarea}_variance"] / model["unit_variance"]
        weigh_subareas(sample, scores - mean + last[sample.cell], variance[sample.cell_area], ratio)


def weigh_subareas(sample: Households, residuals: Tensor, variance: Tensor, ratio: Tensor) -> None:
    """Raise each subarea's likelihood, with its own effect integrated out, to its power."""
    size, weights = sample.cells.count, sample.power_in_cell
    total = segment_sum(weights * residuals, sample.cell, len(size))
    squares = segment_sum(weights * residuals**2, sample.cell, len(size))
    squares -= ratio * total**2 / (1 + ratio * size)
    log_density = -(size * pt.log(variance) + pt.log1p(ratio * size) + squares / variance) / 2
    pm.Potential("subarea_weights", pt.sum((sample.cell_power - 1) * log_density))


def add_indicators(data: PovertyData, simulate: Callable[[Samples], Array]) -> None:
    """``area_mean``, from one census. ``census_seed`` stands for all its households' errors."""
    model = pm.modelcontext(None)
    pm.Uniform("census_seed")
    used = [*data.effects.variables, *(TIE + name for name in data.effects.variables)]
    names = [name for name in ("census_seed", *used) if name in model.named_vars]
    simulated = SimulatedCensus(simulate, names, (data.sample.areas, len(model.coords["category"])))
    pm.Deterministic("area_mean", simulated(*(model[x] for x in names)), dims=("area", "category"))


class SimulatedCensus(Op):
    """The indicators of a census simulated from the named variables. It has no gradient."""

    no_gradient = (
        "A poverty map's area_mean comes from a simulated census and has no gradient, so nothing "
        "can be observed on it. For an outside figure, fit the map and call fit.benchmarked(...)."
    )

    def __init__(
        self, simulate: Callable[[Samples], Array], names: list[str], shape: tuple[int, int]
    ) -> None:
        self.simulate, self.names, self.shape = simulate, names, shape

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(
            self, list(map(pt.as_tensor, inputs)), [pt.tensor(dtype="float64", shape=self.shape)]
        )

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        draw = {
            name: np.asarray(x, float)[None] for name, x in zip(self.names, inputs, strict=True)
        }
        outputs[0][0] = self.simulate(draw)[0]
