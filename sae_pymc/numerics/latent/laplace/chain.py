"""The Markov chain: Hamiltonian moves of z given θ, and Metropolis moves of θ given z.

`approximation` explains the coordinates. Both moves are accepted or rejected by the true posterior,
and everything that is tuned is frozen before the first kept draw.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sae_pymc._types import Array
from sae_pymc.numerics.latent.laplace.approximation import (
    CHAINS,
    LaplaceApproximation,
    Whitening,
    copy_chains,
)
from sae_pymc.numerics.latent.laplace.expansions import Averages, Mode
from sae_pymc.numerics.latent.laplace.proposal import SkewedProposal
from sae_pymc.numerics.latent.parameters import with_columns
from sae_pymc.numerics.latent.shrinkage import ShrinkageMove
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.samplers.thinning import thinning_for

_QUARTER_TURN = np.pi / 2
_STAGES = (15, 25, 40, 60)
"""The iterations between changes of the approximation. The last is repeated while θ drifts."""
_MOST_REPEATS = 6
_TRIAL = 80
_LATENT_ACCEPTANCE, _PARAMETER_ACCEPTANCE = 0.85, 0.35
_AMPLE_ACCEPTANCE = 0.85  # of θ, at which one move in each iteration is enough
_SHORTEST_STEP = _QUARTER_TURN / 64
_CAREFUL_SHARE = 0.1
"""How often the steps are a quarter as long, to reach where a zero count makes a steep wall."""
_MOST_PROPOSALS = 32


@dataclass(frozen=True)
class Sample:
    """The kept draws of θ and x, and the acceptance rates behind each."""

    points: Array
    latent: Array
    stats: dict[str, Array]


class ProposedPoints(NamedTuple):
    """A point θ for each chain, with its scores and log density under the `SkewedProposal`."""

    whitening: Whitening
    scores: Array
    log_density: Array


class Chains:
    """`CHAINS` independent chains that move in step and share their tuning.

    Attributes
    ----------
    scores, offsets, remainder
        The state: z, and what follows from it at the points of ``whitening``.
    step, angle
        The size of a leapfrog step, and of a move of θ. At a quarter turn that is independent.
    acceptance
        That of the recent moves of θ.
    drift
        How the coefficients' z follow θ. A larger variance lowers a rare trait's intercept, which
        the approximation cannot know.
    """

    def __init__(self, mode: Mode, rng: np.random.Generator) -> None:
        self.rng, self.step, self.angle = rng, _QUARTER_TURN / 3, _QUARTER_TURN / 2
        self.acceptance = _PARAMETER_ACCEPTANCE
        model = mode.approximation.model
        self.proposed = model.parameters.proposed
        self.shrink = model.field.horseshoe and ShrinkageMove(model.field, model.parameters)
        centre = mode.point[self.proposed]
        near = rng.multivariate_normal(centre, mode.covariance, CHAINS, method="cholesky")
        points = with_columns(mode.point, self.proposed, near)
        points[~np.isfinite(mode.approximation.log_marginal(points))] = mode.point
        self._hold(mode.approximation, SkewedProposal.normal(centre, mode.covariance), points)
        self.drift = np.zeros((len(self.coefficient_steps), len(centre)))
        self._place(np.zeros((len(self.approximation.system.is_variable), CHAINS)))
        # The approximation has mass where a zero count leaves none, so start no further than is
        # safe.
        least = self.remainder - 3 - np.sqrt(len(self.scores))
        scores = rng.standard_normal(self.scores.shape)
        for _ in range(60):
            self._place(scores)
            if (safe := self.remainder > least).all():
                break
            scores = scores * np.where(safe, 1, 0.7)

    def _hold(
        self, approximation: LaplaceApproximation, proposal: SkewedProposal, points: Array
    ) -> None:
        self.approximation, self.proposal = approximation, proposal
        self.coefficient_steps = approximation.steps[approximation.model.field.coefficients]
        (self.whitening,) = Whitening.each(approximation, points)
        scores = proposal.scores(points[:, self.proposed])
        self._held = ProposedPoints(self.whitening, scores, proposal.log_density(scores))
        self._waiting: list[ProposedPoints] = []

    @property
    def latent(self) -> Array:
        return self.approximation.expansion.centre[:, None] + self.offsets

    def _place(self, scores: Array) -> None:
        self.scores, self.offsets = scores, self.whitening.offsets(scores)
        self.remainder = self.approximation.remainder(self.offsets, self.whitening.parameters)

    def retune(self, approximation: LaplaceApproximation, proposal: SkewedProposal) -> None:
        """Change the coordinates and the proposal, and leave each chain where it is."""
        offsets = self.latent - approximation.expansion.centre[:, None]
        self._hold(approximation, proposal, self.whitening.points)
        self._place(self.whitening.scores_for(offsets, self.rng.standard_normal(self.scores.shape)))

    def _decide(self, log_ratio: Array, scores: Array, offsets: Array, remainder: Array) -> Array:
        """Move the chains that Metropolis's rule accepts. A ratio of NaN is a rejection."""
        accepted = log_ratio > -self.rng.standard_exponential(CHAINS)
        copy_chains(self.scores, scores, accepted)
        copy_chains(self.offsets, offsets, accepted)
        self.remainder[accepted] = remainder[accepted]
        return accepted

    def move_latent(self) -> Array:
        """Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014).

        The normal part is an exact rotation, so only the remainder limits the step. After a
        quarter turn, z is independent of where it began.
        """
        rng, whitening = self.rng, self.whitening
        turn = _QUARTER_TURN * rng.uniform(0.8, 1.2)
        careful = self.step < _QUARTER_TURN / 2 and rng.random() < _CAREFUL_SHARE
        steps = max(1, int(turn / self.step * (4 if careful else 1) + rng.random()))
        angle = turn / steps
        # With position and momentum as one complex number, a rotation is one product.
        state = self.scores + 1j * rng.standard_normal(self.scores.shape)
        energy = _squares(state.real) + _squares(state.imag)
        state *= np.exp(-0.5j * angle)
        for remaining in reversed(range(steps)):
            gradient = self.approximation.gradient(
                whitening.offsets(state.real), whitening.parameters
            )
            state.imag += angle * whitening.pulled_back(gradient)
            state *= np.exp((-1j if remaining else -0.5j) * angle)
        scores = np.ascontiguousarray(state.real)
        offsets = whitening.offsets(scores)
        remainder = self.approximation.remainder(offsets, whitening.parameters)
        energy -= _squares(scores) + _squares(state.imag)
        return self._decide(remainder - self.remainder + energy / 2, scores, offsets, remainder)

    def _propose(self) -> ProposedPoints:
        """The next proposal of θ. Independent ones are factorised many at a time."""
        local = self.angle < _QUARTER_TURN
        if local or not self._waiting:
            if local:
                points, scores = self.proposal.step(self._held.scores, self.angle, self.rng)
            else:
                count = min(self.approximation.system.points_per_block, _MOST_PROPOSALS * CHAINS)
                # A proposal holds a horseshoe's scales, which will have moved before the next.
                points, scores = self.proposal.draw(CHAINS if self.shrink else count, self.rng)
            points = with_columns(self.whitening.points, self.proposed, points)
            whitenings = Whitening.each(self.approximation, points)
            parts = (
                np.split(x, len(whitenings)) for x in (scores, self.proposal.log_density(scores))
            )
            self._waiting += map(ProposedPoints, whitenings, *parts)
        return self._waiting.pop()

    def move_parameters(self) -> Array:
        """Propose θ with z held, so that all of x moves along."""
        held, proposed, own = self._held, self._propose(), self.coefficient_steps
        scores = self.scores.copy()
        scores[own] += self.drift @ (proposed.scores - held.scores).T
        offsets = proposed.whitening.offsets(scores)
        remainder = self.approximation.remainder(offsets, proposed.whitening.parameters)
        log_ratio = proposed.whitening.log_marginal - self.whitening.log_marginal
        log_ratio += remainder - self.remainder + held.log_density - proposed.log_density
        log_ratio += (_squares(self.scores[own]) - _squares(scores[own])) / 2
        log_ratio[np.isinf(log_ratio)] = -np.inf
        accepted = self._decide(log_ratio, scores, offsets, remainder)
        self.whitening.take(proposed.whitening, accepted)
        held.scores[accepted] = proposed.scores[accepted]
        held.log_density[accepted] = proposed.log_density[accepted]
        return accepted

    def move_scales(self, shrink: ShrinkageMove) -> None:
        """Propose a horseshoe's scales with z held. The proposal is reversible under p̃."""
        held, centre = self.whitening, self.approximation.expansion.centre
        drawn = centre + held.offsets(self.rng.standard_normal(self.scores.shape)).T
        points = shrink(
            held.points, held.conditional, drawn[:, shrink.latent], self.rng, None, centre
        )
        (proposed,) = Whitening.each(self.approximation, points)
        offsets = proposed.offsets(self.scores)
        remainder = self.approximation.remainder(offsets, proposed.parameters)
        remainder[~np.isfinite(proposed.log_marginal)] = -np.inf
        held.take(
            proposed, self._decide(remainder - self.remainder, self.scores, offsets, remainder)
        )

    def iterate(self, tuning: float = 0.0) -> tuple[Array, Array]:
        """One move of each kind, and each chain's acceptance. ``tuning`` is the learning rate."""
        of_latent = self.move_latent()
        if self.shrink:
            self.move_scales(self.shrink)
        # A move of θ costs about as much as three leapfrog steps, and θ is the slower to mix.
        least = 1 if self.acceptance > _AMPLE_ACCEPTANCE else 2
        moves = max(least, round(_QUARTER_TURN / self.step / 3))
        of_parameters = sum(self.move_parameters() / moves for _ in range(moves))
        if tuning:
            step = self.step * np.exp(tuning * (of_latent.mean() - _LATENT_ACCEPTANCE))
            angle = self.angle * np.exp(tuning * (np.mean(of_parameters) - _PARAMETER_ACCEPTANCE))
            self.step = float(np.clip(step, _SHORTEST_STEP, _QUARTER_TURN))
            self.acceptance += tuning / 4 * float(np.mean(of_parameters) - self.acceptance)
            self.angle = min(float(angle), _QUARTER_TURN)
        return of_latent, np.asarray(of_parameters)


def _squares(values: Array) -> Array:
    return np.einsum("iw,iw->w", values, values)


def sample(mode: Mode, run: Run) -> Sample:
    """Warm up, and then draw ``run.total`` times. The chains' draws are laid end to end."""
    length = -(-run.total // CHAINS)
    points = np.empty((CHAINS, length, len(mode.point)))
    latent = np.empty((CHAINS, length, mode.approximation.system.size))
    rates = np.zeros((2, CHAINS, length))
    with np.errstate(all="ignore"):  # a proposal may overflow, and is then rejected
        chains = Chains(mode, run.rng)
        _warm_up(chains, run)
        thinning = _choose_thinning(chains)
        for draw in range(length):
            for _ in range(thinning):
                rates[:, :, draw] += chains.iterate()
            points[:, draw], latent[:, draw] = chains.whitening.points, chains.latent.T
            run.report(0.2 + 0.7 * draw / length)
    of_latent, of_parameters = rates.reshape(2, -1)[:, : run.total] / thinning
    return Sample(
        points.reshape(CHAINS * length, -1)[: run.total],
        latent.reshape(CHAINS * length, -1)[: run.total],
        {"acceptance_rate": of_latent, "parameter_acceptance_rate": of_parameters},
    )


def _warm_up(chains: Chains, run: Run) -> None:
    for stage, length in enumerate([*_STAGES, *[_STAGES[-1]] * _MOST_REPEATS]):
        averages, visited, coefficients = Averages(chains.approximation), [], []
        for iteration in range(length):
            chains.iterate(tuning=2 / np.sqrt(1 + iteration + 4 * stage))
            if iteration >= length // 5:
                averages.add(chains.offsets, chains.whitening.parameters)
                visited.append(chains.whitening.points[:, chains.proposed])
                coefficients.append(chains.scores[chains.coefficient_steps].T)
        points = np.concatenate(visited)
        drifted = np.abs(np.median(chains.proposal.scores(points), axis=0)).max() > 0.6
        proposal = chains.proposal.refitted(points)
        chains.drift = _slopes(np.concatenate(coefficients), proposal.scores(points))
        chains.retune(
            LaplaceApproximation(chains.approximation.model, averages.expansion()), proposal
        )
        run.report(0.15 * min(1, (stage + 1) / len(_STAGES)))
        if stage + 1 >= len(_STAGES) and not drifted:
            return


def _slopes(responses: Array, covariates: Array) -> Array:
    """A regression's slopes, shrunk to zero where they might be noise."""
    centred = covariates - covariates.mean(0)
    products = centred.T @ centred + 0.05 * len(centred) * np.eye(centred.shape[1])
    slopes = np.linalg.solve(products, centred.T @ responses).T
    noise = 4 / len(centred)  # a slope's variance, if every fourth draw is as good as new
    return slopes * np.clip(1 - 2 * noise / np.maximum(slopes**2, 1e-300), 0, 1)


def _choose_thinning(chains: Chains) -> int:
    """Finish the tuning, and thin by the longest autocorrelation time of θ and the coefficients."""
    traces = []
    for iteration in range(_TRIAL):
        chains.iterate(tuning=1 / np.sqrt(10 + iteration))
        coefficients = chains.latent[chains.approximation.model.field.coefficients].T
        points = chains.whitening.points
        overall = points[:, [chains.shrink.global_column] if chains.shrink else []]
        scores = chains.proposal.scores(points[:, chains.proposed])
        traces.append(np.hstack([scores, overall, coefficients]))
    return thinning_for(np.array(traces))
