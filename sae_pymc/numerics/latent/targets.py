"""From the predictor to ``area_mean``: linear combinations, or means over cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Mask, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.families import Family
from sae_pymc.numerics.latent.predictor import Predictor

_DIFFERENCE = 1e-4  # of a linear predictor, for a derivative that need not be exact


@dataclass(frozen=True, eq=False)
class Combinations:
    """Linear functions of the effects and the coefficients, on which a benchmark can condition.

    Each has independent noise, with ``noise_variance`` times any unit variance. Saved fits hold
    the fields by name.
    """

    of_levels: Sequence[sparse.csr_array]
    design: Array
    offset: Array
    noise_variance: Array

    @classmethod
    def of(cls, predictor: Predictor, noise_variance: Array | float = 0.0) -> "Combinations":
        zeros = np.zeros(len(predictor))
        offset, noise_variance = zeros + predictor.offset, zeros + noise_variance
        return cls(predictor.matrices, predictor.design, offset, noise_variance)

    def times(self, matrix: sparse.csr_array) -> "Combinations":
        """Combinations of these, no two of which may share one that has noise."""
        return Combinations(
            tuple(matrix @ rows for rows in self.of_levels), matrix @ self.design,
            matrix @ self.offset, matrix**2 @ self.noise_variance,
        )  # fmt: skip

    def plus(self, other: "Combinations") -> "Combinations":
        pairs = zip(self.of_levels, other.of_levels, strict=True)
        return Combinations(
            tuple(ours + theirs for ours, theirs in pairs), self.design + other.design,
            self.offset + other.offset, self.noise_variance + other.noise_variance,
        )  # fmt: skip

    def only(self, rows: IntArray) -> "Combinations":
        return self.times(sparse.eye_array(len(self.offset), format="csr")[rows])

    def in_regions(self, constraint: Constraint) -> "Combinations":
        """The weighted means of these area means."""
        return self.times(constraint.matrix)


@dataclass(frozen=True, eq=False)
class CellMeans:
    """The cells whose probabilities or rates make up the areas', in the order of the areas.

    Attributes
    ----------
    predictor
        In a weighted fit it takes the first stage's draws, and has the second stage in it.
    size
        Each cell's units, or its exposure. None if the cells are the domains, whose probability
        or rate is then the answer.
    averaged
        For each effect that the population cannot place: the name of its variance, and what
        multiplies that in each cell.
    sampled
        If the cells are the domains and have a ``size``: the count and the exposure of their
        samples, which stay as they are while the rest is simulated.
    """

    family: Family
    predictor: Predictor
    area: IntArray
    size: Array | None
    averaged: dict[str, Array]
    sampled: tuple[Array, Array] | None = None

    @cached_property
    def unsampled_size(self) -> Array:
        """The part of each cell that is simulated."""
        assert self.size is not None
        rest = self.size if self.sampled is None else self.size - self.sampled[1]
        return np.where(rest > 1e-9 * self.size, rest, 0)

    @property
    def sampled_count(self) -> Array | float:
        return 0.0 if self.sampled is None else self.sampled[0]

    @property
    def known(self) -> Mask:
        """The areas that were counted in full."""
        if self.sampled is None:
            return np.zeros(len(self._starts), bool)
        return self.unsampled_size == 0

    @cached_property
    def _starts(self) -> IntArray:
        return np.flatnonzero(np.diff(self.area, prepend=-1))

    @cached_property
    def area_size(self) -> Array:
        return np.bincount(self.area, self.size)

    @cached_property
    def share(self) -> Array:
        """Each cell's share of its area."""
        return (1 if self.size is None else self.size) / self.area_size[self.area]

    def in_regions(self, constraint: Constraint) -> sparse.csr_array:
        """Each cell's share in each region's mean, as (regions, cells)."""
        shares = constraint.weights[self.area] * self.share
        return sparse.csr_array((shares, (constraint.region[self.area], np.arange(len(shares)))))

    def cell_means(self, posterior: Samples) -> Array:
        """The probability or rate in each cell, as (draws, cells)."""
        return self.means_at(self.predictor.at(posterior), posterior)

    def means_at(self, predictor: Array, parameters: Samples) -> Array:
        """The same, given the cells' ``predictor`` in each draw of the parameters."""
        if not self.averaged:
            return self.family.mean(predictor)
        variance = sum(parameters[name][:, None] * each for name, each in self.averaged.items())
        return self.family.averaged_mean(predictor, np.asarray(variance))

    def slopes_at(self, predictor: Array, parameters: Samples, means: Array) -> Array:
        """The derivative of `means_at`, which gave ``means``."""
        if not self.averaged:
            return self.family.variance(means)
        return (self.means_at(predictor + _DIFFERENCE, parameters) - means) / _DIFFERENCE

    def by_area(self, values: Array) -> Array:
        """Sum (draws, cells) to (draws, areas)."""
        return np.add.reduceat(values, self._starts, axis=1)

    def simulate(self, posterior: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each area's share or rate among its actual units, with its expectation and its sd."""
        family, means, rest = self.family, self.cell_means(posterior), self.unsampled_size
        total = self.sampled_count + family.draw_totals(means, rest, self._starts, rng)
        expected = self.sampled_count + self.by_area(means * rest)
        sd, size = np.sqrt(self.by_area(family.variance(means) * rest)), self.area_size
        return np.minimum(total / size, family.bounds[1]), expected / size, sd / size
