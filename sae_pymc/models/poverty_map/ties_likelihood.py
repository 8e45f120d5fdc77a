"""The likelihood of a poverty map in two parts: who is at the heap, and the others' amounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.counts.likelihood import CountLikelihood
from sae_pymc.models.poverty_map.census_draws import TIE, of_ties
from sae_pymc.models.poverty_map.households import household_variance, subarea_ratio
from sae_pymc.models.poverty_map.likelihood import PovertyLikelihood
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.likelihood import Likelihood, rows_among


@dataclass(frozen=True, eq=False)
class TwoPartLikelihood(Likelihood):
    """``ties`` is of all households, and ``amounts`` of those that are not at ``value``."""

    kind = "poverty_map_two_parts"
    per_unit = True
    block_elements = 5_000_000

    value: float
    ties: CountLikelihood
    amounts: PovertyLikelihood

    @cached_property
    def _untied(self) -> IntArray:
        return np.flatnonzero(self.observed != self.value)

    def survey_weights(self) -> Array | None:
        return self.ties.weight

    def point_mass(self) -> float:
        return self.value

    def prepared(self, posterior: Samples) -> Samples:
        ties = self.ties.prepared(of_ties(posterior))
        return {**self.amounts.prepared(posterior), **{TIE + k: v for k, v in ties.items()}}

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        density = self.ties.log_density(of_ties(posterior), rows)
        own, at = rows_among(rows, self._untied, len(self.area))
        if len(at):
            density[:, at] += self.amounts.log_density(posterior, own)
        return density

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        """A tie is at the middle of its step. The sample says how much lies beneath that."""
        chance = self.ties.left_out_mean(of_ties(posterior), rows)
        beneath = np.mean(self.amounts.observed < self.value)
        below, above = (chance / 2 + (1 - chance) * share for share in (beneath, 1 - beneath))
        own, at = rows_among(rows, self._untied, len(self.area))
        if len(at):
            score, chance = self.amounts.standardized(posterior, own), chance[:, at]
            is_higher = self.amounts.observed[own] > self.value
            below[:, at] = (1 - chance) * special.ndtr(score) + chance * is_higher
            above[:, at] = (1 - chance) * special.ndtr(-score) + chance * ~is_higher
        nearer = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return np.where(below < above, nearer, -nearer)

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        density = self.ties.group_log_density(of_ties(posterior), group)
        groups, own = np.unique(group[self._untied], return_inverse=True)
        density[:, groups] += self.amounts.group_log_density(posterior, own)
        return density

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        tied = self.ties.replicate(of_ties(posterior), rng)
        return np.where(tied > 0, self.value, self._every_amount(posterior, rng))

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        amounts = self._every_amount(posterior, rng)  # the tied took no part in their fit
        amounts[:, self._untied] = self.amounts.replicate_left_out(posterior, rng)
        tied = self.ties.replicate_left_out(of_ties(posterior), rng)
        return np.where(tied > 0, self.value, amounts)

    def _every_amount(self, posterior: Samples, rng: np.random.Generator) -> Array:
        """One for each household, tied or not. A subarea without amounts gets a new effect."""
        predictor = Predictor.from_saved(self.ties.design, self.ties.effects)
        variance, drawn = household_variance(posterior, self.area), dict(posterior)
        if subarea := self.amounts.subarea:
            effect = predictor.effects[-1]
            assert effect.level is not None
            first = np.unique(effect.level, return_index=True)[1]
            sd = np.sqrt(subarea_ratio(posterior, subarea) * variance[:, first])
            every = sd * rng.standard_normal(sd.shape)
            every[:, np.unique(effect.level[self._untied])] = posterior[effect.variable]
            drawn[effect.variable] = every
        noise = np.sqrt(variance) * rng.standard_normal(variance.shape)
        return self.amounts.scale.backward(predictor.at(drawn) + noise)
