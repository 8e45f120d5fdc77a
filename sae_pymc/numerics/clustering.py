"""The analysis of variance of clusters within areas."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray


class Clustering(NamedTuple):
    """The correlation within clusters, the mean square between them, and the F test's p-value."""

    correlation: float
    mean_square: float
    p_value: float


def variance_between(values: Array, cluster: IntArray, area: IntArray) -> Clustering:
    """Pooled over the areas. Every code occurs, and each cluster lies in one area."""
    size, count = np.bincount(cluster), np.bincount(area)
    within_df, between_df = len(cluster) - len(size), len(size) - len(count)
    if within_df == 0:
        return Clustering(0.0, np.nan, 1.0)
    if between_df == 0 or not values.any():
        return Clustering(
            1.0, np.nan, 1.0
        )  # nothing shows that a cluster is worth more than a unit
    home = np.zeros(len(size), np.intp)
    home[cluster] = area
    cluster_mean, area_mean = np.bincount(cluster, values) / size, np.bincount(area, values) / count
    within = np.sum((values - cluster_mean[cluster]) ** 2) / within_df
    between = np.sum(size * (cluster_mean - area_mean[home]) ** 2) / between_df
    typical_size = (len(cluster) - np.sum(size**2 / count[home])) / between_df
    variance = max(0.0, (between - within) / typical_size)
    if variance + within == 0:
        return Clustering(1.0, np.nan, 1.0)
    p_value = special.fdtrc(between_df, within_df, between / max(within, 1e-12 * between))
    return Clustering(float(variance / (variance + within)), float(between), float(p_value))
