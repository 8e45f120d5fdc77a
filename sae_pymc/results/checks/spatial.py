"""Do neighbours have similar residuals? Moran's I, by the randomisation test of Cliff and Ord."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import flat_labels
from sae_pymc.results.selection import groups_of

_FEWEST_PAIRS = 10

READING = (
    "Above zero, neighbours depart from the model in the same direction, so a spatial term or a "
    "covariate is missing. A value below zero, as a spatial term can leave, is no fault."
)


@dataclass(frozen=True)
class Moran:
    """The statistic, its mean without any pattern, and the chance of one at least as large."""

    value: float
    expected: float
    p_value: float


def residual_moran(areas: AreaTable, area: IntArray, residuals: Array) -> Moran:
    """Moran's I of ``residuals``, of which each belongs to the area at its position in ``area``.

    A place's residuals are pooled over its units and years. A pattern that lasts would otherwise
    be counted once a year.
    """
    column, pairs = next(iter(areas.neighbours.items()))
    known = {*areas.labels.names, *areas.attributes}
    columns = [column] if column in known else column.split(":")
    if not known.issuperset(columns):
        raise InputError(f"It needs one value of '{column}' in each area.")
    place, places = groups_of(areas, columns)
    is_finite = np.isfinite(residuals)
    place = place[area[is_finite]]
    count = np.bincount(place, minlength=len(places))
    total = np.bincount(place, residuals[is_finite], minlength=len(places))
    seen = count > 0
    labels = flat_labels(places)[seen]
    ends = np.array([labels.get_indexer(pairs[side]) for side in ("area", "neighbour")])
    first, second = ends[:, (ends >= 0).all(axis=0)]
    if len(first) < _FEWEST_PAIRS:
        raise InputError(f"It needs {_FEWEST_PAIRS} pairs of neighbours that both have a sample.")
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(labels),) * 2)
    return moran(total[seen] / np.sqrt(count[seen]), sparse.csr_array(links + links.T))


def moran(values: Array, adjacency: sparse.csr_array) -> Moran:
    """The test for a symmetric matrix of 0 and 1, with its moments over all permutations."""
    n, centred = len(values), values - values.mean()
    squares, degree = centred @ centred, adjacency.sum(axis=1)
    s0, s1, s2 = degree.sum(), 2 * degree.sum(), 4 * degree @ degree
    value, expected = n / s0 * (centred @ (adjacency @ centred)) / squares, -1 / (n - 1)
    kurtosis = n * (centred**4).sum() / squares**2
    second_moment = (
        n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    ) / ((n - 1) * (n - 2) * (n - 3) * s0**2)
    variance = second_moment - expected**2
    if not variance > 1e-12:
        raise InputError("Every area is a neighbour of every other, or all residuals are equal.")
    return Moran(float(value), expected, float(special.ndtr((expected - value) / variance**0.5)))
