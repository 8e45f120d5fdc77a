"""The priors of a model with any term that is not independent: one apart for each parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_pymc._types import Array
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.effects.priors import EffectPrior, coefficient_prior
from sae_pymc.hierarchy.effects.term import BOUNDS
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.posterior import MixedPosterior
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameters


@dataclass(frozen=True, eq=False)
class SeparatePriors:
    """The terms' own defaults, and the same half-normal for σ, under a checked ``prior``.

    ``typical_variance`` is the sample's mean of ψ.
    """

    design: MixedDesign
    prior: Any
    terms: Terms
    typical_variance: float

    @property
    def known(self) -> Array:
        """No term has a known ratio to σ²."""
        return np.full(len(self.terms.each), np.nan)

    @property
    def unit(self) -> EffectPrior:
        scale = self.terms.scale / np.sqrt(self.typical_variance)
        return EffectPrior("unit_variance", BOUNDS["variance"], scale)

    def posterior(self, model: GaussianField) -> MixedPosterior | None:
        """None if only NUTS covers the priors."""
        each, unit = self.terms.parameters(self.prior), self.unit.on_arrays(self.prior)
        covered = coefficient_prior(self.prior, self.design.design.shape[1]) is not None
        if each is None or unit is None or not covered:
            return None
        rough_unit, rough = self.design.rough_variances
        variances = np.repeat(rough, [len(term.parameters) for term in self.terms.each])
        parameters = Parameters([*each, unit])
        start = parameters.start(np.append(variances, rough_unit))
        return MixedPosterior(model, self.design, parameters, start)

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("coefficients", "unit_variance", *self.terms.default_priors)

    def in_words(self) -> dict[str, str]:
        defaults = {"coefficients": "flat", "unit_variance": self.unit.default_in_words}
        return priors.in_words(self.prior, defaults | self.terms.default_priors)
