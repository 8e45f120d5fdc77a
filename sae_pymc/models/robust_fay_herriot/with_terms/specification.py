"""The robust models with random terms: their route, likelihood and description."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pymc as pm

from sae_pymc._types import Array, Samples
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.description import Description
from sae_pymc.models.fay_herriot.with_terms.data import WithTerms
from sae_pymc.models.robust_fay_herriot.effects import SpikeSlab
from sae_pymc.models.robust_fay_herriot.free_variables import SpikeSlabTermScores
from sae_pymc.models.robust_fay_herriot.normal_mixtures import EFFECT
from sae_pymc.models.robust_fay_herriot.specification import RobustFayHerriot
from sae_pymc.models.robust_fay_herriot.with_terms.chain import LabelChains
from sae_pymc.models.robust_fay_herriot.with_terms.field import RobustField
from sae_pymc.models.robust_fay_herriot.with_terms.likelihood import (
    RobustTermsLikelihood,
    own_effect,
)
from sae_pymc.numerics.latent.alternating import in_sets
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.run import Draws, Route, Run


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustWithTerms(WithTerms, RobustFayHerriot):
    """``terms`` and ``predictor`` are without the long-tailed effect."""

    def __post_init__(self) -> None:
        super().__post_init__()
        constraint = self.linear_constraint
        is_exact = constraint is not None and not constraint.se.all()
        if isinstance(self.effects, SpikeSlab) and (is_exact or self.correlation is not None):
            raise InputError(
                "With random terms, effects='spike_slab' takes neither correlated sampling errors "
                "nor an exact figure in benchmark=. Use effects='mixture', or for the figures "
                "fit.benchmarked."
            )

    @cached_property
    def whole_predictor(self) -> Predictor:
        effects = (*self.predictor.effects, own_effect(len(self.areas)))
        return replace(self.predictor, effects=effects)

    @property
    def values_per_draw(self) -> int:
        return super().values_per_draw + 2 * len(self.areas)

    @property
    def shares_a_variance(self) -> bool:
        return True

    def build(self, model: pm.Model) -> None:
        self.effects.build(self)

    def regression(self, posterior: Samples) -> Array:
        return self.predictor.at(posterior)

    def routes_on_model_scale(self) -> dict[str, Route]:
        own = self.effects.default_priors()
        prior = (
            {k: v for k, v in self.prior.items() if k in own}
            if isinstance(self.prior, dict)
            else None
        )
        given, found = priors.array_priors(prior, 0, ["outlier_share"]), self.parameters()
        effects = None if given is None else self.effects.arrays(prior, given.scalars)
        if effects is None or found is None:
            return {}
        model, rows = self.gaussian_field, self.sampled
        free: GaussianField = model if model.constraint is None else self.field_given(None)
        field = RobustField(
            model, free, *found, effects, rows, self.data.response[rows], self.errors()
        )
        return {"gibbs": self.exact_areas_met(partial(self._gibbs, field), EFFECT)}

    def _gibbs(self, field: RobustField, run: Run) -> Draws:
        drawn = in_sets(partial(LabelChains, field), field.model, run)
        if self.latent_name != "area_mean" and not isinstance(self.effects, SpikeSlab):
            drawn[self.latent_name] = drawn["area_mean"].copy()
        return Draws(drawn)

    def effect_and_noise(self, posterior: Samples) -> tuple[Array, Array]:
        if self.correlation is None and not self.is_conditioned:
            return super().effect_and_noise(posterior)
        return posterior[EFFECT], np.full(len(self.areas), 1e-200)

    def likelihood(self) -> RobustTermsLikelihood:  # type: ignore[override]
        return RobustTermsLikelihood(*self.likelihood_fields(), fixed_freedom=self.fixed_freedom)  # type: ignore[misc]

    def no_comparison(self) -> str:
        if (reason := super().no_comparison()) or self.constraint is None:
            return reason
        return (
            "With random terms, a robust model that is benchmarked has no score. Compare the "
            "models without the benchmark, then benchmark the one that you choose."
        )

    def free_variables(self) -> SpikeSlabTermScores | None:  # type: ignore[override]
        if not isinstance(self.effects, SpikeSlab):
            return None
        return SpikeSlabTermScores(
            **vars(super().free_variables()), effects=self.predictor.saved_effects
        )

    def describe(self) -> Description:
        plain, defaults = super().describe(), self.terms.default_priors
        of_terms = {name: priors.in_words(self.prior, defaults)[name] for name in defaults}
        return replace(
            plain,
            formula=self.formula,
            summary=f"{plain.summary} The regression has normal effects too. {self.terms.words}",
            citation="; ".join([plain.citation, *self.terms.citations]),
            priors=plain.priors | of_terms,
            parameters=(*plain.parameters, *defaults),
            correlated_errors=self.correlated,
        )
