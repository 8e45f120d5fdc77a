"""The ``weights`` argument of the unit-level models."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, rounded
from sae_pymc.files.origin import origin_of, selected_rows
from sae_pymc.inputs.frames import numbers, refuse, where
from sae_pymc.numerics.weighting.sums import scaled_weights

_SIGNIFICANCE = 0.05
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class SurveyWeights:
    """Checked weights of the rows that stay in the sample.

    Attributes
    ----------
    name
        The user's column; None if there are no weights.
    values
        Positive, with mean 1. Exactly 1 without weights or if all are equal.
    left_out
        The note on rows of weight zero; empty if there were none.
    """

    name: str | None
    values: Array
    left_out: str = ""

    @cached_property
    def equal(self) -> bool:
        """Whether the fit is the unweighted one."""
        return bool(np.all(self.values == 1))

    def scaled(self, area: IntArray) -> Array:
        """The power of each unit's likelihood. They add up to each area's effective size."""
        return scaled_weights(self.values, area)

    def effective_size(self, area: IntArray, areas: int) -> Array:
        """Kish's (Σw)² / Σw² for each area, and zero where there is no sample."""
        return np.bincount(area, self.scaled(area), areas)

    def notes(
        self, design: Array, response: Array, area: IntArray, what: str, scores: Array | None = None
    ) -> tuple[str, ...]:
        """What a fit says of its weights: how it used them, and whether they mattered.

        ``what`` names the mean of ``response``, as in "mean of 'income'". The test is linear, and
        serves shares and rates too. It is made on ``scores`` if the model transforms the response.
        """
        if self.name is None:
            return ()
        left_out = (self.left_out,) if self.left_out else ()
        if self.equal:
            same = f"The weights '{self.name}' are all equal, so this is the unweighted fit."
            return (same, *left_out)
        used = (
            f"This is a pseudo-posterior under the survey weights '{self.name}'. Within their "
            f"areas, the {len(area):,} sampled rows count as {self.scaled(area).sum():,.0f} of "
            "equal weight."
        )
        return (used, self._verdict(design, response, area, what, scores), *left_out)

    def _verdict(
        self, design: Array, response: Array, area: IntArray, what: str, scores: Array | None
    ) -> str:
        # These load Numba, which nothing else that reads weights needs.
        from sae_pymc.numerics.latent.predictor import Effect
        from sae_pymc.numerics.weighting.linear import informativeness

        effects = [Effect.independent("area", area, int(area.max()) + 1)]
        test = informativeness(design, response, self.values, effects)
        if scores is not None:
            on_scale = informativeness(design, scores, self.values, effects)
            test = test._replace(p_value=on_scale.p_value)
        p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.2g}"
        figures = (
            f"Without them, a linear model puts the overall {what} at {rounded(test.unweighted)}, "
            f"against {rounded(test.weighted)} with them."
        )
        if test.p_value < _SIGNIFICANCE:
            return (
                "The weights matter: they are related to the response beyond what the covariates "
                f"and areas explain ({p_value}). {figures}"
            )
        return (
            "The weights matter little: they show no relation to the response beyond what the "
            f"covariates and areas explain ({p_value}). {figures}"
        )


def survey_weights(frame: pd.DataFrame, name: str | None) -> tuple[pd.DataFrame, SurveyWeights]:
    """The sample without its rows of weight zero, and the weights of the others.

    Call it before reading any other column, since a row of weight zero may be incomplete.
    """
    if name is None:
        return frame, SurveyWeights(None, np.ones(len(frame)))
    values, rows = numbers(frame, name, allow_missing=True), origin_of(frame, name)
    advice = "Every row needs a weight, and a weight of 0 leaves its row out."
    refuse(np.isnan(values), f"The weight '{name}' is missing", rows, advice)
    refuse(values < 0, f"The weight '{name}' is negative", rows, advice)
    zero, left_out = values == 0, ""
    if zero.all():
        raise InputError(f"The weight '{name}' is zero in every row, which leaves no sample.")
    if zero.any():
        left_out = f"Left out of the sample, since '{name}' is zero there: {where(zero, rows)}."
        frame, values = selected_rows(frame, ~zero), values[~zero]
    values = values / values.max()
    if values.min() > 1 - _ROUNDING:
        values = np.ones(len(values))
    return frame, SurveyWeights(name, values / values.mean(), left_out)


def weighted_means(
    values: Array,
    weights: Array,
    area: IntArray,
    areas: int,
    size: Array | None = None,
    cluster: IntArray | None = None,
) -> tuple[Array, Array]:
    """Hájek means by area, with linearised standard errors; NaN where there is none.

    The rows are taken as independent, or else each ``cluster`` of them, which lies in one area.
    ``size``, each area's units in the population, adds the finite-population correction.
    """
    count, total = np.bincount(area, minlength=areas), np.bincount(area, weights, areas)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.bincount(area, weights * values, areas) / total
        influence: Array = weights * (values - mean[area])
        drawn = count
        if cluster is not None:
            _, first, code = np.unique(cluster, return_index=True, return_inverse=True)
            influence, area = np.bincount(code, influence).astype(float), area[first]
            drawn = np.bincount(area, minlength=areas)
        squares = np.bincount(area, influence**2, areas)
        variance = np.where(drawn > 1, squares / total**2 * drawn / (drawn - 1), np.nan)
        if size is not None:
            unsampled = 1 - count / size
            variance = np.where(unsampled > 1e-9, variance * unsampled, 0)
    return mean, np.where(count > 0, np.sqrt(variance), np.nan)
