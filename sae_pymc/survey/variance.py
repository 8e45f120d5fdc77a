"""The arithmetic of a complex sample: area estimates, their variances and effective sizes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.clustering import variance_between
from sae_pymc.numerics.survey_stage import cross


@dataclass(frozen=True, eq=False)
class Survey:
    """The units that enter the estimates. Every area code occurs.

    An area's estimate is the weighted total of ``y`` over that of ``denominator``, which is 1
    throughout for a mean. Without a denominator it is the total itself.
    """

    y: Array
    denominator: Array | None
    weight: Array
    area: IntArray
    cluster: IntArray

    @cached_property
    def n(self) -> IntArray:
        return np.bincount(self.area)

    @cached_property
    def share(self) -> Array:
        """Each unit's part of its area's weight."""
        return self.weight / np.bincount(self.area, self.weight)[self.area]

    @cached_property
    def mean(self) -> Array:
        # Measured from one of the area's own values, so that equal values give exactly that value.
        origin = np.empty(len(self.n))
        origin[self.area] = self.y
        return origin + np.bincount(self.area, self.share * (self.y - origin[self.area]))

    @cached_property
    def estimate(self) -> Array:
        if self.denominator is not None and (self.denominator == 1).all():
            return self.mean
        return self.estimate_with(self.weight)

    def estimate_with(self, weight: Array) -> Array:
        """The estimates under other weights. NaN where the denominator's total is zero."""
        return np.bincount(self.area, weight * self.y) / self._divisor(weight)

    def _divisor(self, weight: Array) -> Array:
        if self.denominator is None:
            return np.ones(len(self.n))
        total = np.bincount(self.area, weight * self.denominator)
        return np.where(total == 0, np.nan, total)

    @cached_property
    def residual(self) -> Array:
        """What the estimate leaves of each value; its mean in every area is zero."""
        if self.denominator is None:
            return self.y - self.mean[self.area]
        return np.nan_to_num(self.y - self.estimate[self.area] * self.denominator)

    @cached_property
    def influence(self) -> Array:
        """Each unit's term in the Taylor linearization of its area's estimate."""
        if self.denominator is None:
            return self.weight * self.y
        return self.weight * self.residual / self._divisor(self.weight)[self.area]

    @cached_property
    def unit_sd(self) -> Array:
        """The standard deviation of one unit, on the scale of its area's estimate."""
        scale = np.bincount(self.area, self.weight) / self._divisor(self.weight)
        return np.abs(scale) * np.sqrt(np.bincount(self.area, abs(self.share) * self.residual**2))

    @cached_property
    def cells(self) -> tuple[IntArray, IntArray, IntArray]:
        """Clusters cut by areas: each unit's cell, and each cell's area and cluster."""
        return cross(self.area, self.cluster)

    @cached_property
    def n_clusters(self) -> IntArray:
        return np.bincount(self.cells[1])

    def without_noise(self, se: Array) -> Array:
        """Zero where ``se`` is no more than the rounding error of totals that cancel."""
        return np.where(se <= 1e-10 * self.unit_sd + 1e-14 * np.abs(self.estimate), 0.0, se)

    @cached_property
    def effective_n(self) -> Array:
        """1 / Var(weighted mean) for units of variance 1 that are correlated within clusters."""
        cell, cell_area, _ = self.cells
        correlation = variance_between(self.residual, cell, self.area).correlation
        of_units = np.bincount(self.area, self.share**2)
        of_clusters = np.bincount(cell_area, np.bincount(cell, self.share) ** 2)
        return np.minimum(1 / ((1 - correlation) * of_units + correlation * of_clusters), self.n)

    def remaining_design_effect(self, se: Array) -> float:
        """How far the variances of all areas together exceed what `effective_n` implies.

        An area without a variance estimate says nothing about that.
        """
        known = se > 0
        expected = np.sum(((self.n - 1) * self.unit_sd**2)[known])
        found = np.sum(((self.n - 1) * se**2 * self.effective_n)[known])
        return max(1.0, float(found / expected)) if expected > 0 else 1.0
