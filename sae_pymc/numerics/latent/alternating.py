"""Chains for a `GaussianField` with more parameters than one proposal can move.

A sweep moves the few common parameters by independence Metropolis, with the effects integrated
out; draws the effects and the coefficients together; and then moves the many local parameters.
"""

from abc import ABC, abstractmethod

import numpy as np

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.laplace.proposal import SkewedProposal
from sae_pymc.numerics.latent.parameters import with_columns
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.samplers.density import guarded
from sae_pymc.numerics.samplers.independence_metropolis import climb
from sae_pymc.numerics.sparse.lanes import WIDTH

CHAINS = WIDTH  # the sparse kernels handle this many for the price of one
_FIRST_SWEEPS, _STAGES = 6, (20, 30, 50)
_MOVES_IN_SWEEP, _MOST_PROPOSALS = 2.0, 24
_COSTLY_STAGES, _MOVES_IN_COSTLY_SWEEP = (10, 15, 25), 0.6


class AlternatingChains(ABC):
    """`CHAINS` chains that move in step. Metropolis moves the ``proposed`` columns of a point."""

    def __init__(
        self, model: GaussianField, start: Array, proposed: IntArray, rng: np.random.Generator
    ) -> None:
        self.model, self.rng, self._proposed = model, rng, proposed
        self.points = np.tile(start, (CHAINS, 1))
        is_dense = model.field.horseshoe is not None and model.is_costly
        self._moves = _MOVES_IN_COSTLY_SWEEP if is_dense else _MOVES_IN_SWEEP
        self._stages = _COSTLY_STAGES if is_dense else _STAGES
        self._proposals = 1 if is_dense else 2 * len(proposed)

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

    def _density(self, proposed: Array) -> Array:
        return self.log_density(with_columns(self.points, self._proposed, proposed))

    def _move(self, proposal: SkewedProposal) -> float:
        """Several Metropolis steps, with their proposals evaluated at once. Returns their rate."""
        proposed, scores = proposal.draw(self._proposals * CHAINS, self.rng)
        current = self.points[:, self._proposed]
        points = np.vstack([current, proposed])
        of_proposal = proposal.log_density(np.vstack([proposal.scores(current), scores]))
        step = max(CHAINS, self.model.system.points_per_block)
        density = [
            guarded(self._density)(points[at : at + step]) for at in range(0, len(points), step)
        ]
        held, *ratios = (np.concatenate(density) - of_proposal).reshape(-1, CHAINS)
        moves = 0
        for ratio, own in zip(ratios, proposed.reshape(len(ratios), CHAINS, -1), strict=True):
            accepted = ratio + self.rng.standard_exponential(CHAINS) > held
            current[accepted], held[accepted] = own[accepted], ratio[accepted]
            moves += accepted.sum()
        self.points[:, self._proposed] = current
        return moves / len(proposed)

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
        for index in range(length):
            self._move(proposal)
            for name, values in self.draw_the_rest().items():
                if not index:
                    kept[name] = np.empty((CHAINS, length, *values.shape[1:]))
                kept[name][:, index] = values
            run.report(index / length)
        return {name: x.reshape(-1, *x.shape[2:])[: run.total] for name, x in kept.items()}
