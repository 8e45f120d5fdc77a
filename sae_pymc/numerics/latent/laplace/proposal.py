"""Proposals for the few parameters θ, shaped after the draws so far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sae_pymc._types import Array

_FREEDOM = 7.0
_KNOTS = np.array([-1.9, -1.0, 0.0, 1.0, 1.9])
_FAR = 1e6
_ALL_KNOTS = np.array([-_FAR, *_KNOTS, _FAR])
_OLD_SHARE = 0.1  # keeps a proposal from collapsing on chains that have hardly moved


@dataclass(frozen=True, eq=False)
class SkewedProposal:
    """A t distribution, bent along each axis to follow the skew of a log variance or a logit.

    ``quantiles`` is (parameters, knots): where the standard scores `_KNOTS` lie. Between and
    beyond them the bending is linear. ``correlation`` is that of the scores.
    """

    quantiles: Array
    correlation: Array

    @classmethod
    def normal(cls, mean: Array, covariance: Array) -> "SkewedProposal":
        sd = np.sqrt(np.diag(covariance))
        return cls(mean[:, None] + sd[:, None] * _KNOTS, covariance / np.outer(sd, sd))

    def refitted(self, points: Array) -> "SkewedProposal":
        """Shaped after ``points``, which are (draws, parameters)."""
        found = np.quantile(points, special.ndtr(_KNOTS), axis=0).T
        median = len(_KNOTS) // 2
        old = self.quantiles + (found - self.quantiles)[:, [median]]
        bent = SkewedProposal((1 - _OLD_SHARE) * found + _OLD_SHARE * old, self.correlation)
        scores = bent.scores(points)
        products = scores.T @ scores / len(scores) + _OLD_SHARE * self.correlation
        sd = np.sqrt(np.diag(products))
        return SkewedProposal(bent.quantiles, products / np.outer(sd, sd))

    @cached_property
    def _slopes(self) -> Array:
        slopes = np.diff(self.quantiles) / np.diff(_KNOTS)
        return np.column_stack([slopes[:, 0], slopes, slopes[:, -1]])

    @cached_property
    def _positions(self) -> Array:
        below = self.quantiles[:, 0] - self._slopes[:, 0] * (_FAR + _KNOTS[0])
        above = self.quantiles[:, -1] + self._slopes[:, -1] * (_FAR - _KNOTS[-1])
        return np.column_stack([below, self.quantiles, above])

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.correlation)

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self._root)

    def scores(self, points: Array) -> Array:
        pairs = zip(points.T, self._positions, strict=True)
        return np.column_stack([np.interp(x, at, _ALL_KNOTS) for x, at in pairs])

    def _points(self, scores: Array) -> Array:
        pairs = zip(scores.T, self._positions, strict=True)
        return np.column_stack([np.interp(x, _ALL_KNOTS, at) for x, at in pairs])

    def log_density(self, scores: Array) -> Array:
        """That of the points which have these scores, up to a constant."""
        size, squares = scores.shape[1], np.sum((scores @ self._inverse_root.T) ** 2, axis=1)
        slopes = self._slopes[np.arange(size), np.searchsorted(_KNOTS, scores)]
        return -(_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM) - np.log(slopes).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent points, and their scores."""
        white = rng.standard_normal((count, len(self.quantiles)))
        scores = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1))) * white @ self._root.T
        return self._points(scores), scores

    def step(self, scores: Array, angle: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points near those with ``scores``, and their own scores. A small ``angle`` stays near.

        This is a Crank-Nicolson step at a drawn scale. It is reversible for the bent t, so its
        Metropolis-Hastings ratio is that of `draw`.
        """
        white = scores @ self._inverse_root.T
        freedom = _FREEDOM + white.shape[1]
        variance = (_FREEDOM + np.sum(white**2, axis=1)) / rng.chisquare(freedom, len(white))
        noise = np.sqrt(variance)[:, None] * rng.standard_normal(white.shape)
        moved = (np.cos(angle) * white + np.sin(angle) * noise) @ self._root.T
        return self._points(moved), moved
