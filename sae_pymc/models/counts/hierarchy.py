"""Binomial and Poisson regression with random terms as a PyMC hierarchy::

η  = x'β + the effects of the random terms
y  ~ Binomial(n, logistic(η))     or Poisson(n exp(η))
area_mean = logistic(η) or exp(η) of a domain; or the share or rate over a population's cells
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import conditioning, priors, weighting
from sae_pymc.hierarchy.effects.terms import linear_predictor
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.hierarchy.transforms import Whitened
from sae_pymc.models.counts.arrays import CountArrays, SampleArrays
from sae_pymc.models.counts.observations import SampledCounts
from sae_pymc.models.counts.posterior import LEAST_SHARE_OF_EXPECTED
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.counts import CensoredCounts
from sae_pymc.numerics.latent.targets import CellMeans
from sae_pymc.numerics.weighting.second_stage import UNADJUSTED


def build(arrays: CountArrays) -> None:
    """Add the hierarchy to the open ``pm.Model``."""
    family, targets = arrays.family, arrays.targets
    coefficients, effects = add_sample(arrays)

    cells = linear_predictor(targets.predictor, coefficients, effects)
    area_mean = expected = cell_means(family, targets, cells)
    if targets.size is not None:
        expected, area_mean = add_population(targets, area_mean)
    area_mean = with_benchmark(arrays.constraint, targets, expected, area_mean)
    pm.Deterministic("area_mean", area_mean, dims="area")


def add_sample(arrays: SampleArrays) -> tuple[Tensor, list[Tensor]]:
    """Add the regression and observe the counts. Returns the first stage's β and effects."""
    family, data, stage = arrays.family, arrays.data, arrays.second_stage
    adjusts_effects = stage is not None and bool(stage.effects)
    coefficients = add_coefficients(arrays)
    effects = data.terms.with_prefix(UNADJUSTED if adjusts_effects else "").build(arrays.prior)

    sampled = linear_predictor(data.sample, coefficients, effects)
    add_counts(family, data.observations, sampled)
    if isinstance(counts := data.observations.by_cell(family.arrays), CensoredCounts):
        add_withheld(family, counts, sampled[pt.as_tensor(counts.rows)])
    if stage is not None:
        weighting.add_second_stage(stage, coefficients, effects if adjusts_effects else ())
    return coefficients, effects


def add_coefficients(arrays: SampleArrays) -> Tensor:
    """β, which in a weighted fit is that of the first stage."""
    name = "coefficients" if arrays.second_stage is None else f"{UNADJUSTED}coefficients"
    pm.modelcontext(None).add_coord("term", arrays.data.columns)
    if (dist := priors.chosen(arrays.prior, "coefficients")) is None:
        prior, transform = arrays.weak_prior, _JointlyWhitened(arrays.basis)
        return pm.MvNormal(
            name, prior.mean, chol=prior.cholesky, dims="term", default_transform=transform
        )
    if priors.family(dist)[0] == "normal":
        return priors.register(dist, name, "term", default_transform=Whitened(arrays.basis))
    return priors.register(dist, name, "term")


class _JointlyWhitened(Whitened):
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().log_jac_det(value, *inputs).sum(-1)


def add_counts(family: ModelFamily, observations: SampledCounts, of_cells: Tensor) -> None:
    """Observe the counts. Survey weights raise their likelihood to a power."""
    whole, known = observations.are_whole(family), ~np.isnan(observations.count)
    predictor, power = of_cells[pt.as_tensor(observations.cell[known])], observations.power()[known]
    count = pm.Data("response", observations.count[known].astype(np.int64 if whole else float))
    kind = np.int64 if whole and family.counts_units else float
    exposure = pm.Data(family.exposure, observations.exposure[known].astype(kind))
    if whole:
        family.observe("y", count, exposure, predictor)
    else:
        family.fractional("y", exposure, predictor, observed=count)
    if observations.weight is not None:
        log_likelihood = count * predictor - exposure * family.cumulant(predictor)
        pm.Potential("survey_weights", (power - 1) * log_likelihood)


def add_withheld(family: ModelFamily, counts: CensoredCounts, predictor: Tensor) -> None:
    """The probability of each withheld count's range."""
    constants = np.maximum(counts.log_constants, -1e300)  # -∞ has no gradient
    total = pt.logsumexp(constants + counts.possible[:, None] * predictor, axis=0)
    pm.Potential("withheld", total - counts.exposure[counts.rows] * family.cumulant(predictor))


def cell_means(family: ModelFamily, targets: CellMeans, predictor: Tensor) -> Tensor:
    """Each cell's probability or rate, averaged over the effects that it cannot place."""
    if not targets.averaged:
        return family.mean(predictor)
    model = pm.modelcontext(None)
    variance = sum(model[name] * each for name, each in targets.averaged.items())
    return family.averaged_mean(predictor, variance)


def add_population(targets: CellMeans, means: Tensor, left: Tensor = None) -> tuple[Tensor, Tensor]:
    """Each area's expected share or rate, and that of its actual units.

    NUTS cannot draw counts, so here the units' chance variation is normal, with the right
    variance. A `Fit` replaces it by a simulation of the units. In a chain of categories, the share
    is among those of each cell's units that are ``left``.
    """
    size, family, rest = targets.area_size, targets.family, targets.unsampled_size

    def total(of_cells: Tensor) -> Tensor:
        return conditioning.segment_sum(of_cells, targets.area, len(targets.area_size))

    share = targets.share
    if left is not None:
        rest = rest * left
        size = total(rest)
        share = rest / size[pt.as_tensor(targets.area)]
    # The root of zero has no gradient.
    sd = pt.sqrt(total(family.variance(means) * rest) + targets.known) * ~targets.known
    error = pm.Normal("population_error", dims="area")
    actual = (targets.sampled_count + total(means * rest) + sd * error) / size
    return total(means * share), pt.clip(actual, *family.bounds)


def with_benchmark(
    constraint: Constraint | None, targets: CellMeans, expected: Tensor, actual: Tensor
) -> Tensor:
    """An uncertain figure is an observation of the ``expected`` means. An exact one moves draws."""
    if constraint is None:
        return actual
    if constraint.se.any():
        gap = constraint.figure - conditioning.region_mean(constraint, expected)
        pm.Potential("benchmark", conditioning.normal_log_density(gap, constraint.se**2))
        return actual
    actual = pt.maximum(actual, LEAST_SHARE_OF_EXPECTED * expected * ~targets.known)
    return conditioning.adjust(constraint, actual, targets.family.bounds, targets.known)
