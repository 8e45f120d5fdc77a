"""Differences between two years, or two groups, from the joint draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import InputError, listing, suggestion, warn
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.outcomes import OUTCOME, mixing_warning
from sae_pymc.inputs.regions import weights_of
from sae_pymc.numerics.regions import Regions
from sae_pymc.results.estimates import check_summary, on_scale, summarise
from sae_pymc.results.notes import fixed_by_benchmark, fixed_note, not_counted, noted
from sae_pymc.results.record import Record
from sae_pymc.results.regions import NO_WEIGHTS_FOR_TOTALS, NOT_COMBINED, as_regions, region_sums
from sae_pymc.results.rows import table_index
from sae_pymc.results.selection import (
    groups_of,
    having,
    label_text,
    listed,
    only_averages,
    only_grouped,
)


def change(
    record: Record,
    over: str,
    start: Any,
    end: Any,
    level: float = 0.95,
    by: Any = None,
    weights: Any = None,
    scale: str = "mean",
) -> pd.DataFrame:
    """End minus start, for each combination of the other columns or for each region."""
    check_summary(level)
    _check_arguments(record.areas, over, [start, end], by, weights, scale)
    if by is not None or scale == "total":
        record = only_averages(record, "has no total" if by is None else NOT_COMBINED)
    record, ungrouped = only_grouped(record, by)
    if by is not None and scale == "mean" and record.parts_of_ratio:
        return _of_ratios(record, over, start, end, level, by, weights)
    areas = record.areas
    sides = [[having(areas, over, label) for label in listed(side)] for side in (start, end)]
    before, after = (np.any(side, axis=0) for side in sides)
    if np.array_equal(before, after):
        raise InputError(f"start and end are the same {over}, '{span_text(start)}'.")
    others = [name for name in areas.labels.names if name != over]
    group, labels = groups_of(areas, others if by is None else by)
    draws, weight, known = on_scale(record, scale)
    if by is not None and scale == "mean":
        weight = weights_of(areas, weights)
    parts = [[np.where(rows, weight, 0) for rows in side] for side in sides]
    counted = [
        np.bincount(group, x) > 0 for side in (parts if scale == "mean" else sides) for x in side
    ]
    is_known = np.all(counted, axis=0)
    if scale == "mean":
        parts = [[_shares(group, part) for part in side] for side in parts]
    shares = [np.mean(side, axis=0) for side in parts]
    ends = f"'{span_text(start)}' and '{span_text(end)}'"
    if not is_known.any():
        raise InputError(f"None of {listing(labels, 3)} has rows for both {ends} of '{over}'.")
    problems = []
    if not is_known.all():
        problems.append(
            f"The change is blank for {listing(labels[~is_known])}, without rows of some weight "
            f"for both {ends}. A row with no estimate in the model's table is predicted."
        )
    if by is not None and over in areas.labels.names:
        problems += _unmatched(areas, others, [*sides[0], *sides[1]], is_known[group])
    if over != OUTCOME and (doubt := mixing_warning(areas.labels, group)):
        problems.append(doubt)
    for problem in problems:
        warn(problem, depth=2)
    values = _differences(draws, known, group, shares[0], shares[1], level)
    table = pd.DataFrame(values, table_index(labels, areas.categories))
    table.loc[np.repeat(~is_known, len(table) // len(labels))] = np.nan
    uncounted = region_sums(Regions(group, shares[0] + shares[1]), not_counted(record))
    is_fixed = fixed_by_benchmark(record, table["sd"].to_numpy(), uncounted)
    table.loc[is_fixed, "probability_of_increase"] = np.nan
    fixed = fixed_note("the change for", table.index[is_fixed], " and the probability is blank")
    return noted(table, record, [*ungrouped, *problems, *fixed, _assumption(record, over, ends)])


def _of_ratios(
    record: Record, over: str, start: Any, end: Any, level: float, by: Any, weights: Any
) -> pd.DataFrame:
    """A region's ratio is no weighted mean of its areas', so the regions are made first."""
    group, labels = groups_of(record.areas, by)
    columns = labels[group].to_frame(index=False)
    areas = replace(
        record.areas, attributes=record.areas.all_columns.assign(**dict(columns.items()))
    )
    regions = as_regions(replace(record, areas=areas), [*columns, over], weights)
    return change(regions, over, start, end, level)


def span_text(side: Any) -> str:
    """One end of a change in words."""
    *earlier, last = map(label_text, listed(side))
    return f"the average of {', '.join(earlier)} and {last}" if earlier else last


def _check_arguments(
    areas: AreaTable, over: str, ends: list[Any], by: Any, weights: Any, scale: str
) -> None:
    names = areas.labels.names
    if by is None and over not in names:
        raise InputError(
            f"over must be one of the columns in area, not {over!r:.60}. {suggestion(over, names)} "
            "To compare groups of areas by another column, give by= too: [] for all areas."
        )
    if any(listed(side).empty for side in ends):
        raise InputError(f"start and end are each a value of '{over}', or a list to average.")
    if scale == "total" and weights is not None:
        raise InputError(NO_WEIGHTS_FOR_TOTALS)
    if isinstance(by, str | list | tuple) and over in listed(by):
        raise InputError(f"The change is over '{over}', so by cannot hold it too.")
    if by is None and weights is not None:
        raise InputError("weights combine areas, so they need by=. by=[] is all areas together.")


def _shares(group: IntArray, weight: Array) -> Array:
    """Weights that sum to 1 in each group, or to 0 in one that has none."""
    total = np.bincount(group, weight)[group]
    return np.divide(weight, total, out=np.zeros(len(weight)), where=total > 0)


def _unmatched(areas: AreaTable, others: list[str], times: list[Mask], counted: Mask) -> list[str]:
    """A region that gains or loses an area changes for that reason alone."""
    place, places = groups_of(areas, others)
    is_single = np.ptp([np.bincount(place, rows & counted) for rows in times], axis=0) > 0
    if not is_single.any():
        return []
    return [
        f"Some areas count at one end only, so the change includes their coming or going: "
        f"{listing(places[is_single])}."
    ]


def _differences(
    draws: Array,
    known: dict[str, Array],
    group: IntArray,
    before: Array,
    after: Array,
    level: float,
) -> dict[str, Array]:
    # Each group keeps a row, even if it has none at either end.
    used = np.union1d(np.flatnonzero(before + after), np.unique(group, return_index=True)[1])
    first, last = (Regions(group[used], shares[used]) for shares in (before, after))

    def difference(values: Array) -> Array:
        part = values.reshape(len(values), len(group), -1)[:, used].reshape(len(values), -1)
        return region_sums(last, part) - region_sums(first, part)

    changes = np.concatenate(map_blocks(lambda at: difference(draws[at]), *draws.shape))
    summary = summarise(changes, level, "eti", {"estimate": difference(known["estimate"][None])[0]})
    is_infinite = np.isinf(known["sd"]).reshape(len(group), -1)[used].ravel()
    has_no_variance = region_sums(first, is_infinite) + region_sums(last, is_infinite) > 0
    # Benchmarks at both ends leave only rounding, whose sign means nothing.
    rounding = 1e-11 * region_sums(last, np.abs(draws[0]).reshape(len(group), -1)[used].ravel())
    summary["sd"][summary["sd"] <= rounding] = 0
    summary["sd"][has_no_variance & (summary["sd"] > 0)] = np.inf
    return summary | {"probability_of_increase": (changes > rounding).mean(axis=0)}


def _assumption(record: Record, over: str, ends: str) -> str:
    if over in record.description.correlated_errors:
        return f"The sampling errors of {ends} are correlated as sampling_correlation states."
    return (
        f"The samples of {ends} are taken as independent. If they share respondents, as in a "
        "rotating panel, these intervals need fay_herriot's sampling_correlation."
    )
