"""The count regressions' pointwise likelihood, with every effect integrated out.

A row's own count keeps its exact likelihood. What the other rows say of its predictor comes from
the normal models' algebra, in which a normal observation stands for each of them. Those are found
once, by expectation propagation (Minka 2001) at the parameters' posterior medians.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sae_pymc._runtime.threads import draw_blocks, map_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.counts import Counts, Withheld, counts_of
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.families import FAMILIES, Family
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.left_out import FigureGaps, GroupsOut, OneOut
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.targets import CellMeans, Combinations
from sae_pymc.numerics.likelihood import Likelihood, membership, normal_log_density, some_draws
from sae_pymc.numerics.weighting.second_stage import first_stage

_DRAWS_FOR_SLOPES = 100
_MOST_SWEEPS, _TOLERANCE = 200, 1e-3
_LONGEST_STEP = 0.7  # all rows move at once, so whole steps would overshoot
_LEAST_VARIANCE = 1e-8  # of a predictor that no effect reaches


def parameter_medians(predictor: Predictor, posterior: Samples) -> dict[str, Array]:
    """A typical draw of the coefficients and of the effects' parameters."""
    drawn = first_stage(posterior)
    names = [name for effect in predictor.effects for name in effect.parameters]
    medians = {name: np.median(drawn[name], keepdims=True) for name in names}
    # Correlated coefficients have medians that need not go together.
    return medians | {"coefficients": drawn["coefficients"].mean(0, keepdims=True)}


def figure_gaps(cells: CellMeans, figures: Constraint, posterior: Samples) -> Combinations:
    """Each region's mean less its uncertain figure, as a linear function of the effects."""
    step = max(1, len(posterior["coefficients"]) // _DRAWS_FOR_SLOPES)
    some = some_draws(first_stage(posterior), slice(None, None, step))
    predictor = cells.predictor.at(some)
    means = cells.means_at(predictor, some)
    shares = figures.weights[cells.area] * cells.share
    of_cells = Constraint(figures.region[cells.area], shares, figures.figure, figures.se)
    linear = of_cells.linearised(predictor, means, cells.slopes_at(predictor, some, means))
    regions = Combinations.of(cells.predictor).in_regions(linear)
    offset = regions.offset - linear.figure
    return Combinations(regions.of_levels, regions.design, offset, figures.se**2)


@dataclass(frozen=True, eq=False)
class CountLikelihood(Likelihood):
    """A count for each sampled domain.

    Attributes
    ----------
    cell
        Each observation's row in ``design`` and in the ``effects``.
    medians
        As `parameter_medians` gives them.
    weight, power
        None in an unweighted fit. In a weighted one, a row's density is raised to its power, as it
        is in the pseudo-posterior.
    figures
        The fields of `figure_gaps`, if the likelihood is given a benchmark.
    withheld
        The range of the counts that are NaN in ``observed``.
    """

    kind: ClassVar[str] = "count_regression"

    family: str
    exposure: Array
    cell: IntArray
    design: Array
    effects: tuple[dict[str, Any], ...]
    medians: dict[str, Array]
    weight: Array | None = None
    power: Array | None = None
    figures: dict[str, Any] | None = None
    withheld: Withheld = None

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor.from_saved(self.design, self.effects)

    def survey_weights(self) -> Array | None:
        return self.weight

    def _counts(self, rows: slice) -> tuple[Counts, Array]:
        """Some rows' likelihood, and the constant that it leaves out."""
        count, exposure = self.observed[rows], self.exposure[rows]
        power = 1.0 if self.power is None else self.power[rows]
        constant = np.where(np.isnan(count), 0, power * self._family.log_constant(count, exposure))
        return counts_of(self._family, power * count, power * exposure, self.withheld), constant

    @cached_property
    def _as_normal(self) -> Observations:
        counts, rows = self._counts(slice(None))[0], self._predictor[self.cell]
        mean = self.medians["coefficients"] @ rows.design.T
        (response,), (precision,) = count_integrals.as_normal(counts, mean, np.ones_like(mean))
        step, change = _LONGEST_STEP, np.inf
        for _ in range(_MOST_SWEEPS):
            one_out = OneOut(Observations(rows, response, Errors(1 / precision)), self._figure_gaps)
            error, _, variance = one_out.in_parts(self.medians, slice(None))
            variance = np.maximum(variance, _LEAST_VARIANCE)
            (found,), (own,) = count_integrals.as_normal(counts, response - error, variance)
            # The change in each row's pull on its predictor, in posterior sds.
            moved = np.abs(own * (found - response + error) - precision * error)
            change, last = np.max(moved / np.sqrt(own + 1 / variance)), change
            step = min(1.2 * step, _LONGEST_STEP) if change < last else step / 2
            score = step * own * found + (1 - step) * precision * response
            precision = step * own + (1 - step) * precision
            response = score / precision
            if change < _TOLERANCE:
                break
        return Observations(rows, response, Errors(1 / precision))

    @property
    def _figure_gaps(self) -> FigureGaps | None:
        return None if self.figures is None else FigureGaps(Combinations(**self.figures))

    @cached_property
    def _one_out(self) -> OneOut:
        return OneOut(self._as_normal, self._figure_gaps)

    def prepared(self, posterior: Samples) -> Samples:
        return self._one_out.prepared(first_stage(posterior))

    def _given_the_others(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """The mean and variance of some rows' predictors, as (draws, rows)."""
        error, _, variance = self._one_out.in_parts(first_stage(posterior), rows)
        return self._as_normal.response[rows] - error, np.maximum(variance, 0)

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        return self._log_density(rows, *self._given_the_others(posterior, rows))

    def _log_density(self, rows: slice, mean: Array, variance: Array) -> Array:
        counts, constant = self._counts(rows)
        return count_integrals.log_integral(counts, mean, variance) + constant

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        mean, variance = self._given_the_others(posterior, rows)
        count, exposure = self.observed[rows], self.exposure[rows]
        low, high = (np.where(np.isnan(count), end, count) for end in self.withheld or (0, 0))
        return count_integrals.normal_scores(
            self._family, (low, high), exposure, mean, np.sqrt(variance)
        )

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        mean, variance = self._given_the_others(posterior, slice(None))
        predictor = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        return self._family.draw(self._family.mean(predictor), self.exposure, rng)

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        def draw(at: slice, stream: np.random.Generator) -> dict[str, Array]:
            predictor = self._predictor.at(some_draws(first_stage(posterior), at))[:, self.cell]
            return {"y": self._family.draw(self._family.mean(predictor), self.exposure, stream)}

        return draw_blocks(draw, len(posterior["coefficients"]), len(self.cell), rng)["y"]

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        """That of the normal observations, times each row's true density over its normal one."""
        posterior, normal = self.prepared(posterior), self._as_normal
        in_group = membership(group)

        def corrections(at: slice) -> Array:
            mean, variance = self._given_the_others(some_draws(posterior, at), slice(None))
            as_normal = normal_log_density(
                normal.response - mean, variance + normal.errors.variance
            )
            return (self._log_density(slice(None), mean, variance) - as_normal) @ in_group

        parts = map_blocks(corrections, len(posterior["coefficients"]), len(group))
        return GroupsOut(normal, self._figure_gaps, group)(posterior) + np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class UnitCountLikelihood(CountLikelihood):
    """A count for each sampled unit or cluster."""

    kind: ClassVar[str] = "unit_count_regression"
    per_unit: ClassVar[bool] = True
