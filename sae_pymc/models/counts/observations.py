"""The counts and exposures of the user's rows, checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, rounded
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.inputs.counts import LARGEST_COUNT
from sae_pymc.inputs.frames import RowNames, nonnegative, refuse
from sae_pymc.inputs.weights import weighted_means
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.families import Family

_LEAST_SCORE = 2.5
FEWEST_WEIGHTED_ROWS = 8
"""With fewer rows, an area's weighted mean keeps a marked part of an informative design's bias."""


def read_counts(
    family: ModelFamily, frame: pd.DataFrame, response: str, exposure: str | None, where: RowNames
) -> tuple[Array, Array]:
    """Each row's count and exposure. Where there is no exposure, the count may be missing."""
    about = f"Column '{response}' of the data"
    if exposure == response:
        raise InputError(f"'{response}' cannot be the count and what it is counted out of too.")
    count = nonnegative(frame, response, where, allow_missing=True)
    if exposure is None:
        exposed, advice = np.ones(len(frame)), "Leave out the rows that have no answer."
    else:
        exposed = nonnegative(frame, exposure, where, allow_missing=True)
        advice = f"Where nobody was observed, give '{exposure}' as 0: that row is then unsampled."
        refuse(
            np.isnan(exposed), f"Column '{exposure}' of the data has missing values", where, advice
        )
    count = np.where((exposed == 0) & np.isnan(count), 0.0, count)
    refuse(np.isnan(count), f"{about} has missing values", where, advice)
    refuse(count > LARGEST_COUNT, f"{about} is too large for a count", where)

    count = family.checked(count, exposed, response, exposure, where)
    if not exposed.any():
        raise InputError(f"No row has a sample: '{exposure}' is 0 everywhere.")
    return count, exposed


@dataclass(frozen=True, eq=False)
class SampledCounts:
    """The rows that have an exposure above zero.

    Attributes
    ----------
    area, cell
        Each row's position in the area table, and among the distinct rows of the predictor.
    weight
        The survey weight of each unit in a row; None in an unweighted fit.
    """

    count: Array
    exposure: Array
    area: IntArray
    cell: IntArray
    weight: Array | None = None

    def are_whole(self, family: ModelFamily) -> bool:
        """Whether the counts have the family's distribution, and not just its likelihood."""
        return not (np.any(self.count % 1) or (family.counts_units and np.any(self.exposure % 1)))

    @property
    def weighted_exposure(self) -> Array:
        return self.exposure if self.weight is None else self.weight * self.exposure

    def effective_exposure(self, areas: int) -> Array:
        """Each area's exposure, reduced by Kish's formula if the weights are unequal."""
        total = np.bincount(self.area, self.weighted_exposure, areas)
        if self.weight is None:
            return total
        squares = np.bincount(self.area, self.weight**2 * self.exposure, areas)
        return total**2 / np.where(squares > 0, squares, 1)

    def power(self) -> Array:
        """That of each row's likelihood. With it, an area has its `effective_exposure`."""
        if self.weight is None:
            return np.ones(len(self.count))
        total = np.bincount(self.area, self.weighted_exposure)[self.area]
        return (
            self.weight * total / np.bincount(self.area, self.weight**2 * self.exposure)[self.area]
        )

    def doubts_about_weights(self) -> list[str]:
        """Warn where scaling the weights within very small areas changes the overall estimate."""
        if self.weight is None:
            return []
        rows = np.median(np.bincount(self.area)[self.area])
        total = self.weight @ self.exposure
        weighted, power = self.weight @ self.count / total, self.power()
        se = np.linalg.norm(self.weight * (self.count - weighted * self.exposure)) / total
        scaled = power @ self.count / (power @ self.exposure)
        if rows >= FEWEST_WEIGHTED_ROWS or abs(scaled - weighted) <= _LEAST_SCORE * se:
            return []
        return [
            f"The weights go with the outcome, and a typical area has only {rows:.0f} rows. The "
            "fit then removes most of the design's bias, but not all. Compare "
            f"fit.aggregate(None) with the survey's weighted estimate, {rounded(weighted)}, and "
            "benchmark to that if they differ."
        ]

    def by_cell(self, family: Family) -> Counts:
        """The likelihood of each cell's rows together, each to its `power`."""
        power = self.power()
        return Counts(
            family, *(np.bincount(self.cell, power * x) for x in (self.count, self.exposure))
        )

    def direct(self, family: Family, areas: int, single_units: bool) -> tuple[Array, Array]:
        """Each area's observed share or rate, and its standard error; NaN without a sample.

        Rows that are ``single_units`` show their own variance. For others it is the family's.
        """
        mean, se = weighted_means(
            self.count / self.exposure, self.weighted_exposure, self.area, areas
        )
        if single_units:
            return mean, se
        with np.errstate(invalid="ignore", divide="ignore"):
            return mean, np.sqrt(
                np.maximum(family.variance(mean), 0) / self.effective_exposure(areas)
            )
