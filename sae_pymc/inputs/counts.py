"""A table of counts to checked arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import Columns, unique_domains
from sae_pymc.inputs.frames import RowNames, nonnegative, refuse, require_columns, to_pandas

_ROUNDING = 1 + 1e-12  # effective counts have been through arithmetic
LARGEST_COUNT = 1e12


def binomial_counts(
    data: Table, area: Columns, successes: str, trials: str, size: str | None
) -> tuple[AreaTable, Array]:
    """The areas, and their successes and failures as (areas, 2)."""
    frame = to_pandas(data)
    labels = unique_domains(frame, area)
    tried = _counts(frame, trials, labels)
    found = _counts(frame, successes, labels, optional=tried == 0)
    found = within_trials(found, tried, successes, trials, labels)
    return _areas(frame, labels, found, tried, size, None), np.column_stack([found, tried - found])


def within_trials(
    found: Array, tried: Array, successes: str, trials: str, where: RowNames
) -> Array:
    """The successes, which may exceed their trials by no more than rounding."""
    refuse(
        found > tried * _ROUNDING,
        f"The successes ('{successes}') exceed the trials ('{trials}')",
        where,
        "Trials count everyone in the sample, the successes included.",
    )
    return np.minimum(found, tried)


def multinomial_counts(
    data: Table, area: Columns, counts: Sequence[str], size: str | None
) -> tuple[AreaTable, Array]:
    """The areas, and their counts as (areas, categories)."""
    frame = to_pandas(data)
    labels = unique_domains(frame, area)
    categories, table = category_counts(frame, counts, np.ones(len(frame), bool), labels)
    return _areas(frame, labels, table, table.sum(axis=1), size, categories), table


def category_counts(
    frame: pd.DataFrame, counts: Sequence[str], used: Mask, labels: RowNames = None
) -> tuple[pd.Index, Array]:
    """The categories, and (rows, categories) of counts. A row that is not ``used`` has none."""
    if not isinstance(counts, list | tuple | pd.Index | np.ndarray) or len(counts) < 2:
        raise InputError(f"counts must list two columns or more, one per category, not {counts!r}.")
    require_columns(frame.columns, counts, "data")
    categories = pd.Index(list(counts), name="category")
    if categories.has_duplicates:
        raise InputError(f"counts lists {listing(categories[categories.duplicated()])} twice.")
    table = np.column_stack([_counts(frame, name, labels, ~used) for name in categories])
    return categories, table * used[:, None]


def _counts(
    frame: pd.DataFrame, name: str, labels: RowNames, optional: Array | None = None
) -> Array:
    values = nonnegative(frame, name, labels, allow_missing=True)
    if optional is not None:
        values = np.where(optional & np.isnan(values), 0.0, values)
    about = f"Column '{name}' of the data"
    advice = (
        "Write 0 only where the count is known to be 0. Where it is unknown, set the area's trials "
        "and all its counts to 0, and it is predicted from the others. If counts are withheld "
        "because they are small, that makes the estimates too high: use sae.binomial with their "
        "range, as in withheld=(1, 9)."
    )
    refuse(np.isnan(values), f"{about} has missing values", labels, advice)
    refuse(values > LARGEST_COUNT, f"{about} is too large for a count", labels)
    return values


def _areas(
    frame: pd.DataFrame,
    labels: pd.Index,
    found: Array,
    trials: Array,
    size: str | None,
    categories: pd.Index | None,
) -> AreaTable:
    if not trials.any():
        raise InputError("No area has a sample: the trials are 0 everywhere.")
    sizes = None
    if size is not None:
        sizes = nonnegative(frame, size, labels)
        refuse(
            sizes > LARGEST_COUNT, f"Column '{size}' of the data is too large for a size", labels
        )
        refuse(
            trials > sizes * _ROUNDING,
            f"The sample is larger than the population ('{size}')",
            labels,
            "A size counts all of an area's units, the sampled ones included.",
        )
    sampled = np.where(trials > 0, trials, np.nan)
    direct = (found.T / sampled).T
    direct_se = np.sqrt(((direct * (1 - direct)).T / sampled).T)
    weights = trials if sizes is None else sizes
    return AreaTable(
        labels, trials, direct, direct_se, frame.copy(), sizes, weights, categories, (0, 1)
    )
