"""What a release could say of each row, from the joint draws, before anything is withheld."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, collected_warnings
from sae_pymc.results.change import change
from sae_pymc.results.estimates import estimates
from sae_pymc.results.naming import Unit, decimals_for, units_of
from sae_pymc.results.record import Record
from sae_pymc.results.regions import aggregate, as_regions
from sae_pymc.results.release.levels import AREAS, Geography, Level
from sae_pymc.results.release.options import Options
from sae_pymc.results.selection import (
    category_positions,
    in_order,
    only_category,
    only_grouped,
)
from sae_pymc.results.standing import chances_against

LEVEL = 0.95
"""The probability of every range. A difference is clear if its own range leaves out zero."""
ESTIMATE = ["estimate", "lower", "upper"]
TOTAL = ["total", "total_lower", "total_upper"]
CHANGE = ["change", "change_lower", "change_upper"]
HIGHER, LOWER, ALIKE = "higher", "lower", "no clear difference"


@dataclass(frozen=True, eq=False)
class Measure:
    """The outcome, or one of its categories or indicators.

    ``tables`` are by level, and in the ``unit``. An indicator that is no average has only the
    areas'. ``decimals`` are by column.
    """

    category: Any
    unit: Unit
    decimals: dict[str, int]
    tables: dict[str, pd.DataFrame]


def measures_of(geography: Geography, options: Options, compared: bool = True) -> list[Measure]:
    """Rows that are ``compared`` are set against the whole, and against the time before."""
    record = geography.record
    categories, averages = record.areas.categories, record.areas.averages
    units = units_of(record, options.percent, options.unit)
    if options.totals and record.areas.size is None:
        raise InputError("Totals need population sizes. Fit the model with size=.")
    if categories is None and options.category is None:
        return [_measure(record, None, units[0], True, geography, options, compared)]
    asked = categories if options.category is None else options.category
    return [
        _measure(
            only_category(record, name), name, units[at], averages is None or name in averages,
            geography, options, compared,
        )
        for at in category_positions(record.areas, asked)
        for name in [categories[at]]  # type: ignore[index]
    ]  # fmt: skip


def _measure(
    record: Record,
    category: Any,
    unit: Unit,
    is_average: bool,
    geography: Geography,
    options: Options,
    compared: bool,
) -> Measure:
    levels = geography.levels if is_average else geography.levels[:1]
    by = {level.key: [*level.columns, *geography.apart] for level in levels[1:]}
    parts = [record, *(as_regions(only_grouped(record, own)[0], own) for own in by.values())]
    has_sample, tables = record.areas.has_direct | (record.areas.n > 0), {}
    for level, part in zip(levels, parts, strict=True):
        table = estimates(part, LEVEL)
        table = (table[[*ESTIMATE, "sd"]] * unit.factor).assign(cv=table["cv"])
        table["has_sample"] = level.sums(has_sample) > 0
        if options.totals and is_average:
            if part is record:
                totals = estimates(record, LEVEL, scale="total")
            else:
                totals = aggregate(record, by[level.key], level=LEVEL, scale="total")
            table[TOTAL] = totals[ESTIMATE].to_numpy() * unit.of_totals.factor
        if compared and is_average and level is not geography.whole:
            above, below = chances_against(part, parts[-1], geography.apart)
            is_clear = [above > (1 + LEVEL) / 2, below > (1 + LEVEL) / 2]
            table["against_whole"] = np.select(is_clear, [HIGHER, LOWER], ALIKE)
        if compared and geography.time is not None:
            table[CHANGE] = _changes(part, level, geography) * unit.factor
        tables[level.key] = table
    return Measure(category, unit, _decimals(tables[AREAS], record, unit, options), tables)


def periods_of(geography: Geography) -> pd.Index:
    assert geography.time is not None
    return in_order(geography.record.areas, geography.time)


def _changes(part: Record, level: Level, geography: Geography) -> Array:
    """Each row's change since the time before; NaN unless that has a row of the same areas."""
    areas, time = part.areas, str(geography.time)
    found, earlier = np.full((len(areas), 3), np.nan), row_before(level, geography)
    # Sums of random numbers tell sets of areas apart.
    place = geography.record.areas.labels.droplevel(time).factorize()[0]
    members = level.sums(np.random.default_rng(0).integers(2**32, size=place.max() + 1)[place])
    is_comparable = (earlier >= 0) & (members == members[earlier])
    for start, end in pairwise(periods_of(geography)):
        rows = is_comparable & (areas.labels.get_level_values(time) == end)
        if rows.any():
            with collected_warnings():  # that a new place has no change
                table = change(part, time, start, end, LEVEL)
            found[rows] = table[ESTIMATE].reindex(areas.labels.droplevel(time)[rows]).to_numpy()
    return found


def row_before(level: Level, geography: Geography) -> IntArray:
    """The row of the same place in the period before, or -1."""
    labels, periods = level.labels, periods_of(geography)
    place = labels.droplevel(geography.time).factorize()[0]
    step = place * (len(periods) + 1) + periods.get_indexer(labels.get_level_values(geography.time))
    return pd.Index(step).get_indexer(step - 1)


def _decimals(table: pd.DataFrame, record: Record, unit: Unit, options: Options) -> dict[str, int]:
    """Totals are as fine as a typical area's estimate, and at least whole numbers."""
    places = options.decimals
    if places is None:
        sd, estimate = table["sd"].to_numpy(), table["estimate"].to_numpy()
        places = max(
            decimals_for(sd[x], estimate[x], 0.5) for x in record.areas.by_outcome.values()
        )
        places = max(places, 1) if unit.symbol == "%" else places
    found = dict.fromkeys([*ESTIMATE, *CHANGE], int(places))
    if options.totals and record.areas.size is not None:
        ratio = max(np.median(record.areas.size) * unit.of_totals.factor / unit.factor, 1e-9)
        is_count = unit.symbol == "%" or record.areas.bounds == (0, 1)
        of_totals = places - int(np.floor(np.log10(ratio)))
        found |= dict.fromkeys(TOTAL, 0 if is_count and of_totals < 3 else max(of_totals, 0))
    return found
