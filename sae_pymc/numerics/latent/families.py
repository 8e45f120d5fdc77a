"""The binomial and Poisson distributions as functions of a linear predictor η.

A count y goes with its ``exposure`` n, which for the binomial is the number of trials. Either may
be fractional. Arguments broadcast against each other.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray

_LARGEST_EXPONENT = 300.0  # far beyond any rate, and its square is still a float
_LARGEST_POISSON_MEAN = 1e18  # NumPy draws no larger count


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, _LARGEST_EXPONENT))


class Family(ABC):
    """A distribution of counts with its canonical link.

    Attributes
    ----------
    name
        For descriptions and saved fits.
    bounds
        The range of the mean per unit of exposure.
    """

    name: ClassVar[str]
    bounds: ClassVar[tuple[float, float]]

    @abstractmethod
    def mean(self, predictor: Array) -> Array:
        """The probability, or the rate per unit of exposure."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The inverse of `mean`."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """The variance per unit of exposure, which is also the derivative of `mean`."""

    @abstractmethod
    def cumulant(self, predictor: Array) -> Array:
        """b(η) in the log likelihood yη − n b(η)."""

    @abstractmethod
    def log_constant(self, count: Array, exposure: Array) -> Array:
        """What turns the log likelihood into a log probability."""

    @abstractmethod
    def crude_predictor(self, count: Array, exposure: Array) -> Array:
        """The link of y / n, with half a case added so that it is always finite."""

    @abstractmethod
    def averaged_mean(self, predictor: Array, variance: Array) -> Array:
        """The expectation of `mean` when a N(0, variance) effect is added to the predictor."""

    @abstractmethod
    def draw(self, mean: Array, exposure: Array, rng: np.random.Generator) -> Array:
        """Counts as floats, given a ``mean`` for each draw and row, and each row's exposure."""

    @abstractmethod
    def at_most(self, count: Array, exposure: Array, predictor: Array) -> Array:
        """P(Y ≤ count), which is continuous in a count above −1."""

    @abstractmethod
    def threshold(self, count: Array, exposure: Array, probability: Array) -> Array:
        """The predictor at which `at_most` equals ``probability``."""

    def draw_totals(
        self, mean: Array, exposure: Array, starts: IntArray, rng: np.random.Generator
    ) -> Array:
        """The sums of `draw` over the rows from one of ``starts`` to the next."""
        return np.add.reduceat(self.draw(mean, exposure, rng), starts, axis=1)


class Binomial(Family):
    name = "binomial"
    bounds = (0.0, 1.0)

    def mean(self, predictor: Array) -> Array:
        return 1 / (1 + _exp(-predictor))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def cumulant(self, predictor: Array) -> Array:
        # Only the absolute error matters, and NumPy's log is much faster than its log1p.
        return np.maximum(predictor, 0) + np.log(1 + np.exp(-np.abs(predictor)))

    def log_constant(self, count: Array, exposure: Array) -> Array:
        return -np.log1p(exposure) - special.betaln(count + 1, exposure - count + 1)

    def crude_predictor(self, count: Array, exposure: Array) -> Array:
        return np.log((count + 0.5) / (exposure - count + 0.5))

    def averaged_mean(self, predictor: Array, variance: Array) -> Array:
        sd, odds_against = np.sqrt(variance), _exp(-predictor)
        total = np.zeros(np.broadcast_shapes(sd.shape, odds_against.shape))
        for node, weight in zip(*logistic_normal_nodes(float(sd.max())), strict=True):
            total += weight / (1 + odds_against * _exp(sd * node))
        return np.minimum(total, 1)

    def draw(self, mean: Array, exposure: Array, rng: np.random.Generator) -> Array:
        return next(counts_along_chain([mean], exposure, rng))

    def at_most(self, count: Array, exposure: Array, predictor: Array) -> Array:
        return special.betainc(exposure - count, count + 1, self.mean(-predictor))

    def threshold(self, count: Array, exposure: Array, probability: Array) -> Array:
        failure = special.betaincinv(exposure - count, count + 1, probability)
        success = special.betainccinv(count + 1, exposure - count, probability)
        with np.errstate(divide="ignore"):
            return np.log(success) - np.log(failure)


class Poisson(Family):
    name = "poisson"
    bounds = (0.0, np.inf)

    def mean(self, predictor: Array) -> Array:
        return _exp(predictor)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def variance(self, mean: Array) -> Array:
        return mean

    def cumulant(self, predictor: Array) -> Array:
        return _exp(predictor)

    def log_constant(self, count: Array, exposure: Array) -> Array:
        return special.xlogy(count, exposure) - special.gammaln(count + 1)

    def crude_predictor(self, count: Array, exposure: Array) -> Array:
        return np.log((count + 0.5) / exposure)

    def averaged_mean(self, predictor: Array, variance: Array) -> Array:
        return _exp(predictor + variance / 2)

    def draw(self, mean: Array, exposure: Array, rng: np.random.Generator) -> Array:
        expected = mean * exposure
        drawn = rng.poisson(np.minimum(expected, _LARGEST_POISSON_MEAN))
        return np.where(expected > _LARGEST_POISSON_MEAN, expected, drawn)

    def draw_totals(
        self, mean: Array, exposure: Array, starts: IntArray, rng: np.random.Generator
    ) -> Array:
        """A sum of Poisson counts is one."""
        return self.draw(np.add.reduceat(mean * exposure, starts, axis=1), np.ones(1), rng)

    def at_most(self, count: Array, exposure: Array, predictor: Array) -> Array:
        return special.gammaincc(count + 1, exposure * _exp(predictor))

    def threshold(self, count: Array, exposure: Array, probability: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(special.gammainccinv(count + 1, probability) / exposure)


FAMILIES: dict[str, Family] = {family.name: family for family in (Binomial(), Poisson())}


def chained(chances: Sequence[Array]) -> Array:
    """The categories' shares, on a last axis, from the chance of each among those left."""
    left = np.cumprod([np.ones_like(chances[0]), *(1 - chance for chance in chances)], axis=0)
    return np.moveaxis(left * [*chances, np.ones_like(chances[0])], 0, -1)


def counts_along_chain(
    chances: Sequence[Array], trials: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Binomial counts, each among the trials that the earlier ones have left; and then the rest.

    Each chance is (draws, rows). Fractional trials are rounded, and the counts scaled back to them.
    """
    left = whole = np.maximum(np.rint(trials), 1).astype(np.int64)
    several = np.flatnonzero(whole > 1)
    for chance in chances:
        if 2 * len(several) > len(whole):
            drawn = rng.binomial(left, chance)
        else:
            drawn = (rng.random(chance.shape) < chance) * left  # several times faster
            drawn[:, several] = rng.binomial(left[..., several], chance[:, several])
        yield drawn * (trials / whole)
        left = left - drawn
    yield left * (trials / whole)


def logistic_normal_nodes(sd: float) -> tuple[Array, Array]:
    """Standard normal nodes and weights that average a logistic curve to about six digits.

    This is the trapezoidal rule, whose spacing must shrink as the effect's ``sd`` makes the curve
    steep. For a rare trait the mass of the integrand lies ``sd`` further out.
    """
    spacing, reach = min(1.0, 1.2 / max(sd, 1e-300)), 5 + min(sd, 5)
    half = np.arange(1, int(reach / spacing) + 1) * spacing
    nodes = np.concatenate([-half[::-1], [0], half])
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
