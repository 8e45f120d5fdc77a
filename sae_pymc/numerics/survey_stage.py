"""A stage of a survey's design as arrays, and the covariances that it gives to totals."""

from dataclasses import dataclass

import numpy as np

from sae_pymc._types import Array, IntArray


def cross(outer: IntArray, inner: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Number the pairs of codes that occur. Returns each row's pair and each pair's two codes."""
    width = int(inner.max()) + 1
    pairs, codes = np.unique(outer.astype(np.int64) * width + inner, return_inverse=True)
    return codes, pairs // width, pairs % width


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of sampling, over all rows, whether or not they enter an estimate.

    The strata of a later stage are the clusters of the stage before.

    Attributes
    ----------
    cluster
        Each row's cluster.
    stratum
        Each cluster's stratum.
    fraction
        The share of each stratum's clusters that is in the sample; 0 without `fpc`.
    chance
        Each stratum's own chance of selection at the earlier stages.
    """

    cluster: IntArray
    stratum: IntArray
    fraction: Array
    chance: Array

    @classmethod
    def with_replacement(cls, cluster: IntArray, stratum: IntArray) -> "Stage":
        return cls(cluster, stratum, np.zeros(stratum.max() + 1), np.ones(stratum.max() + 1))

    @property
    def count(self) -> IntArray:
        """The number of sampled clusters in each stratum."""
        return np.bincount(self.stratum)

    @property
    def lonely(self) -> Array:
        """The strata whose single cluster stands for others, and hides their variance."""
        return (self.count == 1) & (self.fraction < 1) & (self.chance > 0)


def stage_covariance(
    stage: Stage, area: IntArray, cluster: IntArray, influence: Array, lonely_cluster: str
) -> Array:
    """What one stage adds to each area's covariances, as (areas, estimates, estimates).

    ``influence`` is (units, estimates), and ``cluster`` each unit's cluster at that stage. An area
    is a domain of the whole sample: a cluster that has no unit in it still counts there, with a
    total of zero. A "part" is an area's piece of a stratum.
    """
    cell, cell_area, cell_cluster = cross(area, cluster)
    part, part_area, part_stratum = cross(cell_area, stage.stratum[cell_cluster])
    count, lonely = stage.count[part_stratum], stage.lonely[part_stratum]
    totals = np.array([np.bincount(cell, values) for values in influence.T])
    centres = np.array([np.bincount(part, values) for values in totals]) / count
    if lonely_cluster == "adjust":
        centres[:, lonely] = 0
    deviations, absent = totals - centres[:, part], count - np.bincount(part)
    factor = (stage.chance * (1 - stage.fraction))[part_stratum] * count / np.maximum(count - 1, 1)
    covariance = np.empty((part_area.max() + 1, len(totals), len(totals)))
    for a, b in zip(*np.triu_indices(len(totals)), strict=True):
        products = (
            np.bincount(part, deviations[a] * deviations[b]) + absent * centres[a] * centres[b]
        )
        covariance[:, a, b] = covariance[:, b, a] = np.bincount(part_area, factor * products)
    if lonely_cluster == "average":
        usable = np.bincount(part_area, ~lonely)
        covariance *= (np.bincount(part_area) / np.where(usable > 0, usable, np.nan))[:, None, None]
    return covariance
