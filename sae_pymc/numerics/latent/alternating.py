"""Chains for a `GaussianField` with more parameters than one proposal can move.

A sweep moves the few common parameters by independence Metropolis, with the effects integrated
out; draws the effects and the coefficients together; and then moves the many local parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sae_pymc._runtime.threads import map_threads
from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.laplace.proposal import SkewedProposal
from sae_pymc.numerics.latent.parameters import with_columns
from sae_pymc.numerics.run import Run, unreported
from sae_pymc.numerics.samplers.density import LogDensity, guarded
from sae_pymc.numerics.samplers.independence_metropolis import climb
from sae_pymc.numerics.samplers.thinning import thinning_for
from sae_pymc.numerics.sparse.lanes import WIDTH

CHAINS = WIDTH  # the sparse kernels handle this many for the price of one
_FIRST_SWEEPS, _STAGES, _TRIAL = 6, (20, 30, 50), 60
_MOST_IN_ONE_SET = 1000
_MOVES_IN_SWEEP, _MOST_PROPOSALS = 2.0, 24
_COSTLY_STAGES, _MOVES_IN_COSTLY_SWEEP = (10, 15, 25), 0.6


def independence_steps(
    log_density: LogDensity,
    proposal: SkewedProposal,
    held: Array,
    count: int,
    block: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """``count`` Metropolis steps from each chain's point, and their rate of acceptance.

    The proposals are evaluated a ``block`` at a time, and belong to the chains in turn.
    """
    proposed, scores = proposal.draw(count * CHAINS, rng)
    current, points = held.copy(), np.vstack([held, proposed])
    of_proposal = proposal.log_density(np.vstack([proposal.scores(held), scores]))
    density = [guarded(log_density)(points[at : at + block]) for at in range(0, len(points), block)]
    own_ratio, *ratios = (np.concatenate(density) - of_proposal).reshape(-1, CHAINS)
    moves = 0
    for ratio, own in zip(ratios, proposed.reshape(count, CHAINS, -1), strict=True):
        accepted = ratio + rng.standard_exponential(CHAINS) > own_ratio
        current[accepted], own_ratio[accepted] = own[accepted], ratio[accepted]
        moves += accepted.sum()
    return current, moves / len(proposed)


class AlternatingChains(ABC):
    """`CHAINS` chains that move in step. Metropolis moves the ``proposed`` columns of a point."""

    is_thinned = False
    """Whether a trial run decides how many sweeps make a draw. Otherwise one does."""

    def __init__(
        self, model: GaussianField, start: Array, proposed: IntArray, rng: np.random.Generator
    ) -> None:
        self.model, self.rng, self._proposed = model, rng, proposed
        self.points = np.tile(start, (CHAINS, 1))
        is_dense = model.field.horseshoe is not None and model.is_costly
        self._moves = _MOVES_IN_COSTLY_SWEEP if is_dense else _MOVES_IN_SWEEP
        self._stages = _COSTLY_STAGES if is_dense else _STAGES
        self._proposals = 1 if is_dense else 2 * len(proposed)
        if self.is_thinned and model.is_costly:
            self._proposals = len(proposed)

    @abstractmethod
    def log_density(self, points: Array) -> Array:
        """Given whatever else the chains hold, of each chain in turn."""

    @abstractmethod
    def draw_the_rest(self) -> dict[str, Array]:
        """Draw the effects and the coefficients, and move the local parameters.

        Returns a draw of every variable from each chain.
        """

    def unite(self) -> None:
        """Put all chains where the first one is."""
        self.points[:] = self.points[0]

    def tune(self, draws: list[dict[str, Array]]) -> None:  # noqa: B027
        """Adapt `draw_the_rest` to a stage of the warm-up."""

    def watched(self) -> Array:
        """The quantities by which the chains are thinned, as (chains, quantities)."""
        return self.points[:, self._proposed]

    def _sweeps(self, proposal: SkewedProposal, count: int) -> dict[str, Array]:
        """A costly move of the common parameters is made once, since the local ones are slower."""
        for index in range(count):
            if not (index and self.model.is_costly):
                self._move(proposal)
            drawn = self.draw_the_rest()
        return drawn

    def _thinning(self, proposal: SkewedProposal) -> int:
        traces = []
        for _ in range(_TRIAL):
            self._sweeps(proposal, 1)
            traces.append(self.watched())
        return thinning_for(np.array(traces))

    def _density(self, proposed: Array) -> Array:
        return self.log_density(with_columns(self.points, self._proposed, proposed))

    def _move(self, proposal: SkewedProposal) -> float:
        """Several Metropolis steps, with their proposals evaluated at once. Returns their rate."""
        step, held = max(CHAINS, self.model.system.points_per_block), self.points[:, self._proposed]
        self.points[:, self._proposed], rate = independence_steps(
            self._density, proposal, held, self._proposals, step, self.rng
        )
        return rate

    def _warm_up(self) -> SkewedProposal:
        for _ in range(2):
            for _ in range(_FIRST_SWEEPS):
                self.draw_the_rest()
            self.unite()  # a climb needs one density
            mode, covariance = climb(self._density, self.points[0, self._proposed], self.rng)
            self.points[:, self._proposed] = mode
        proposal = SkewedProposal.normal(mode, 1.5 * covariance)
        for length in self._stages:
            visited, draws, acceptance = [], [], 0.0
            for _ in range(length):
                acceptance += self._move(proposal) / length
                draws.append(self.draw_the_rest())
                visited.append(self.points[:, self._proposed])
            proposal = proposal.refitted(np.concatenate(visited[length // 5 :]))
            self.tune(draws)
        self._proposals = int(np.ceil(self._moves / max(acceptance, self._moves / _MOST_PROPOSALS)))
        return proposal

    def draw(self, run: Run) -> dict[str, Array]:
        """``run.total`` draws, with the chains laid end to end."""
        proposal, length = self._warm_up(), -(-run.total // CHAINS)
        kept: dict[str, Array] = {}
        thinning = self._thinning(proposal) if self.is_thinned else 1
        for index in range(length):
            for name, values in self._sweeps(proposal, thinning).items():
                if not index:
                    kept[name] = np.empty((CHAINS, length, *values.shape[1:]))
                kept[name][:, index] = values
            run.report(index / length)
        return {name: x.reshape(-1, *x.shape[2:])[: run.total] for name, x in kept.items()}


def in_sets(
    chains: Callable[[np.random.Generator], AlternatingChains], model: GaussianField, run: Run
) -> dict[str, Array]:
    """The draws of ``chains``. Where a sweep is slow, two sets of them share the work."""
    sets = 2 if model.is_costly and run.total > _MOST_IN_ONE_SET else 1
    share = CHAINS * -(-run.total // (CHAINS * sets))
    streams = run.rng.spawn(sets)

    def one_set(index: int) -> dict[str, Array]:
        own = Run(share, 1, streams[index], unreported if index else run.report)
        return chains(streams[index]).draw(own)

    parts = map_threads(one_set, sets)
    return {
        name: np.concatenate([x.pop(name) for x in parts])[: run.total] for name in list(parts[0])
    }
