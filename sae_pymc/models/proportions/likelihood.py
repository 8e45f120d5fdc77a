"""The count models' likelihoods, with the areas' shares integrated out."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from sae_pymc._types import Array, Samples
from sae_pymc.models.proportions.posterior import (
    LARGEST,
    SMALLEST,
    log_gamma_draws,
    log_rising,
    with_complement,
)
from sae_pymc.numerics.likelihood import Likelihood

_MOST_TERMS = 40


def normal_scores(successes: Array, trials: Array, alpha: Array, beta: Array) -> Array:
    """Φ⁻¹ of each count's mid-p value under BetaBinomial(trials, alpha, beta), as (draws, areas).

    Counts near 0 or ``trials`` are summed exactly, since a rare trait is far from normal. The
    others use the beta distribution with the same mean and variance.
    """
    flipped = successes > trials / 2
    count = np.where(flipped, trials - successes, successes)
    alpha, beta = alpha.reshape(len(alpha), -1), beta.reshape(len(beta), -1)
    a, b = np.where(flipped, beta, alpha), np.where(flipped, alpha, beta)
    few = count <= _MOST_TERMS
    below = np.empty(a.shape)
    below[:, few] = _summed(count[few], np.maximum(trials[few], 1), a[:, few], b[:, few])
    below[:, ~few] = _matched(count[~few], trials[~few], a[:, ~few], b[:, ~few])
    return np.where(flipped, -1, 1) * special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))


def _summed(count: Array, trials: Array, a: Array, b: Array) -> Array:
    """P(Y < count) + P(Y = count) / 2, interpolated between whole counts."""
    term = np.exp(special.betaln(a + b, trials) - special.betaln(b, trials))
    below = term * np.minimum(count + 0.5, 1)
    for j in range(1, _MOST_TERMS + 1):
        at = count + 0.5 > j
        if not at.any():
            break
        left = trials[at] - j
        term[:, at] *= (left + 1) * (a[:, at] + j - 1) / (j * (b[:, at] + left))
        below[:, at] += term[:, at] * np.minimum(count[at] + 0.5 - j, 1)
    return below


def _matched(count: Array, trials: Array, a: Array, b: Array) -> Array:
    size = (trials - 1) * (a + b) / (trials + a + b)
    return special.betainc(size * a / (a + b), size * b / (a + b), count / trials)


def log_probability(counts: Array, shapes: Array) -> Array:
    """The Dirichlet-multinomial log probability of counts, which may be fractional."""
    trials = counts.sum(axis=-1)
    orders = special.gammaln(trials + 1) - special.gammaln(counts + 1).sum(axis=-1)
    return orders + log_rising(shapes, counts).sum(-1) - log_rising(shapes.sum(-1), trials)


def draw_shares(shapes: Array, rng: np.random.Generator) -> Array:
    """Dirichlet draws over the last axis, from log gammas, which tiny shapes do not underflow."""
    return special.softmax(log_gamma_draws(shapes, rng), axis=-1)


def draw_counts(trials: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Multinomial counts. Fractional trials are rounded, and the counts scaled back to them."""
    whole = np.maximum(np.rint(trials), 1)
    drawn = rng.multinomial(whole.astype(np.int64), shares / shares.sum(-1, keepdims=True))
    return drawn * (trials / whole)[:, None]


@dataclass(frozen=True, eq=False)
class DirichletLikelihood(Likelihood):
    """Counts whose shares are Dirichlet. ``observed`` has all categories, or the first of two."""

    @property
    @abstractmethod
    def counts(self) -> Array:
        """As (sampled areas, categories)."""

    @abstractmethod
    def shapes(self, posterior: Samples, rows: slice) -> Array:
        """Of an area's shares without its counts; they broadcast to (draws, rows, categories)."""

    def as_observed(self, values: Array) -> Array:
        return values if self.observed.ndim > 1 else values[..., 0]

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        return log_probability(self.counts[rows], self.shapes(posterior, rows))

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        counts, shapes = self.counts[rows], self.shapes(posterior, rows)
        scores = [
            normal_scores(
                counts[:, k], counts.sum(axis=1), shapes[..., k], np.delete(shapes, k, 2).sum(2)
            )
            for k in range(self.observed[0].size)
        ]
        return self.as_observed(np.stack(scores, axis=-1))

    def has_counts(self) -> bool:
        return True

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        shapes = self.shapes(posterior, slice(None))
        shares = draw_shares(np.broadcast_to(shapes, (len(shapes), *self.counts.shape)), rng)
        return self.as_observed(draw_counts(self.counts.sum(axis=1), shares, rng))

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        shares = posterior["area_mean"][:, self.area]
        shares = shares if self.observed.ndim > 1 else with_complement(shares)
        return self.as_observed(draw_counts(self.counts.sum(axis=1), shares, rng))


@dataclass(frozen=True, eq=False)
class BetaBinomialLikelihood(DirichletLikelihood):
    """Each sampled area's successes, given μ and τ."""

    kind: ClassVar[str] = "beta_binomial"
    independent_areas = True

    trials: Array

    @property
    def counts(self) -> Array:
        return np.stack([self.observed, self.trials - self.observed], axis=-1)

    def shapes(self, posterior: Samples, rows: slice) -> Array:
        mean = np.clip(posterior["mean_proportion"], SMALLEST, LARGEST)
        return (with_complement(mean) * posterior["concentration"][:, None])[:, None]


@dataclass(frozen=True, eq=False)
class DirichletMultinomialLikelihood(DirichletLikelihood):
    """Each sampled area's counts, as (areas, categories), given μ and τ."""

    kind: ClassVar[str] = "dirichlet_multinomial"
    independent_areas = True

    @property
    def counts(self) -> Array:
        return self.observed

    def shapes(self, posterior: Samples, rows: slice) -> Array:
        return (posterior["mean_proportion"] * posterior["concentration"][:, None])[:, None]
