"""The count regressions' pointwise likelihood, with every effect integrated out.

A row's own count keeps its exact likelihood. What the other rows say of its predictor comes from
the normal models' algebra, in which a normal observation stands for each of them. Those are found
once, at the parameters' posterior medians, and so is a correction for what they miss.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sae_pymc._runtime.threads import draw_blocks, map_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.counts import Withheld, counts_of
from sae_pymc.numerics.latent.families import FAMILIES, Family
from sae_pymc.numerics.latent.left_out import FigureGaps, GroupsOut
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.propagation import NormalCounts
from sae_pymc.numerics.latent.targets import CellMeans, Combinations
from sae_pymc.numerics.likelihood import Likelihood, membership, some_draws
from sae_pymc.numerics.weighting.second_stage import first_stage

_DRAWS_FOR_SLOPES = 100


def parameter_medians(predictor: Predictor, posterior: Samples) -> dict[str, Array]:
    """A typical draw of the coefficients and of the effects' parameters."""
    drawn = first_stage(posterior)
    names = [name for effect in predictor.effects for name in effect.parameters]
    medians = {name: np.median(drawn[name], axis=0, keepdims=True) for name in names}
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

    @cached_property
    def _powers(self) -> Array | float:
        return 1.0 if self.power is None else self.power

    @cached_property
    def _log_constant(self) -> Array:
        """What `Counts` leaves out of each row's likelihood."""
        constant = self._powers * self._family.log_constant(self.observed, self.exposure)
        return np.where(np.isnan(self.observed), 0, constant)

    @cached_property
    def _as_normal(self) -> NormalCounts:
        count, exposure = self._powers * self.observed, self._powers * self.exposure
        counts = counts_of(self._family, count, exposure, self.withheld)
        figures = None if self.figures is None else FigureGaps(Combinations(**self.figures))
        return NormalCounts.of(counts, self._predictor[self.cell], figures, self.medians)

    @cached_property
    def _corrected_constant(self) -> Array:
        return self._log_constant + self._as_normal.correction(np.arange(len(self.cell)))

    def prepared(self, posterior: Samples) -> Samples:
        return self._as_normal.one_out.prepared(first_stage(posterior))

    def given_the_others(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        return self._as_normal.given_the_others(first_stage(posterior), rows)

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        counts, moments = self._as_normal.counts[rows], self.given_the_others(posterior, rows)
        return count_integrals.log_integral(counts, *moments) + self._corrected_constant[rows]

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        mean, variance = self.given_the_others(posterior, rows)
        count, exposure = self.observed[rows], self.exposure[rows]
        low, high = (np.where(np.isnan(count), end, count) for end in self.withheld or (0, 0))
        return count_integrals.normal_scores(
            self._family, (low, high), exposure, mean, np.sqrt(variance)
        )

    def left_out_mean(self, posterior: Samples, rows: slice) -> Array:
        """Each row's expected share or rate, given all the others."""
        return self._family.averaged_mean(*self.given_the_others(posterior, rows))

    def has_counts(self) -> bool:
        return True

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        mean, variance = self.given_the_others(posterior, slice(None))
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
        posterior, counts, in_group = self.prepared(posterior), self._as_normal, membership(group)

        def ratios(at: slice) -> Array:
            moments = self.given_the_others(some_draws(posterior, at), slice(None))
            return counts.log_ratio(slice(None), *moments) @ in_group

        of_rows = np.concatenate(map_blocks(ratios, len(posterior["coefficients"]), len(group)))
        constant = np.bincount(group, self._log_constant + counts.correction(group))
        return GroupsOut(counts.normal, counts.figures, group)(posterior) + of_rows + constant


@dataclass(frozen=True, eq=False)
class UnitCountLikelihood(CountLikelihood):
    """A count for each sampled unit or cluster."""

    kind: ClassVar[str] = "unit_count_regression"
    per_unit: ClassVar[bool] = True
