"""A Markov chain that keeps the labels, for robust models with a benchmark or many coefficients.

A benchmark ties the labels of a region together, so they cannot be summed out. Given them the
model is Gaussian, and one sweep, linear in the areas, makes three moves:

1. each label in turn, with the area means integrated out;
2. the effects' parameters, holding each label's *quantile* under its unbenchmarked posterior, so
   that the labels follow and the parameters move as freely as if they had been summed out;
3. the coefficients and the area means, exactly.
"""

import numpy as np

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray
from sae_pymc.models.robust_fay_herriot.normal_mixtures import Components
from sae_pymc.models.robust_fay_herriot.posterior import RobustPosterior
from sae_pymc.numerics.gaussian.independent_areas import GaussianAreas, GaussianPosterior
from sae_pymc.numerics.run import Draws, Run
from sae_pymc.numerics.samplers.independence_metropolis import defended, fit_proposal
from sae_pymc.numerics.samplers.t_mixture import Proposal, equal_shares

WARM_UP = (40, 50, 60, 60)
"""Sweeps in each stage of the warm-up. The proposal is fitted anew after each but the last."""
MOST_THINNING = 12
_CELLS_PER_SWEEP = 16_000  # up to about here, a sweep costs Python's overhead and little else
_MOST_SHORT_CHAINS = 16  # in a chain; each needs a warm-up of its own
_ROUNDING = 1e-12  # what is left of a variance that should have become zero, relative to before


class LabelChain:
    """``posterior`` and ``gaussian`` describe the same areas; only the latter has the benchmark."""

    def __init__(
        self, posterior: RobustPosterior, gaussian: GaussianAreas, sampling_variance: Array
    ) -> None:
        self.posterior, self.gaussian, self.noise = posterior, gaussian, sampling_variance
        self.constraint = constraint = gaussian.constraint
        self._whiten = np.linalg.inv(posterior.basis.matrix).T
        self._reach = 0.0
        if constraint is not None:
            # A region whose areas are all exact says nothing, whatever its variance is taken to be.
            movable = constraint.mean(sampling_variance > 0) > 0
            self._figure_variance = np.where(movable, constraint.se**2, 1.0)
            residuals = posterior.given(posterior.start[None]).residuals
            typical = np.array(posterior.effects.typical)
            gap, gap_variance = self._regions(residuals, typical)
            heaviest = np.zeros(constraint.count)
            np.maximum.at(heaviest, constraint.region, constraint.weights)
            self._reach = max(0.0, np.max((np.abs(gap) - 3 * np.sqrt(gap_variance)) / heaviest))

    def __call__(self, run: Run) -> Draws:
        """Each chain is a few short ones end to end: on small data they move at the cost of one."""
        posterior, rng, areas = self.posterior, run.rng, len(self.noise)
        per_chain = int(
            np.clip(
                min(_CELLS_PER_SWEEP // posterior.width, run.draws) // run.chains,
                1,
                _MOST_SHORT_CHAINS,
            )
        )
        chains, length = per_chain * run.chains, -(-run.draws // per_chain)
        with np.errstate(all="ignore"):
            points, labels, proposal, thinning = self._warm_up(chains, run)
            kept = np.empty((run.chains, run.draws, points.shape[1]))
            means = np.empty((run.chains, run.draws, areas))
            for draw in range(length):
                for _ in range(thinning):
                    area_mean = self.sweep(points, labels, proposal, rng)
                for store, values in ((kept, points), (means, area_mean)):
                    slots = store[:, draw::length]
                    slots[:] = values.reshape(run.chains, per_chain, -1)[:, : slots.shape[1]]
                run.report(0.2 + 0.8 * draw / length)
        parameters = posterior.parameters(kept.reshape(run.total, -1))
        return Draws(parameters | {"area_mean": means.reshape(run.total, areas)})

    def _warm_up(self, chains: int, run: Run) -> tuple[Array, IntArray, Proposal, int]:
        posterior, rng, terms = self.posterior, run.rng, self.posterior.terms

        def at_rough_fit(own: Array) -> Array:
            return posterior.evaluate(np.column_stack([np.zeros((len(own), terms)), own]))

        proposal = fit_proposal(at_rough_fit, posterior.effects.start, Run(100, 1, rng))
        proposed = proposal.draw(8 * chains, rng)
        # The largest of these are an importance sample without replacement.
        keys = (
            at_rough_fit(proposed) - proposal.log_density(proposed) + rng.gumbel(size=len(proposed))
        )
        points = np.column_stack([np.zeros((chains, terms)), proposed[np.argsort(-keys)[:chains]]])
        given = posterior.given(points, self._reach)
        # With no area in a spike, every region can meet its figure.
        labels = np.maximum(given.labels_at(rng.random(given.residuals.shape)), 1)
        for stage, sweeps in enumerate(WARM_UP, start=1):
            history = np.empty((sweeps, *points.shape))
            for sweep in range(sweeps):
                self.sweep(points, labels, proposal, rng)
                history[sweep] = points
            if stage < len(WARM_UP):
                proposal = _fitted_to(history[sweeps // 3 :, :, terms:], proposal, rng)
            run.report(0.2 * stage / len(WARM_UP))
        return points, labels, proposal, _thinning(history)

    def sweep(
        self, points: Array, labels: IntArray, proposal: Proposal, rng: np.random.Generator
    ) -> Array:
        """Update ``points`` and ``labels`` in place, and return area means that go with them."""
        posterior, terms = self.posterior, self.posterior.terms
        given = posterior.given(points, self._reach)
        quantiles = self._move_labels(given, labels, rng)
        variance = given.variance_of(labels)
        density = self._log_density(points, given, variance)
        proposed, *ends = proposal.draw(3 * len(points), rng).reshape(3, len(points), -1)
        steps = (ends[0] - ends[1]) * 10 ** rng.uniform(-1, 0, (len(points), 1))
        for independent in (True, False):
            own = points[:, terms:]
            trial = np.column_stack([points[:, :terms], proposed if independent else own + steps])
            given = posterior.given(trial, self._reach)
            trial_labels = given.labels_at(quantiles)
            trial_variance = given.variance_of(trial_labels)
            trial_density = self._log_density(trial, given, trial_variance)
            ratio = trial_density - density
            if independent:
                ratio += np.subtract(*np.split(proposal.log_density(np.vstack([own, proposed])), 2))
            taken = ratio > -rng.standard_exponential(len(points))
            points[taken], density[taken] = trial[taken], trial_density[taken]
            labels[taken], variance[taken] = trial_labels[taken], trial_variance[taken]
        drawn = GaussianPosterior(self.gaussian, variance, self.noise).draw(rng)
        points[:, :terms] = (drawn["coefficients"] - posterior.basis.centre) @ self._whiten
        return drawn["area_mean"]

    def _regions(self, residuals: Array, variance: Array) -> tuple[Array, Array]:
        """How far each figure is from its expectation given the labels, and that gap's variance."""
        constraint = self.constraint
        assert constraint is not None
        mean, area_variance = self.posterior.area_moments(residuals, variance)
        gap_variance = constraint.mean(area_variance * constraint.weights) + self._figure_variance
        return constraint.figure - constraint.mean(mean), gap_variance

    def _log_density(self, points: Array, given: Components, variance: Array) -> Array:
        """Of the parameters and the labels' quantiles."""
        total = self.posterior.log_prior(points) + given.log_likelihood()
        if self.constraint is not None:
            gap, gap_variance = self._regions(given.residuals, variance)
            total -= 0.5 * np.sum(np.log(gap_variance) + gap**2 / gap_variance, axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def _move_labels(self, given: Components, labels: IntArray, rng: np.random.Generator) -> Array:
        """Update the labels in place, and return a quantile for each."""
        constraint, quantiles = self.constraint, rng.random(labels.shape)
        if constraint is None:
            labels[:] = given.labels_at(quantiles)
            return quantiles
        probabilities = given.probabilities()
        np.minimum(labels, len(probabilities) - 1, out=labels)
        gap, gap_variance = self._regions(given.residuals, given.variance_of(labels))
        _update_labels(
            labels, quantiles, probabilities, given.variances[..., 0].copy(), given.residuals,
            given.noise, constraint.region, constraint.weights, gap, gap_variance,
            *rng.random((2, *labels.shape)),
        )  # fmt: skip
        return quantiles


@kernel
def _update_labels(
    labels: IntArray,
    quantiles: Array,
    probabilities: Array,
    variances: Array,
    residuals: Array,
    noise: Array,
    region: IntArray,
    weights: Array,
    gap: Array,
    gap_variance: Array,
    proposal_uniforms: Array,
    test_uniforms: Array,
) -> None:
    """Metropolis on one label at a time, keeping each region's gap and its variance current.

    Offers follow the square root of the unbenchmarked probabilities, so that a label which only
    the benchmark calls for is still tried. ``quantiles`` come in uniform and leave uniform within
    each label's stretch of the distribution function.
    """
    count = len(probabilities)
    for chain in range(labels.shape[0]):
        for area in range(labels.shape[1]):
            left = 0.0
            for label in range(count):
                left += np.sqrt(probabilities[label, chain, area])
            left *= proposal_uniforms[chain, area]
            old, new, at = labels[chain, area], 0, region[area]
            while new < count - 1:
                left -= np.sqrt(probabilities[new, chain, area])
                if left <= 0:
                    break
                new += 1
            if new != old:
                before, after = variances[old, chain], variances[new, chain]
                old_shrinkage = noise[area] / (noise[area] + before)
                new_shrinkage = noise[area] / (noise[area] + after)
                old_gap, old_variance = gap[chain, at], gap_variance[chain, at]
                change = new_shrinkage - old_shrinkage
                new_gap = old_gap + weights[area] * change * residuals[chain, area]
                change = new_shrinkage * after - old_shrinkage * before
                new_variance = old_variance + weights[area] ** 2 * change
                odds = probabilities[new, chain, area] / probabilities[old, chain, area]
                misfit = new_gap**2 / new_variance - old_gap**2 / old_variance
                if new_variance > _ROUNDING * old_variance:
                    ratio = np.sqrt(odds * old_variance / new_variance) * np.exp(-misfit / 2)
                    if test_uniforms[chain, area] < ratio:
                        labels[chain, area] = new
                        gap[chain, at], gap_variance[chain, at] = new_gap, new_variance
            quantiles[chain, area] *= probabilities[labels[chain, area], chain, area]
            for label in range(labels[chain, area]):
                quantiles[chain, area] += probabilities[label, chain, area]


def _fitted_to(history: Array, previous: Proposal, rng: np.random.Generator) -> Proposal:
    """A proposal shaped after (sweeps, chains, k) draws."""
    points = history.reshape(-1, history.shape[-1])
    count = int(np.clip(len(points) // 250, 1, 6))
    # The earlier scale keeps the new one from vanishing if the chains have hardly moved.
    scale = np.atleast_2d(np.cov(points.T)) + 0.01 * previous.scales[previous.shares.argmax()]
    first = equal_shares(rng.choice(points, count), np.tile(scale, (count, 1, 1)), 7.0)
    return defended(first.refitted(points, np.full(len(points), 1 / len(points)), iterations=12))


def _thinning(history: Array) -> int:
    """Enough for the slowest coordinate to keep about a third of its draws' worth."""
    ranks = history.reshape(-1, history.shape[-1]).argsort(axis=0).argsort(axis=0)
    scores = (ranks / len(ranks) - 0.5).reshape(history.shape) * np.sqrt(12)
    correlations = [np.mean(scores[lag:] * scores[:-lag], axis=(0, 1)) for lag in range(1, 21)]
    time = 1 + 2 * np.max(np.sum(np.maximum(correlations, 0), axis=0))
    return int(np.clip(np.ceil(time / 3), 1, MOST_THINNING))
