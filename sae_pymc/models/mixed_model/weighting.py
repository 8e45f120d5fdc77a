"""The mixed model under survey weights, in the two stages of `numerics.weighting`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.weighting.linear import linear_adjustment
from sae_pymc.numerics.weighting.powers import LEAST_PREDICTED_POWER, Powers
from sae_pymc.numerics.weighting.second_stage import SecondStage
from sae_pymc.numerics.weighting.sums import scaled_weights


@dataclass(frozen=True, eq=False)
class WeightedDesign(MixedDesign):
    """The first stage as a mixed model, whose area means take in the second stage.

    Each sampled unit stands for as many of its area's units as its power. The totals over the
    "unsampled" units are the population's less those, and ``adjustment_total`` adds to them.
    """

    unweighted: MixedDesign
    weights: Array
    powers: Powers
    second_stage: SecondStage
    adjustment_total: Array

    @cached_property
    def sample_total(self) -> Array:
        counted = self.powers.of_units * self.response
        return np.bincount(self.area, counted, len(self.size)) + self.adjustment_total

    @cached_property
    def leverage(self) -> Array:
        """The weights do not change what a correlation means."""
        return self.unweighted.leverage


def weighted_design(
    design: MixedDesign,
    weights: Array,
    may_be_clusters: Sequence[bool],
    known_ratios: Array,
    coefficient_prior: tuple[Array, Array] | None,
) -> WeightedDesign:
    """``may_be_clusters`` marks the terms that are independent intercepts."""
    power, effects = scaled_weights(weights, design.area), list(design.effects)
    cluster = _clusters(effects, design.area, may_be_clusters)
    powers = Powers.of(
        power, design.relative_variance, None if cluster is None else effects[cluster]
    )
    scales = [powers.scale(each) for each in effects]
    adjustment = linear_adjustment(
        design.design, design.response, weights, power, effects, design.relative_variance,
        coefficient_prior, [scale**-2 for scale in scales], known_ratios,
        [each.groups_reached(design.area).max() > 1 for each in effects],
    )  # fmt: skip

    surplus = np.where(design.unsampled_variance[design.area] > 0, 1 - power, 0)
    units = (design.area, np.arange(len(power)))
    displaced = sparse.csr_array((surplus, units), (len(design.size), len(power)))
    pairs = zip(design.sample.matrices, design.unsampled.matrices, strict=True)
    of_effects = [rest + displaced @ sampled for sampled, rest in pairs]
    of_coefficients, constant = adjustment.target(
        design.unsampled.design + displaced @ design.design, of_effects
    )
    unsampled = design.unsampled.for_rows(of_coefficients, of_effects)
    reported = [powers.scale(each, LEAST_PREDICTED_POWER) for each in effects]
    return WeightedDesign(
        sample=powers.scaled(design.sample),
        response=design.response,
        relative_variance=design.relative_variance / power,
        area=design.area,
        size=design.size,
        unsampled=powers.scaled(unsampled, LEAST_PREDICTED_POWER),
        unsampled_variance=design.unsampled_variance + displaced**2 @ design.relative_variance,
        unweighted=design,
        weights=weights,
        powers=powers,
        second_stage=SecondStage(adjustment, [each.variable for each in effects], reported),
        adjustment_total=constant,
    )


def _clusters(effects: Sequence[Effect], area: IntArray, allowed: Sequence[bool]) -> int | None:
    """Of the terms that divide some area's sample, the one with most sampled levels."""
    reached = {k: each.groups_reached(area) for k, each in enumerate(effects) if allowed[k]}
    dividing = [k for k, own in reached.items() if own.sum() > len(np.unique(area))]
    return max(dividing, key=lambda k: np.count_nonzero(reached[k]), default=None)
