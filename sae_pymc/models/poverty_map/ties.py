"""A mass of households at one value, such as zero, as the first part of a two-part model.

A logistic regression with the formula's covariates and terms says which households have that value.
The others' amounts follow the usual model. The parts share no parameter, so each is fitted alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask
from sae_pymc.errors import rounded
from sae_pymc.hierarchy.effects.independent import IndependentTerm
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.domains import flat_labels
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.models.counts.data import EFFECT_SCALE, CountSample
from sae_pymc.models.counts.observations import SampledCounts
from sae_pymc.models.poverty_map.census_draws import CensusEffects
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.numerics.latent.predictor import Effect

LEAST_SHARE, _FEWEST_HOUSEHOLDS = 0.1, 10
# A heap in the middle is rounding, whose chance neither rises nor falls with a covariate.
_MOST_SHARE_BEYOND = 0.05


def heap(values: Array, weights: Array) -> float | None:
    """The commonest value at either end, if it holds `LEAST_SHARE` of the survey."""
    distinct, position, count = np.unique(values, return_inverse=True, return_counts=True)
    share = np.bincount(position, weights) / weights.sum()
    below = np.cumsum(share) - share
    at_an_end = np.minimum(below, 1 - below - share) <= _MOST_SHARE_BEYOND
    share = np.where(at_an_end & (count >= _FEWEST_HOUSEHOLDS), share, 0)
    return float(distinct[share.argmax()]) if share.max() >= LEAST_SHARE else None


@dataclass(frozen=True, eq=False)
class Ties:
    """The households that are ``tied`` at ``value``, their ``regression``, and its ``effects``."""

    value: float
    tied: Mask
    regression: CountSample
    effects: CensusEffects

    @classmethod
    def of(
        cls,
        value: float,
        tied: Mask,
        survey: Households,
        columns: list[str],
        further: Terms,
        effects: CensusEffects,
        areas: pd.Index,
        subareas: pd.Index,
    ) -> "Ties":
        """``areas`` and ``subareas`` are the labels of the ``survey``'s own two effects."""
        in_sample, each = survey.predictor.effects, list(further.each)
        if survey.has_area_effect:
            each.insert(0, replace(_intercept(in_sample[0], areas), per_domain=True))
        if survey.subarea:
            each.append(_intercept(in_sample[-1], subareas))
        rows, weight = np.arange(len(tied)), survey.weights if survey.weighted else None
        counts = SampledCounts(tied * 1.0, np.ones(len(tied)), survey.area, rows, weight)
        regression = CountSample(
            columns, Terms(tuple(each), EFFECT_SCALE), counts, survey.predictor
        )
        return cls(value, tied, regression, effects)

    def note(self, name: str) -> str:
        return (
            f"'{name}' is {rounded(self.value)} in {self.tied.mean():.0%} of the sample. A "
            "logistic regression on the same terms says which households have that value, and its "
            "parameters begin with 'tie::'. The rest of the model is of the other households."
        )


def _intercept(effect: Effect, labels: pd.Index) -> IndependentTerm:
    assert effect.level is not None
    return IndependentTerm(
        call=RandomTerm(tuple(labels.names)), name=effect.name, structure=effect.structure,
        level=effect.level, labels=flat_labels(labels),
    )  # fmt: skip
