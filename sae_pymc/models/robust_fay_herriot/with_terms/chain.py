"""The chain for long-tailed effects beside other terms.

Given each domain's label, which sets its effect's variance, the model is a `GaussianField`. So the
labels are the local parameters of `AlternatingChains`. Given the other terms' effects, it is the
paper's model, whose parameters move with the labels summed out.
"""

from functools import partial

import numpy as np

from sae_pymc._types import Array
from sae_pymc.models.robust_fay_herriot.normal_mixtures import (
    EFFECT,
    Components,
    components,
)
from sae_pymc.models.robust_fay_herriot.with_terms.field import RobustField
from sae_pymc.numerics.latent.alternating import CHAINS, AlternatingChains, independence_steps
from sae_pymc.numerics.latent.laplace.proposal import SkewedProposal
from sae_pymc.numerics.latent.shrinkage import ShrinkageMove
from sae_pymc.numerics.likelihood import normal_log_density
from sae_pymc.numerics.samplers.independence_metropolis import climb

_PROPOSALS = 3
# Relabelling is costly, and needless unless the terms can take up so much of some domains' noise.
_LARGE_UNCERTAINTY, _FEW_DOMAINS = 2.0, 0.02
_RELABELLING_ACCEPTANCE, _LEAST_RELABELLED = 0.4, 0.01


class LabelChains(AlternatingChains):
    """A point holds the terms' parameters, and then the first of ``mixing``, unless in a spike.

    Attributes
    ----------
    mixing
        Each chain's coordinates of the long-tailed distribution, as `RobustField.named` takes them.
    labels
        As `RobustEffects.variances` takes them.
    """

    is_thinned = True

    def __init__(self, field: RobustField, rng: np.random.Generator) -> None:
        self.field, self._count, self._own = field, field.parameters.width, int(not field.has_spike)
        mixing = field.effects.start  # whose first is zero, so that no shear changes it
        proposed = np.append(field.parameters.proposed, self._count + np.arange(self._own))
        super().__init__(field.model, np.append(field.start, mixing[: self._own]), proposed, rng)
        self.mixing = np.tile(mixing, (CHAINS, 1))
        self.labels = np.ones(
            (CHAINS, len(field.noise))
        )  # so the terms begin with no shock in them
        effects = field.model.field
        self._shrink = effects.horseshoe and ShrinkageMove(effects, field.parameters)
        self._proposal: SkewedProposal | None = None
        self._visited: list[Array] = []
        self._relabelled_share, self._rates = 0.0, list[float]()

    def _values(self, labels: Array | None = None) -> Array:
        return self.field.values(
            self.points, self.mixing, self.labels if labels is None else labels
        )

    def log_density(self, points: Array) -> Array:
        field, chains = self.field, np.arange(len(points)) % CHAINS
        mixing = np.hstack([points[:, self._count :], self.mixing[chains, self._own :]])
        prior = field.parameters.log_prior(points[:, : self._count]) + field.log_prior(mixing)
        return self.model.log_evidence(field.values(points, mixing, self.labels[chains])) + prior

    def draw_the_rest(self) -> dict[str, Array]:
        field, rng = self.field, self.rng
        self.mixing[:, : self._own] = self.points[:, self._count :]
        if self._relabelled_share:
            with np.errstate(all="ignore"):
                self._relabel()
        if self._shrink:  # with a draw of its own, since it leaves the other effects behind
            given = self.model.given(self._values())
            own = given.draw(rng)[:, self._shrink.latent]
            self.points = self._shrink(self.points, given, own, rng)
        values = self._values()
        drawn = self.model.draw(self.model.given(values), None, rng)
        drawn |= field.parameters.named(values[:, : self._count])
        drawn |= field.effects.free(self.mixing @ field.effects.shear)
        in_spike = self.labels == 0
        self._move_labels(values, drawn)
        if field.has_spike:
            drawn["area_mean"] -= in_spike * drawn[EFFECT]
            drawn[EFFECT] *= ~in_spike
        return drawn

    def _move_labels(self, values: Array, drawn: dict[str, Array]) -> None:
        """Without a benchmark the move is reversible, so with one it serves as a proposal."""
        field, rng = self.field, self.rng
        is_benchmarked = field.free is not field.model
        if is_benchmarked:
            drawn = field.free.draw(field.free.given(values), None, rng)
        residuals = field.residuals(drawn, rng)
        mixing = self._moved_mixing(residuals)
        named = field.named(mixing)
        labels = field.effects.labels(
            named, components(named, residuals, field.noise).draw_variances(rng)
        )
        accepted = np.ones(CHAINS, bool)
        if is_benchmarked:
            both = np.vstack([values, field.values(self.points, mixing, labels)])
            with np.errstate(all="ignore"):
                of_figures = field.model.log_evidence(both) - field.free.log_evidence(both)
            accepted = of_figures[CHAINS:] + rng.standard_exponential(CHAINS) > of_figures[:CHAINS]
        self.mixing[accepted], self.labels[accepted] = mixing[accepted], labels[accepted]
        self.points[:, self._count :] = self.mixing[:, : self._own]
        self._visited.append(self.mixing.copy())

    def _moved_mixing(self, residuals: Array) -> Array:
        def log_density(own: Array, mixing: Array) -> Array:
            given = components(self.field.named(mixing), own, self.field.noise)
            return self.field.log_prior(mixing) + given.log_likelihood()

        if self._proposal is None:
            mode, covariance = climb(partial(log_density, residuals[:1]), self.mixing[0], self.rng)
            self._proposal = SkewedProposal.normal(mode, 2 * covariance)
        density = partial(log_density, residuals)
        return independence_steps(
            density, self._proposal, self.mixing, _PROPOSALS, CHAINS, self.rng
        )[0]

    def _relabel(self) -> None:
        """Propose some labels, each as if the others stayed, with all effects integrated out.

        With precise data the terms take up a shock whole, and `_move_labels` never sees it.
        """
        rng, named = self.rng, self.field.named(self.mixing)
        chosen = np.flatnonzero(rng.random(self.labels.shape[1]) < self._relabelled_share)
        if not len(chosen):
            return

        def at(labels: Array) -> tuple[Array, Array, Components]:
            values = self._values(labels)
            given, variances = self.model.given(values), values[:, self._count :]
            residuals, noise = self.field.given_other_labels(given, variances)
            own = components(named, residuals[:, chosen], noise[:, chosen])
            return self.model.log_evidence(values, given=given), variances[:, chosen], own

        (before, held, forward), labels = at(self.labels), self.labels.copy()
        labels[:, chosen] = self.field.effects.labels(named, forward.draw_variances(rng))
        after, proposed, backward = at(labels)
        log_ratio = after - before + _over_prior(backward, held) - _over_prior(forward, proposed)
        accepted = log_ratio > -rng.standard_exponential(CHAINS)
        self.labels[accepted] = labels[accepted]
        self._rates.append(float(accepted.mean()))

    def unite(self) -> None:
        super().unite()
        self.mixing[:], self.labels[:] = self.mixing[0], self.labels[0]
        self._proposal, self._visited = None, []

    def tune(self, draws: list[dict[str, Array]]) -> None:
        assert self._proposal is not None
        self._proposal = self._proposal.refitted(np.concatenate(self._visited[len(draws) // 5 :]))
        if self._rates:
            factor = float(np.clip(np.mean(self._rates) / _RELABELLING_ACCEPTANCE, 0.3, 1.5))
            self._relabelled_share = min(max(factor * self._relabelled_share, _LEAST_RELABELLED), 1)
        elif not self.model.is_costly or self._terms_hide_shocks():
            self._relabelled_share = 0.5
        self._visited, self._rates = [], []

    def _terms_hide_shocks(self) -> bool:
        values = self._values()
        variances = values[:, self._count :]
        noise = self.field.given_other_labels(self.model.given(values), variances)[1]
        is_large = noise > _LARGE_UNCERTAINTY * (self.field.noise + variances)
        return bool(is_large[:, self.field.sampled].mean() > _FEW_DOMAINS)

    def watched(self) -> Array:
        return np.hstack([super().watched(), self.mixing])


def _over_prior(given: Components, variances: Array) -> Array:
    """The log probability of the labels with these variances, less that under their prior."""
    own = normal_log_density(given.residuals, given.noise + variances)
    return np.sum(own - given.log_density(), axis=1)
