"""A total among the areas, which a model would count on top of its parts."""

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import listing
from sae_pymc.files.totals import Total, named_total, summed_total, total_names
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.outcomes import OUTCOME

# Sizes may come from another source than their total, or lack a tiny area.
_SIZE_TOLERANCE = 0.002

# A total of independent samples has about the precision of all of them together, and so far more
# than any one. Its estimate lies in the middle of theirs.
_FEWEST_OTHER_ESTIMATES = 6
_PRECISION_OVER_ALL_OTHERS = (0.5, 2.0)
_PRECISION_OVER_NEXT_BEST = 3.0
_DISTANCE_IN_STANDARD_DEVIATIONS = 0.35


def total_warnings(areas: AreaTable) -> tuple[str, ...]:
    """A warning if some area looks like a total of others, by its name, its size or its figures.

    With several area columns, each is judged alone: "Total" may be a county, or a sex.
    """
    found = []
    for level, name in enumerate(areas.labels.names):
        if name == OUTCOME and areas.labels.nlevels > 1:
            continue
        codes, labels = pd.factorize(areas.labels.get_level_values(level))
        if total := _by_name(areas, codes, labels) or _by_figures(areas, codes, len(labels)):
            found.append(
                f"{listing(labels[list(total.rows)], 4)} in column '{name}' "
                f"looks like a total of other areas: {total.reason}. As an area it counts the "
                "same people twice, in the fit and in every aggregate. If it is a total, leave "
                "it out; it can serve as a benchmark."
            )
    return tuple(found)


def _by_name(areas: AreaTable, codes: IntArray, labels: pd.Index) -> Total | None:
    if len(labels) < 3:  # a total has two parts or more
        return None
    rows = total_names(labels.tolist())
    if 0 < len(rows) <= len(labels) / 2:
        return Total(tuple(rows), "its name says so")
    if total := named_total(_other_columns(areas)):
        named = np.unique(codes[list(total.rows)])
        if np.isin(codes, named).sum() == len(total.rows):  # and no other row has those labels
            return Total(tuple(named.tolist()), total.reason)
    return None


def _by_figures(areas: AreaTable, codes: IntArray, count: int) -> Total | None:
    def by_label(frame: pd.DataFrame) -> pd.DataFrame:
        return frame if count == len(areas) else frame.groupby(codes).sum()

    sizes = areas.default_weights if areas.size is None else areas.size
    for name, values, tolerance in (
        ("size", sizes, _SIZE_TOLERANCE),
        ("sample size", areas.n, 0.0),
    ):
        if values is None:
            continue
        if total := summed_total(by_label(pd.DataFrame({name: values})), tolerance):
            return Total(total.rows, f"the others add up to its {name}")
    if total := summed_total(by_label(_other_columns(areas).select_dtypes("number"))):
        return total
    return _by_precision(areas) if count == len(areas) else None


def _other_columns(areas: AreaTable) -> pd.DataFrame:
    names = [name for name in areas.labels.names if name in areas.attributes]
    return areas.attributes.drop(columns=names)


def _by_precision(areas: AreaTable) -> Total | None:
    """A first or last row that has the others' mean, and the precision of all of them together.

    Elsewhere in the table, such a row is more likely a small sample with an understated error.
    """
    if areas.direct.ndim > 1:
        return None
    usable = np.flatnonzero(np.isfinite(areas.direct) & (areas.direct_se > 1e-100))
    if len(usable) <= _FEWEST_OTHER_ESTIMATES:
        return None
    best = int(usable[areas.direct_se[usable].argmin()])
    others = usable[usable != best]
    if best not in (0, len(areas) - 1) or areas.n[best] < areas.n[others].sum() / 2:
        return None
    relative = (areas.direct_se[best] / areas.direct_se[others]) ** 2
    estimates = areas.direct[others]
    low, high = sorted([estimates.mean(), np.average(estimates, weights=relative)])
    margin = _DISTANCE_IN_STANDARD_DEVIATIONS * estimates.std()
    least, most = _PRECISION_OVER_ALL_OTHERS
    if (
        least * relative.sum() <= 1 <= most * relative.sum()
        and _PRECISION_OVER_NEXT_BEST * relative.max() <= 1
        and low - margin <= areas.direct[best] <= high + margin
    ):
        return Total((best,), "it has their mean, and is as precise as all of them together")
    return None
