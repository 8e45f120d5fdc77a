"""The likelihood of some counts as a function of their predictors."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.latent.families import Family

Withheld: TypeAlias = tuple[int, int] | None
"""The least and the greatest value of a count that is missing."""


@dataclass(frozen=True, eq=False)
class Counts:
    """``count`` and ``exposure`` are each multiplied by any power that the row's likelihood has.

    Methods take the predictor with the rows on its last axis.
    """

    family: Family
    count: Array
    exposure: Array

    def __getitem__(self, rows: IntArray | slice) -> "Counts":
        return Counts(self.family, self.count[rows], self.exposure[rows])

    def log_likelihood(self, predictor: Array) -> Array:
        """Without `Family.log_constant`."""
        return self.count * predictor - self.exposure * self.family.cumulant(predictor)

    def slope(self, predictor: Array) -> Array:
        """The derivative of `log_likelihood`."""
        return self.count - self.exposure * self.family.mean(predictor)

    def derivatives(self, predictor: Array) -> tuple[Array, Array]:
        """The slope, and minus the second derivative."""
        mean = self.family.mean(predictor)
        return self.count - self.exposure * mean, self.exposure * self.family.variance(mean)


@dataclass(frozen=True, eq=False)
class CensoredCounts(Counts):
    """Counts of which those in ``rows`` are only known to be one of the ``possible`` values.

    For those, ``count`` is a guess from which searches start, and `log_likelihood` is the whole log
    probability. It is still concave, since both families' distributions are log-concave.
    """

    rows: IntArray
    possible: Array

    @cached_property
    def log_constants(self) -> Array:
        """`Family.log_constant` as (possible, rows). It is -∞ where a count exceeds the trials."""
        counts, exposure = self.possible[:, None], self.exposure[self.rows]
        most = exposure * self.family.bounds[1]
        constants = self.family.log_constant(np.minimum(counts, most), exposure)
        return np.where(counts <= most, constants, -np.inf)

    def _sums(self, predictor: Array, powers: int) -> tuple[Array, Array]:
        """Σ kʲ exp(constant + kη - top) over the possible counts k, for the first j; and top."""
        own, pairs = (
            predictor[..., self.rows],
            [*zip(self.possible, self.log_constants, strict=True)],
        )
        top = reduce(np.maximum, (constant + count * own for count, constant in pairs))
        sums = np.zeros((powers, *own.shape))
        for count, constant in pairs:
            term = np.exp(constant + count * own - top)
            for power in range(powers):
                sums[power] += count**power * term
        return sums, top

    def __getitem__(self, rows: IntArray | slice) -> "CensoredCounts":
        is_censored = np.zeros(len(self.count), bool)
        is_censored[self.rows] = True
        own = self.count[rows], self.exposure[rows], np.flatnonzero(is_censored[rows])
        return CensoredCounts(self.family, *own, self.possible)

    def log_likelihood(self, predictor: Array) -> Array:
        (total,), top = self._sums(predictor, 1)
        counted = self.count * predictor
        counted[..., self.rows] = top + np.log(total)
        return counted - self.exposure * self.family.cumulant(predictor)

    def slope(self, predictor: Array) -> Array:
        return self.derivatives(predictor)[0]

    def derivatives(self, predictor: Array) -> tuple[Array, Array]:
        """A censored count acts by its expectation, and its variance is information lost."""
        slope, curvature = super().derivatives(predictor)
        total, first, second = self._sums(predictor, 3)[0]
        slope[..., self.rows] += first / total - self.count[self.rows]
        lost = second / total - (first / total) ** 2
        curvature[..., self.rows] = np.maximum(curvature[..., self.rows] - lost, 0)
        return slope, curvature


def counts_of(family: Family, count: Array, exposure: Array, withheld: Withheld) -> Counts:
    """A ``count`` that is NaN lies in the range ``withheld``."""
    if withheld is None or not (missing := np.isnan(count)).any():
        return Counts(family, count, exposure)
    low, high = withheld
    middle = (low + np.minimum(high, exposure * family.bounds[1])) / 2
    guess, possible = np.where(missing, middle, count), np.arange(low, high + 1.0)
    return CensoredCounts(family, guess, exposure, np.flatnonzero(missing), possible)
