"""A row's counts are as likely as all the steps of the chain together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.counts.likelihood import CountLikelihood
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.families import FAMILIES, chained, counts_along_chain
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.likelihood import Likelihood, prefix_of, rows_among, submodel
from sae_pymc.numerics.weighting.second_stage import first_stage

_BINOMIAL = FAMILIES["binomial"]
_LARGEST_VARIANCE = 25.0
_FLATTENING = 0.346  # the mean of logistic(N(m, v)) is nearly logistic(m / √(1 + 0.346 v))


def rows_left(counts: Array, index: int) -> IntArray:
    """Those with a unit in the category at ``index``, or in a later one."""
    return np.flatnonzero(counts[:, index:].sum(1) > 0)


def _against_all(steps: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Each category's log odds against all others as a normal's mean and variance, from the steps'.

    Beyond the first, the share's mean is exact, and its variance comes by the delta method.
    """
    chances = [_BINOMIAL.averaged_mean(mean, variance) for mean, variance in steps]
    shares, found = np.clip(chained(chances), 1e-12, 1 - 1e-12), steps[:1]
    of_left = np.cumsum([q**2 * v for q, (_, v) in zip(chances, steps, strict=True)], axis=0)
    of_own = [(1 - q) ** 2 * v for q, (_, v) in zip(chances, steps, strict=True)]
    for index, own in enumerate([*of_own[1:], 0.0], start=1):
        share = shares[..., index]
        variance = np.minimum((of_left[index - 1] + own) / (1 - share) ** 2, _LARGEST_VARIANCE)
        found.append((_BINOMIAL.link(share) * np.sqrt(1 + _FLATTENING * variance), variance))
    return found


@dataclass(frozen=True, eq=False)
class MultinomialLikelihood(Likelihood):
    """``observed`` has each sampled domain's counts, as (rows, categories).

    Attributes
    ----------
    names, steps
        Each step's submodel, and the likelihood of its `rows_left`. The first has all rows.
    """

    kind = "multinomial"
    block_elements = 5_000_000

    names: tuple[str, ...]
    steps: tuple[CountLikelihood, ...]

    @cached_property
    def _rows(self) -> list[IntArray]:
        return [rows_left(self.observed, index) for index in range(len(self.steps))]

    @cached_property
    def _predictor(self) -> Predictor:
        first = self.steps[0]
        return Predictor.from_saved(first.design, first.effects)[first.cell]

    def has_counts(self) -> bool:
        return True

    def survey_weights(self) -> Array | None:
        return self.steps[0].weight

    def prepared(self, posterior: Samples) -> Samples:
        found = dict(posterior)
        for name, step in zip(self.names, self.steps, strict=True):
            own = step.prepared(submodel(posterior, name))
            found |= {prefix_of(name) + variable: values for variable, values in own.items()}
        return found

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        total = np.zeros((len(posterior["area_mean"]), len(self.observed[rows])))
        for index, (name, step) in enumerate(zip(self.names, self.steps, strict=True)):
            own, at = rows_among(rows, self._rows[index], len(self.area))
            if len(at):
                total[:, at] += step.log_density(submodel(posterior, name), own)
        return total

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        total = np.zeros((len(posterior["area_mean"]), group.max() + 1))
        for name, step, rows in zip(self.names, self.steps, self._rows, strict=True):
            groups, own = np.unique(group[rows], return_inverse=True)
            total[:, groups] += step.group_log_density(submodel(posterior, name), own)
        return total

    def _given_the_others(self, posterior: Samples, rows: slice) -> list[tuple[Array, Array]]:
        """Each step's log odds, as a mean and a variance. A row that it lacks has them as drawn."""
        found = []
        for index, (name, step) in enumerate(zip(self.names, self.steps, strict=True)):
            drawn, (own, at) = (
                first_stage(submodel(posterior, name)),
                rows_among(rows, self._rows[index], len(self.area)),
            )
            mean = self._predictor[rows].at(drawn)
            variance = np.zeros(mean.shape)
            if len(at):
                mean[:, at], variance[:, at] = step.given_the_others(drawn, own)
            found.append((mean, variance))
        return found

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        """Each category against all the others."""
        counts = self.observed[rows]
        scores = [
            count_integrals.normal_scores(
                _BINOMIAL, (own, own), counts.sum(1), mean, np.sqrt(variance)
            )
            for own, (mean, variance) in zip(
                counts.T, _against_all(self._given_the_others(posterior, rows)), strict=True
            )
        ]
        return np.stack(scores, axis=-1)

    def _counts_given(self, log_odds: list[Array], rng: np.random.Generator) -> Array:
        chances = list(map(_BINOMIAL.mean, log_odds))
        return np.stack(list(counts_along_chain(chances, self.observed.sum(1), rng)), axis=-1)

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        each = self._given_the_others(posterior, slice(None))
        return self._counts_given(
            [rng.normal(mean, np.sqrt(variance)) for mean, variance in each], rng
        )

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        each = [first_stage(submodel(posterior, name)) for name in self.names]
        return self._counts_given(list(map(self._predictor.at, each)), rng)


@dataclass(frozen=True, eq=False)
class UnitMultinomialLikelihood(MultinomialLikelihood):
    """The counts of each sampled unit or cluster."""

    kind = "unit_multinomial"
    per_unit = True
