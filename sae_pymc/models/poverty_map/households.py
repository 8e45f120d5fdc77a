"""The sampled households on the model's scale.

Under survey weights, each cell's households count by weights that add up to its effective size m.
The cell's likelihood, with its own effect integrated out, then has a power λ, which carries the
weights between the cells of one area. Without subareas a cell is an area, and λ is 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Mask, Samples
from sae_pymc.numerics.gaussian.area_sums import AreaSums
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.information import AreaVariances
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.likelihood import membership
from sae_pymc.numerics.weighting.linear import linear_adjustment
from sae_pymc.numerics.weighting.powers import Powers
from sae_pymc.numerics.weighting.second_stage import SecondStage
from sae_pymc.numerics.weighting.sums import scaled_weights, weighted_area_sums


@dataclass(frozen=True, eq=False)
class Households:
    """The sample on the model's scale.

    ``cell`` numbers each household's sampled cell, and ``cell_area`` places the cells among all
    ``areas``. ``subarea`` is the stem of the subarea term's variables, or empty. ``further`` has
    the formula's other terms. Where the first of those takes the place of the areas' independent
    effect, ``has_area_effect`` is false.
    """

    design: Array
    scores: Array
    weights: Array
    cell: IntArray
    cell_area: IntArray
    areas: int
    subarea: str
    further: tuple[Effect, ...] = ()
    has_area_effect: bool = True

    def only(self, rows: Mask) -> "Households":
        """Some of the households. Their cells are numbered afresh, in the same order."""
        cells, cell = np.unique(self.cell[rows], return_inverse=True)
        kept = Predictor(self.design, self.further)[np.flatnonzero(rows)]
        return replace(
            self, design=kept.design, scores=self.scores[rows], weights=self.weights[rows],
            cell=cell, cell_area=self.cell_area[cells], further=kept.effects,
        )  # fmt: skip

    @cached_property
    def area(self) -> IntArray:
        return self.cell_area[self.cell]

    @cached_property
    def weighted(self) -> bool:
        return bool(np.any(self.weights != 1))

    @cached_property
    def power(self) -> Array:
        return scaled_weights(self.weights, self.area)

    @cached_property
    def power_in_cell(self) -> Array:
        return scaled_weights(self.weights, self.cell)

    @cached_property
    def cells(self) -> AreaSums:
        return weighted_area_sums(
            self.design, self.scores, self.cell, len(self.cell_area), self.power_in_cell
        )

    @cached_property
    def cell_power(self) -> Array:
        return np.bincount(self.cell, self.power) / self.cells.count

    @cached_property
    def effects(self) -> tuple[Effect, ...]:
        """All but the subareas'. The areas' own come first."""
        own = Effect.independent("area", self.area, self.areas)
        return (own, *self.further) if self.has_area_effect else self.further

    @cached_property
    def _subareas(self) -> Effect | None:
        count = len(self.cell_area)
        return Effect.independent(self.subarea, self.cell, count) if self.subarea else None

    @cached_property
    def predictor(self) -> Predictor:
        """With every effect. The subareas' come last."""
        return Predictor(self.design, (*self.effects, *filter(None, [self._subareas])))

    @cached_property
    def powers(self) -> Powers:
        return Powers.of(self.power, np.ones(len(self.cell)), self._subareas)

    def observations(self, unequal: bool) -> Observations:
        """The first stage as a normal model. With ``unequal``, each area has its own variance."""
        subareas = self.cell_area if self.subarea else None
        variances = AreaVariances("household_variance", self.area, self.areas, subareas)
        return Observations(
            self.powers.scaled(self.predictor), self.scores, Errors(1 / self.power),
            variances if unequal else None,
        )  # fmt: skip

    @cached_property
    def _cell_means(self) -> sparse.csr_array:
        shares = self.power_in_cell / self.cells.count[self.cell]
        return sparse.csr_array(membership(self.cell).T @ sparse.diags_array(shares))

    @cached_property
    def by_cell(self) -> Predictor:
        """The cells' means of the design and of the `effects`."""
        means = [self._cell_means @ effect.matrix for effect in self.effects]
        return Predictor(self.design, self.effects).for_rows(self.cells.mean[:, :-1], means)

    def squares(self, posterior: Samples) -> Array:
        """Each area's weighted squares of residuals, with its subareas' effects integrated out."""
        residual = self.scores - replace(self.predictor, effects=self.effects).at(posterior)
        by_cell = (self.power * residual**2) @ membership(self.cell)
        if self.subarea:
            size, ratio = self.cells.count, subarea_ratio(posterior, self.subarea)
            total = size * (residual @ self._cell_means.T)
            by_cell -= self.cell_power * ratio * total**2 / (1 + ratio * size)
        return by_cell @ membership(self.cell_area, self.areas)

    def second_stage(self, coefficient_prior: tuple[Array, Array] | None) -> SecondStage | None:
        """None under equal weights."""
        if not self.weighted:
            return None
        effects = self.predictor.effects
        adjustment = linear_adjustment(
            self.design, self.scores, self.weights, self.power, effects,
            coefficient_prior=coefficient_prior,
            level_powers=[self.powers.scale(effect) ** -2 for effect in effects],
            held=[effect.groups_reached(self.area).max() > 1 for effect in effects],
        )  # fmt: skip
        return SecondStage(adjustment, [effect.variable for effect in effects])


def household_variance(posterior: Samples, areas: IntArray) -> Array:
    """σᵢ² of some areas, as (draws, areas)."""
    if "household_variance" in posterior:
        return posterior["household_variance"][:, areas]
    return np.repeat(posterior["unit_variance"][:, None], len(areas), 1)


def subarea_ratio(posterior: Samples, subarea: str) -> Array:
    """The subarea effects' variance over the households', as (draws, 1); 0 without subareas."""
    unit = posterior["unit_variance"]
    return (posterior[f"{subarea}_variance"] / unit if subarea else 0 * unit)[:, None]
