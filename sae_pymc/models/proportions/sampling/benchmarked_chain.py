"""The count models under a constraint on the weighted mean of the areas' shares.

The target is equation 9 of Nandram and Sayit (2011): the unrestricted posterior times the prior
density of θ = Σ w_i π_i, or conditioned on θ where that is fixed. It is not renormalised for each
μ and τ, so the figure informs them too.

The paper's sampler moves one area at a time and τ given all areas, and slows down as areas are
added. This one redraws a whole region at once (`benchmarked_kernels`), and areas follow each
move of μ and τ, so its mixing is close to that of the collapsed posterior at any size.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import map_blocks, map_threads
from sae_pymc._types import Array, IntArray
from sae_pymc.models.proportions.figures import all_shares, prior_shapes, support
from sae_pymc.models.proportions.posterior import DirichletPosterior
from sae_pymc.models.proportions.sampling.benchmarked_kernels import (
    EXACT,
    NOISE,
    REWEIGHTED,
    UNCERTAIN,
    Regions,
    advance,
)
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.run import Draws, Run
from sae_pymc.numerics.samplers.density import LogDensity, guarded, in_blocks
from sae_pymc.numerics.samplers.independence_metropolis import defended, fit_proposal
from sae_pymc.numerics.samplers.quadrature import locate
from sae_pymc.numerics.samplers.t_mixture import Proposal, equal_shares

_WARM_UP = 50  # sweeps of each chain in a round
_MOST_ROUNDS = 8  # of warm-up, which ends earlier once the chains move freely
_MOST_THINNING = 12
_LONGEST_AUTOCORRELATION = 4.0  # in kept draws: 4,000 are then worth 1,000
_MOST_CELLS = 1e8  # shares drawn in a repeated run: about half a minute
_CELLS_PER_CALL = 2_000_000  # between reports of progress, and chances to interrupt


@dataclass(eq=False)
class _Chain:
    point: Array
    noise: Array
    rng: np.random.Generator
    started: bool = False
    failures: int = 0


@dataclass(frozen=True, eq=False)
class ConstrainedCounts:
    """The posterior ``free`` under ``constraint``."""

    free: DirichletPosterior
    constraint: Constraint

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self.constraint.region, kind="stable")

    @cached_property
    def regions(self) -> Regions:
        constraint, order, prior = self.constraint, self._order, prior_shapes(self.constraint)
        exact = np.isinf(prior[:, 0])
        # Without a case or a prior to hold it up, θ can underflow and is no target to project on.
        unsupported = support(constraint, self.free.counts).min(axis=1) < 1.1
        return Regions(
            counts=np.ascontiguousarray(self.free.counts[order], dtype=float),
            trials=self.free.trials[order].astype(float),
            weights=constraint.weights[order].astype(float),
            starts=np.searchsorted(constraint.region[order], np.arange(constraint.count + 1)),
            kind=np.select([exact, unsupported], [EXACT, REWEIGHTED], UNCERTAIN).astype(np.intp),
            target=np.ascontiguousarray(
                np.where(exact[:, None], all_shares(constraint.figure), prior)
            ),
        )

    def approximate_log_density(self, points: Array) -> Array:
        """The collapsed density if each θ were Dirichlet given μ and τ. It guides proposals."""
        data, concentration = self.regions, np.exp(points[:, -1:])
        prior = self.free.shapes(points)[:, None]

        def summed(values: Array) -> Array:
            return np.add.reduceat(values, data.starts[:-1], axis=1)

        # Sums over categories are expanded, so that no array has areas × categories per point.
        total = data.trials + concentration
        speed = data.weights / total
        mean = np.stack([summed(speed * column) for column in data.counts.T], axis=-1)
        mean += summed(speed)[..., None] * prior
        crossed = (data.trials**2 - np.sum(data.counts**2, axis=1)) + 2 * (
            (concentration - prior[:, 0]) @ data.counts.T
        )
        crossed += np.sum(prior * (concentration[..., None] - prior), axis=-1)
        size = np.sum(mean * (1 - mean), axis=-1) / summed(speed**2 * crossed / (total + 1))
        shapes = mean * np.clip(size - 1, 1e-12, 1e10)[..., None]
        exact = data.kind == EXACT
        evidence = np.sum((shapes[:, exact] - 1) * np.log(data.target[exact]), axis=(1, 2))
        updated = np.maximum(shapes + data.target - 1, np.minimum(shapes, 0.1))
        evidence += _log_beta(updated[:, ~exact]).sum(axis=1) - _log_beta(shapes).sum(axis=1)
        return self.free.log_density(points) + evidence

    def _blockwise(self, log_density: LogDensity) -> LogDensity:
        return guarded(in_blocks(log_density, self.free.width))

    def _log_offset(self, points: Array) -> Array:
        """The free posterior's log density, plus the normalising constant of the noise."""
        value = self.free.log_density(points)
        for shape, (counts, areas) in zip(
            self.free.shapes(points).T, self.free.tallies, strict=True
        ):
            d = shape[:, None] + counts + 2 / 3
            direct = (d - 1 / 6) * np.log(d) - d - special.gammaln(d + 1 / 3)
            value += np.where(d < 1e4, direct + np.log(2 * np.pi) / 2, 1 / (36 * d)) @ areas
        # Beyond this, areas are alike to within the rounding of their weights.
        largest = max(1e10, 1e4 * self.free.trials.max())
        return np.where(points[:, -1] < np.log(largest), value, -np.inf)

    def _pilot(self, run: Run) -> tuple[Proposal, Array]:
        """A proposal shaped after the approximate posterior, and each chain's first point."""
        density = self._blockwise(self.approximate_log_density)
        start = self.free.start
        proposal = _quick_proposal(density, start, run.rng) if len(start) == 2 else None
        proposal = proposal or fit_proposal(density, start, run)
        points = proposal.draw(50 * run.chains, run.rng)
        # The largest of these are an importance sample without replacement.
        keys = density(points) - proposal.log_density(points) + run.rng.gumbel(size=len(points))
        return proposal, points[np.argsort(keys)[-run.chains :]]

    def _advance(
        self, chains: list[_Chain], proposal: Proposal, renew: Array, thinning: int, kept: Array
    ) -> tuple[Array, Array]:
        """Fill ``kept`` (chains, draws, areas, categories).

        Returns the points as (chains, draws, k), and each region's rate of accepted renewals.
        """
        draws = kept.shape[1]
        offered = np.stack(
            [np.vstack([c.point, proposal.draw(draws * thinning, c.rng)]) for c in chains]
        )
        flat = offered.reshape(-1, offered.shape[-1])
        offsets = self._blockwise(self._log_offset)(flat) - proposal.log_density(flat)
        with np.errstate(all="ignore"):
            shapes = self.free.shapes(flat).reshape(offered.shape)
        offsets = np.where(shapes.min(axis=-1) > 1e-100, offsets.reshape(len(chains), -1), -np.inf)
        held = np.empty((len(chains), draws), dtype=np.intp)
        accepted = np.zeros((len(chains), len(renew)))

        def one(index: int) -> None:
            chain = chains[index]
            chain.failures += advance(
                self.regions, shapes[index], offsets[index], chain.noise, renew, chain.rng,
                self._order, kept[index], held[index], accepted[index], chain.started,
            )  # fmt: skip
            chain.point, chain.started = offered[index, held[index, -1]], True

        map_threads(one, len(chains))
        points = np.take_along_axis(offered, held[..., None], axis=1)
        return points, accepted.mean(axis=0) / (draws * thinning)

    def _warm_up(self, run: Run) -> tuple[list[_Chain], Proposal, Array, int]:
        """Start the chains, and settle the proposal, the renewed shares and the thinning."""
        fitted, first = self._pilot(run)
        areas, categories = self.free.counts.shape
        chains = [
            _Chain(point, np.zeros((areas + self.constraint.count, categories), NOISE), rng)
            for point, rng in zip(first, run.rng.spawn(run.chains), strict=True)
        ]
        renew, sizes = np.ones(self.constraint.count), np.diff(self.regions.starts)
        sweeps = max(_WARM_UP, 4 * _WARM_UP // run.chains)
        scratch = np.empty((run.chains, sweeps, areas, 1))
        proposal, visited = fitted, []
        for _ in range(_MOST_ROUNDS):
            points, accepted = self._advance(chains, proposal, renew, 1, scratch)
            moved = np.mean(np.diff(points[..., 0]) != 0)
            if moved > 0.5 and accepted.min() > 0.3:
                break
            renew = np.maximum(renew * np.clip(accepted / 0.25, 0.3, 1), np.minimum(3 / sizes, 1))
            # The approximation may be off: learn from the later half of the chains' own history.
            visited.append(points.reshape(-1, points.shape[-1]))
            recent = np.vstack(visited[len(visited) // 2 :])
            learned = fitted.refitted(recent, np.full(len(recent), 1 / len(recent)))
            proposal = learned.widened(1.1, 7.0).joined(fitted, 0.3)
        rate = min(moved, np.min(accepted * renew))
        return chains, proposal, renew, int(min(np.ceil(0.5 / max(rate, 0.01)), _MOST_THINNING))

    def gibbs(self, run: Run) -> Draws:
        """Metropolis-within-Gibbs draws, each of which meets the constraint."""
        chains, proposal, renew, thinning = self._warm_up(run)
        areas, categories = self.free.counts.shape
        reported = self.free.reported(self.free.counts).shape
        shares = np.empty((run.chains, run.draws, areas, int(np.prod(reported[1:]))))
        points = np.empty((run.chains, run.draws, categories))
        cells, sweeps = self.free.counts.size, 0
        most = int(np.clip(_MOST_CELLS / (cells * run.total), thinning, _MOST_THINNING**2))
        while True:
            stretch = max(50, _CELLS_PER_CALL // (cells * thinning * run.chains))
            for first in range(0, run.draws, stretch):
                run.report(0.1 + 0.9 * first / run.draws)
                at = slice(first, first + stretch)
                points[:, at], _ = self._advance(chains, proposal, renew, thinning, shares[:, at])
            sweeps += run.total * thinning
            # An area can stick although the chain moves. The run then counts as warm-up.
            slowest = max(
                _autocorrelation_time(points),
                _autocorrelation_time(shares.reshape(run.chains, run.draws, -1)),
            )
            if slowest < _LONGEST_AUTOCORRELATION or 2 * thinning > most:
                break
            thinning = min(thinning * int(slowest), most)
        area_mean = shares.reshape(run.total, *reported)
        # An area that is its whole region would otherwise vary by the solver's tolerance.
        region = self.constraint.region
        alone = (self.constraint.weights == 1) & (self.regions.kind == EXACT)[region]
        area_mean[:, alone] = self.constraint.figure[region[alone]]
        variables = self.free.parameters(points.reshape(run.total, -1)) | {"area_mean": area_mean}
        projections = 2 * sweeps * self.constraint.count
        trouble = (
            "Some draws could not be moved to the benchmark, so the result may be biased. The "
            "counts say too little about a category: merge it with another, or use larger regions."
        )
        failed = sum(chain.failures for chain in chains) > 0.01 * projections
        return Draws(variables, warnings=[trouble] if failed else [])


def _log_beta(shapes: Array) -> Array:
    return special.gammaln(shapes).sum(axis=-1) - special.gammaln(shapes.sum(axis=-1))


def _quick_proposal(density: LogDensity, start: Array, rng: np.random.Generator) -> Proposal | None:
    """Three t components along log τ, in which the posterior is skewed; None if they fit badly.

    With a dozen areas, `fit_proposal` would take longer than all the draws.
    """
    mode, scale, _ = locate(density, start)
    centres = mode + np.outer([-1, 1, 3], [0, scale[1]])
    fitted = equal_shares(centres, np.tile(np.diag(scale**2), (3, 1, 1)), 7.0)
    for _ in range(2):
        proposal = fitted.joined(fitted.widened(2.5, 3.0), 0.2)
        points = proposal.draw(800, rng)
        weights = special.softmax(density(points) - proposal.log_density(points))
        if not np.sum(weights**2) < 0.02:
            return None
        fitted = fitted.refitted(points, weights, 4)
    return defended(fitted) if weights.max() < 12 / len(points) else None


def _autocorrelation_time(chains: Array, batch: int = 10) -> float:
    """The longest autocorrelation time in (chains, draws, k), up to ``batch``, by batch means."""
    count, draws, width = chains.shape
    if count * (draws // batch) < 40:
        return 1.0

    def longest(at: slice) -> float:
        values = chains[:, : draws // batch * batch, at].reshape(
            count * (draws // batch), batch, -1
        )
        variance = values.var(axis=(0, 1)) + (1e-9 * values[0, 0]) ** 2 + 1e-300
        return np.max(batch * values.mean(axis=1).var(axis=0) / variance)

    return max(map_blocks(longest, width, count * draws))
