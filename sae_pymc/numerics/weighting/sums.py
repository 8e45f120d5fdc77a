"""Weights scaled within groups, and the sums that a likelihood to their power depends on."""

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.gaussian.area_sums import AreaSums


def scaled_weights(weights: Array, group: IntArray) -> Array:
    """Weights that add up to each group's effective size, (Σw)² / Σw²."""
    return weights * np.bincount(group, weights)[group] / np.bincount(group, weights**2)[group]


def weighted_area_sums(
    design: Array, response: Array, area: IntArray, areas: int, power: Array
) -> AreaSums:
    """`area_sums` of a likelihood in which each unit has a power. ``count`` is their sum."""
    count, units = np.bincount(area, power, areas), len(area)
    rows = np.column_stack([design, response])
    shares = sparse.csc_array((power / count[area], area, np.arange(units + 1)), (areas, units))
    mean = shares @ rows
    deviation = (rows - mean[area]) * np.sqrt(power)[:, None]
    within = deviation.T @ deviation
    # A column that is constant within areas leaves rounding noise, which would pass for signal.
    varies = np.diag(within) > 1e-24 * (count @ mean**2)
    squares = np.bincount(area, deviation[:, -1] ** 2, areas)
    return AreaSums(count, mean, within * np.outer(varies, varies), squares * varies[-1])
