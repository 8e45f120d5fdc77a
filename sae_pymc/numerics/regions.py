"""Areas grouped into regions, and sums and means over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray


@dataclass(frozen=True, eq=False)
class Regions:
    """Methods take batches: the last axis of their arguments runs over areas or regions.

    Attributes
    ----------
    region
        Each area's region, from 0. No region is empty.
    weights
        Each area's weight. They sum to 1 within a region.
    """

    region: IntArray
    weights: Array

    @cached_property
    def count(self) -> int:
        return int(self.region.max()) + 1

    @cached_property
    def _runs(self) -> tuple[IntArray | None, IntArray]:
        """The order that makes regions contiguous (None if they are), and where each starts."""
        order = np.argsort(self.region, kind="stable")
        starts = np.searchsorted(self.region[order], np.arange(self.count))
        return (None if np.all(np.diff(self.region) >= 0) else order), starts

    @property
    def matrix(self) -> sparse.csr_array:
        """`mean` as a (regions, areas) matrix."""
        return sparse.csr_array((self.weights, (self.region, np.arange(len(self.region)))))

    def total(self, values: Array) -> Array:
        """Sum over the areas of each region: (..., areas) to (..., regions)."""
        order, starts = self._runs
        return np.add.reduceat(values if order is None else values.take(order, -1), starts, -1)

    def dot(self, values: Array, factors: Array) -> Array:
        """``total(values * factors)`` for a factor per area, in one pass where that can be done."""
        return (values @ factors)[..., None] if self.count == 1 else self.total(values * factors)

    def mean(self, values: Array) -> Array:
        """The weighted mean in each region."""
        return self.total(values * self.weights)

    def by_area(self, values: Array) -> Array:
        """Each area's value of its region, in a shape that broadcasts against (..., areas)."""
        return values if self.count == 1 else values.take(self.region, -1)

    def spread(self, values: Sequence[Array], factors: Sequence[Array]) -> Array:
        """The sum of ``by_area(value) * factor`` over pairs, in one pass where that can be done."""
        if self.count == 1 and len(values) > 1:
            return np.concatenate(values, axis=-1) @ np.array(factors)
        return reduce(np.add, map(np.multiply, map(self.by_area, values), factors))

    def summing(self, rows: Array) -> Array | sparse.csr_array:
        """A matrix S for which ``(c @ S).reshape(-1, regions, k)`` sums ``c[i] * rows[i]``."""
        if self.count == 1:
            return rows
        areas, width = rows.shape
        columns = self.region[:, None] * width + np.arange(width)
        return sparse.csr_array(
            (rows.ravel(), columns.ravel(), np.arange(areas + 1) * width),
            shape=(areas, self.count * width),
        )
