"""Tables with several outcomes, each of which may have a unit of its own, and categories."""

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray, Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.frames import column
from sae_pymc.inputs.labels import is_blank
from sae_pymc.inputs.twins import check_levels

OUTCOME = "outcome"
"""The column in which `direct` names the outcomes. Among a model's domain columns, it is those."""

MOST_CATEGORIES = 30


def rows_by_outcome(labels: pd.Index, column: str = OUTCOME) -> dict[object, IntArray]:
    """Each outcome's positions among the domains. Without outcomes, all are under None."""
    if labels.nlevels == 1 or column not in labels.names or len(labels.unique(column)) == 1:
        return {None: np.arange(len(labels))}
    codes, names = labels.get_level_values(column).factorize()
    return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}


def about(outcome: object, message: str) -> str:
    """A finding of one outcome, if there are several."""
    return message if outcome is None or not message else f"Outcome '{outcome}': {message}"


def mixing_warning(labels: pd.Index, region: IntArray) -> str:
    """For regions that would average over the outcomes."""
    parts = rows_by_outcome(labels).values()
    if sum(len(np.unique(region[rows])) for rows in parts) == len(np.unique(region)):
        return ""
    return (
        f"This takes the outcomes {listing(labels.unique(OUTCOME), 3)} together, as if they were "
        f"parts of one population. To keep them apart, add '{OUTCOME}' to by."
    )


def in_own_order(labels: pd.Index, dtype: object) -> pd.Index:
    """Labels in the order of a categorical column, else sorted: never in that of the rows."""
    if isinstance(dtype, pd.CategoricalDtype):
        return labels[np.argsort(dtype.categories.get_indexer(labels))]
    is_mixed = len(set(map(type, labels))) > 1
    return labels[np.argsort(labels.astype(str) if is_mixed else labels)]


def read_categories(frame: pd.DataFrame, name: str, used: Mask) -> tuple[IntArray, pd.Index]:
    """Each row's position among the categories of the ``used`` rows; -1 where it has none."""
    series = column(frame, name)
    answered = used & ~is_blank(series)
    found = pd.Index(series[answered].unique().tolist(), name=name, tupleize_cols=False)
    if not 2 <= len(found) <= MOST_CATEGORIES:
        raise InputError(
            f"A column of categories needs 2 to {MOST_CATEGORIES} of them, and '{name}' has "
            f"{len(found):,}: {listing(found, 3)}."
        )
    check_levels(found, "data")
    categories = in_own_order(found, series.dtype)
    return np.where(answered, categories.get_indexer(series.astype(object)), -1), categories
