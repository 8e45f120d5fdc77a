"""The nested-error likelihood, for leaving out a unit or an area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.gaussian.area_sums import AreaSums, area_sums, within_products
from sae_pymc.numerics.likelihood import NormalLikelihood
from sae_pymc.numerics.weighting.second_stage import first_stage
from sae_pymc.numerics.weighting.sums import scaled_weights, weighted_area_sums


@dataclass(frozen=True, eq=False)
class NestedErrorLikelihood(NormalLikelihood):
    """Units that share their area's effect. ``block`` picks each area's unit variance."""

    kind = "nested_error"
    per_unit = True
    independent_areas = True

    design: Array
    block: IntArray

    @cached_property
    def sums(self) -> AreaSums:
        return area_sums(self.design, self.observed, self.area, len(self.block))

    @cached_property
    def power(self) -> Array:
        """The power of each unit's likelihood."""
        return np.ones(len(self.area))

    def unit_variance(self, posterior: Samples, areas: IntArray) -> Array:
        """σ² in some areas, in a shape that broadcasts against (draws, areas)."""
        unit = posterior["unit_variance"].reshape(len(posterior["unit_variance"]), -1)
        return unit if unit.shape[1] == 1 else unit[:, self.block[areas]]

    def _parameters(self, posterior: Samples, areas: IntArray) -> tuple[Array, Array, Array]:
        """b = (β, -1), σ² for some areas, and τ²."""
        coefficients = first_stage(posterior)["coefficients"]
        b = np.column_stack([coefficients, np.full(len(coefficients), -1.0)])
        return b, self.unit_variance(posterior, areas), posterior["area_variance"][:, None]

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """Each unit's error of prediction from the others in its area, and its variance."""
        areas = self.area[rows]
        b, unit, area = self._parameters(posterior, areas)
        count, power = self.sums.count[areas], self.power[rows]
        own = self.observed[rows] - b[:, :-1] @ self.design[rows].T
        others = -count * (b @ self.sums.mean[areas].T) - power * own
        gain = area / (unit + (count - power) * area)
        return own - gain * np.where(count > power, others, 0), unit * (1 + gain)

    def area_log_density(self, posterior: Samples) -> Array:
        sums, sampled = self.sums, np.flatnonzero(self.sums.count)
        rows = np.column_stack([self.design, self.observed]) - sums.mean[self.area]
        products = within_products(rows * np.sqrt(self.power)[:, None], self.area, len(self.block))

        def block(at: slice) -> Array:
            areas = sampled[at]
            b, unit, area = self._parameters(posterior, areas)
            count, total = sums.count[areas], unit + sums.count[areas] * area
            squares = np.einsum("adi,di->da", b @ products[areas], b)
            between = count * (b @ sums.mean[areas].T) ** 2 / total + np.log(2 * np.pi * total)
            return -0.5 * (squares / unit + (count - 1) * np.log(2 * np.pi * unit) + between)

        return np.hstack(map_blocks(block, len(sampled), len(posterior["unit_variance"])))

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        b, unit, _ = self._parameters(posterior, self.area)
        mean = b[:, :-1] @ self.design.T + first_stage(posterior)["area_effect"][:, self.area]
        return mean + np.sqrt(unit) * rng.standard_normal(mean.shape)


@dataclass(frozen=True, eq=False)
class WeightedLikelihood(NestedErrorLikelihood):
    """The first stage under survey weights: a unit is predicted from the weighted others."""

    kind = "nested_error_weighted"

    weights: Array

    @cached_property
    def power(self) -> Array:
        return scaled_weights(self.weights, self.area)

    @cached_property
    def sums(self) -> AreaSums:
        areas = len(self.block)
        return weighted_area_sums(self.design, self.observed, self.area, areas, self.power)

    def survey_weights(self) -> Array:
        return self.weights
