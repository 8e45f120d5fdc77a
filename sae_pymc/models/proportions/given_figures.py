"""The count models' likelihood, given outside figures.

The density of a weighted sum of Dirichlets has no closed form, so an area's shares are integrated
out by conditional importance sampling. In each draw, the
area's own shares are joined by further candidates. For each candidate a few partner areas move
along a fixed line, so that the figure still holds. The score of the area's counts is then the
ratio of two weighted sums over the candidates, with the counts and without them. The posterior
mean of its inverse is exactly that of the left-out density, however few the candidates are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import draw_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.proportions.figures import overall_shares, prior_shapes
from sae_pymc.models.proportions.likelihood import DirichletLikelihood, draw_counts, log_probability
from sae_pymc.models.proportions.posterior import (
    SMALLEST,
    log_gamma_draws,
    log_rising,
    with_complement,
)
from sae_pymc.numerics.given_figures import GivenFigures
from sae_pymc.numerics.likelihood import some_draws

# Candidates and partners. More of either only make the importance weights steadier, and among many
# areas a few partners have room enough.
_THOROUGH, _QUICK, _MANY_AREAS = (32, 8), (8, 3), 100
_LARGEST_CONCENTRATION = 1e9
"""Stands in for infinity, where a figure gives an area's shares outright."""


@dataclass(frozen=True, eq=False)
class CountsGivenFigures(GivenFigures, DirichletLikelihood):
    """The candidates always come from the same random numbers.

    An uncertain figure's θ counts as one more area of its region, with the weight −1.
    """

    kind = "proportions_given_figures"

    @property
    def counts(self) -> Array:
        return self.unbenchmarked.counts

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        return self.prepared(posterior)["left_out_log_density"][:, rows]

    def shapes(self, posterior: Samples, rows: slice) -> Array:
        """Those of the Dirichlet with the candidates' mean and variance. They serve residuals."""
        return self.prepared(posterior)["left_out_shapes"][:, rows]

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        shares = self.prepared(posterior)["left_out_shares"]
        return self.as_observed(draw_counts(self.counts.sum(axis=1), shares, rng))

    def prepared(self, posterior: Samples) -> Samples:
        if "left_out_log_density" in posterior:
            return posterior
        candidates, partners = _QUICK if len(self.area) > _MANY_AREAS else _THOROUGH
        typical = np.median(self.unbenchmarked.shapes(posterior, slice(None)), axis=0)
        lines = self._lines(typical, partners)

        def draw(at: slice, rng: np.random.Generator) -> dict[str, Array]:
            return self._left_out(some_draws(posterior, at), lines, candidates, rng)

        count, width = len(posterior["area_mean"]), candidates * self.counts.size
        return {**posterior, **draw_blocks(draw, count, width, np.random.default_rng(0))}

    @cached_property
    def _uncertain(self) -> bool:
        return self.constraint.prior_size is not None

    def _posterior_shapes(self, prior: Array) -> Array:
        """Of every area given its counts, then of any θ. ``prior`` is (..., 1, categories)."""
        counts = np.zeros((len(self.constraint.region), self.counts.shape[1]))
        counts[self.area] = self.counts
        if not self._uncertain:
            return prior + counts
        of_figures = prior_shapes(self.constraint) + np.zeros_like(prior)
        return np.concatenate([prior + counts, of_figures], axis=-2)

    def _lines(self, typical: Array, most: int) -> tuple[IntArray, Array]:
        """Each sampled area's partners, and how far they fall when its shares rise by 1."""
        constraint, shapes = self.constraint, self._posterior_shapes(typical)
        region, weight = constraint.region, constraint.weights
        if self._uncertain:
            region = np.concatenate([region, np.arange(constraint.count)])
            weight = np.concatenate([weight, -np.ones(constraint.count)])
        # An area with a shape below 1 often lies at the edge, where it would block the whole line.
        variance = np.where(shapes.min(axis=1) >= 1, 1, 1e-12) / shapes.sum(axis=1)
        order = np.lexsort([-(weight**2) * variance, region])
        own = constraint.region[self.area, None]
        places = np.searchsorted(region[order], own) + np.arange(most + 1)
        partner = order[np.minimum(places, len(order) - 1)]
        usable = (places < len(order)) & (region[partner] == own) & (partner != self.area[:, None])
        slope = usable * weight[partner] * variance[partner]
        room = np.sum(slope * weight[partner], axis=1, keepdims=True)
        slope *= weight[self.area, None] / np.where(room > 0, room, 1)
        return partner, slope

    def _left_out(
        self,
        posterior: Samples,
        lines: tuple[IntArray, Array],
        count: int,
        rng: np.random.Generator,
    ) -> dict[str, Array]:
        """Arrays over candidates are (categories, candidates, draws, sampled areas)."""
        shares = posterior["area_mean"]
        shares = np.maximum(shares if shares.ndim > 2 else with_complement(shares), SMALLEST)
        if self._uncertain:
            shares = np.concatenate([shares, overall_shares(self.constraint, shares)], axis=1)
        prior = self.unbenchmarked.shapes(posterior, slice(None))
        shares = _categories_first(shares[None])
        own = shares.take(self.area, -1)
        candidates, log_ratio, is_own = _candidates(own, prior, self.counts, count, rng)

        # The weights without the counts: the prior over the proposal, times the partners' density.
        log_weights, rise = special.log_expit(-log_ratio), candidates - own
        exponents = _categories_first(self._posterior_shapes(prior) - 1)
        for partner, slope in zip(lines[0].T, lines[1].T, strict=True):
            if slope.any():
                factor = 1 - slope / shares.take(partner, -1) * rise
                logs = np.log(np.maximum(factor, SMALLEST))
                log_weights += np.einsum("kmda,kda->mda", logs, exponents.take(partner, -1))
                log_weights[(factor <= 0).any(axis=0)] = -np.inf
        pinned = ~lines[1].any(axis=1) & (self.constraint.weights[self.area] > 0)
        log_weights = special.log_softmax(np.where(pinned & ~is_own, -np.inf, log_weights), axis=0)

        weights = np.exp(log_weights)
        mean = np.maximum(np.sum(weights * candidates, axis=1), SMALLEST)
        variance = np.sum(weights * (candidates - mean[:, None]) ** 2, axis=1)
        relative = np.sum(variance / mean, axis=0) / (len(mean) - 1)
        relative = np.clip(relative, 1 / _LARGEST_CONCENTRATION, 0.999)
        chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)
        chosen_shares = np.take_along_axis(candidates, chosen[None, None], 1)[:, 0]
        log_density = special.logsumexp(log_weights + log_ratio, axis=0)
        return {
            "left_out_log_density": log_density + log_probability(self.counts, prior),
            "left_out_shapes": np.moveaxis(mean * (1 / relative - 1), 0, -1),
            "left_out_shares": np.moveaxis(chosen_shares, 0, -1),
        }


def _categories_first(values: Array) -> Array:
    """NumPy works several times as fast when so short an axis is not the last."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


def _candidates(
    own: Array, prior: Array, counts: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Shares, half from the prior and half from the unbenchmarked posterior, ``own`` among them.

    Also the log of each one's posterior density over its prior density, and which one is ``own``.
    ``own`` and the shares have their categories first; ``prior`` and ``counts`` have them last.
    """
    constant = log_rising(prior.sum(-1), counts.sum(-1)) - log_rising(prior, counts).sum(-1)
    place = np.arange(count)[:, None, None]
    halves = np.stack(np.broadcast_arrays(prior, prior + counts))
    gammas = log_gamma_draws(halves.repeat(count // 2, axis=0), rng)
    logs, own_logs = special.log_softmax(_categories_first(gammas), axis=0), np.log(own)
    # It takes the place of a draw from either half, with the odds that it came from that half.
    log_odds = np.einsum("kda,ak->da", own_logs[:, 0], counts) + constant
    is_own = place == np.where(rng.logistic(size=log_odds.shape) < log_odds, count - 1, 0)
    logs = np.where(is_own, own_logs, logs)
    shares = np.where(is_own, own, np.exp(logs))
    return shares, np.einsum("kmda,ak->mda", logs, counts) + constant, is_own
