"""Clusters that return year after year, which correlate an area's sampling errors.

`direct` says so in the column `COLUMN`, as "year=0.6,0.3". A column survives a file and a merge.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.cells import distinct_rows
from sae_pymc.inputs.time import is_time, read_times

COLUMN = "sampling_correlation"

# Labels alone prove nothing, since a new sample may use the same numbers again.
_LEAST_SCORE, _LEAST_SCORE_OF_LAG, _LEAST_CORRELATION = 4.0, 2.0, 0.15
_MOST_LAGS, _MOST_STEPS, _LEAST_EIGENVALUE = 24, 200, 0.02


def lag_correlations(
    frame: pd.DataFrame, area: Sequence[str], cluster: IntArray, influence: Array
) -> tuple[str, list[float]] | None:
    """The column of time and the errors' correlations at lags 1, 2 and so on; None if no sign.

    ``influence`` is each row's term in the linearization of its domain's estimate.
    """
    for time in reversed(area):
        if not is_time(pd.Index(frame[time].unique(), name=time)):
            continue
        try:
            step = read_times(frame, time).step
        except InputError:
            continue
        others = [name for name in area if name != time]
        series = distinct_rows(frame, others) if others else np.zeros(len(frame), np.intp)
        if lags := _pooled(series, step, cluster, influence):
            return time, _attainable(lags, min(int(step.max()) + 1, _MOST_STEPS))
    return None


def _pooled(series: IntArray, step: IntArray, cluster: IntArray, influence: Array) -> list[float]:
    """The clusters' totals give the variances and covariances. Each cluster counts alike."""
    keys = {"series": series, "cluster": cluster, "step": step}
    cells = pd.DataFrame(keys | {"total": influence}).groupby(list(keys)).sum().reset_index()
    cells["total"] *= cells.groupby(["series", "step"])["total"].transform("size")
    domains = (
        cells.assign(total=cells["total"] ** 2).groupby(["series", "step"], as_index=False).sum()
    )

    def pairs(table: pd.DataFrame, on: list[str], lag: int) -> Array:
        both = table.merge(table.assign(step=table["step"] - lag), on=[*on, "step"])
        return both[["total_x", "total_y"]].to_numpy()

    found, scores = [], []
    for lag in range(1, min(int(step.max()), _MOST_LAGS) + 1):
        products = pairs(cells, ["series", "cluster"], lag).prod(1)
        variances = pairs(domains, ["series"], lag).sum(0)
        found.append(max(products.sum(), 0) / (np.sqrt(variances.prod()) or 1))
        scores.append(products.sum() / (np.linalg.norm(products) or 1))
    if not np.any((np.array(scores) > _LEAST_SCORE) & (np.array(found) > _LEAST_CORRELATION)):
        return []
    return found[: np.flatnonzero(np.array(scores) > _LEAST_SCORE_OF_LAG)[-1] + 1]


def _attainable(lags: list[float], steps: int) -> list[float]:
    """Rounded, and shrunk until some errors can have them."""
    first_row = np.pad([0.0, *lags], (0, steps))[:steps]
    factor = 1.0
    while True:
        rounded = np.round(factor * first_row, 2)
        if linalg.eigvalsh(linalg.toeplitz(rounded))[0] > _LEAST_EIGENVALUE - 1:
            return rounded[1 : len(lags) + 1].tolist()
        factor *= 0.98


def as_text(time: str, lags: list[float]) -> str:
    return f"{time}={','.join(f'{value:g}' for value in lags)}"


def stated_correlation(areas: AreaTable) -> tuple[str, list[float]] | None:
    """What the table's `COLUMN` says, if the areas still run over its column of time."""
    if COLUMN not in areas.attributes or not len(given := areas.attributes[COLUMN].dropna()):
        return None
    time, _, lags = str(given.iloc[0]).rpartition("=")
    if time not in areas.labels.names or len(areas.labels.unique(time)) < 2:
        return None
    try:
        return time, [float(value) for value in lags.split(",")]
    except ValueError:
        return None
