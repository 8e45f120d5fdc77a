"""The counts and exposures of the user's rows, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, rounded
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.inputs.counts import LARGEST_COUNT
from sae_pymc.inputs.frames import RowNames, nonnegative, refuse
from sae_pymc.inputs.weights import weighted_means
from sae_pymc.numerics.latent.counts import Counts, Withheld, counts_of
from sae_pymc.numerics.latent.families import Family

_LEAST_SCORE = 2.5
_MOST_POSSIBLE = 200  # the likelihood sums over them, in every row and draw
FEWEST_WEIGHTED_ROWS = 8
"""With fewer rows, an area's weighted mean keeps a marked part of an informative design's bias."""


def withheld_range(withheld: Any) -> Withheld:
    """The user's argument, checked."""
    if withheld is None:
        return None
    ends = list(withheld) if isinstance(withheld, tuple | list | np.ndarray) else []
    are_counts = all(isinstance(end, Real) and 0 <= float(end) <= LARGEST_COUNT for end in ends)
    if len(ends) != 2 or not are_counts or ends[0] % 1 or ends[1] % 1 or ends[0] > ends[1]:
        raise InputError(
            "withheld is the least and the greatest count that is withheld, as in (1, 9), not "
            f"{withheld!r:.40}."
        )
    if ends[1] - ends[0] >= _MOST_POSSIBLE:
        raise InputError(f"withheld may span {_MOST_POSSIBLE} counts at most, not {withheld!r}.")
    return int(ends[0]), int(ends[1])


def read_counts(
    family: ModelFamily,
    frame: pd.DataFrame,
    response: str,
    exposure: str | None,
    where: RowNames,
    withheld: Withheld,
) -> tuple[Array, Array]:
    """Each row's count and exposure. A count stays NaN if it is ``withheld``.

    Where there is no exposure, the count may be missing in any case.
    """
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
    missing, single_units = np.isnan(count), exposure is None and family.counts_units
    if withheld is None:
        if not single_units:
            advice += (
                " If counts are withheld because they are small, that would make the estimates "
                "too high: give their range instead, as in withheld=(1, 9)."
            )
        refuse(missing, f"{about} has missing values", where, advice)
    elif single_units:
        raise InputError("withheld= is for counts. Name the column of their trials with trials=.")
    elif not np.any(~missing & (exposed > 0)) and missing.any():
        raise InputError(f"{about} has no count but withheld ones, which are too little to fit.")
    else:
        problem = f"A withheld count is at least {withheld[0]}, but '{exposure}' is less"
        refuse(missing & family.counts_units & (exposed < withheld[0]), problem, where)
    refuse(count > LARGEST_COUNT, f"{about} is too large for a count", where)

    count = family.checked(np.nan_to_num(count), exposed, response, exposure, where)
    if not exposed.any():
        raise InputError(f"No row has a sample: '{exposure}' is 0 everywhere.")
    return np.where(missing, np.nan, count), exposed


@dataclass(frozen=True, eq=False)
class SampledCounts:
    """The rows that have an exposure above zero.

    Attributes
    ----------
    area, cell
        Each row's position in the area table, and among the distinct rows of the predictor.
    weight
        The survey weight of each unit in a row; None in an unweighted fit.
    withheld
        The range of each count that is NaN. Such a row has a cell to itself.
    cluster
        Each row's cluster, if the user named them.
    """

    count: Array
    exposure: Array
    area: IntArray
    cell: IntArray
    weight: Array | None = None
    withheld: Withheld = None
    cluster: IntArray | None = None

    def only(self, rows: IntArray) -> tuple["SampledCounts", IntArray]:
        """Some of the rows with their cells numbered afresh, and those cells."""
        cells, cell = np.unique(self.cell[rows], return_inverse=True)
        weight, cluster = (None if x is None else x[rows] for x in (self.weight, self.cluster))
        own = self.count[rows], self.exposure[rows], self.area[rows]
        return SampledCounts(*own, cell, weight, self.withheld, cluster), cells

    def are_whole(self, family: ModelFamily) -> bool:
        """Whether the counts have the family's distribution, and not just its likelihood."""
        return not (
            np.any(self.count % 1 > 0) or (family.counts_units and np.any(self.exposure % 1))
        )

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
        count, exposure = (np.bincount(self.cell, power * x) for x in (self.count, self.exposure))
        return counts_of(family, count, exposure, self.withheld)

    def direct(self, family: Family, areas: int, single_units: bool) -> tuple[Array, Array]:
        """Each area's observed share or rate, and its standard error; NaN without a sample.

        They are NaN too where a count is withheld. Clusters, and rows that are ``single_units``,
        show their own variance. For other rows it is the family's.
        """
        mean, se = weighted_means(
            self.count / self.exposure, self.weighted_exposure, self.area, areas, None, self.cluster
        )
        if single_units or self.cluster is not None:
            return mean, se
        with np.errstate(invalid="ignore", divide="ignore"):
            return mean, np.sqrt(
                np.maximum(family.variance(mean), 0) / self.effective_exposure(areas)
            )
