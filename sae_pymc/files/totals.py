"""Rows that are totals of other rows, found by their names or by their figures."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray

_WORDS = (
    "total|totals|grand total|grand totals|subtotal|subtotals|sub-total|sub-totals|totale|totaal"
    "|totalt|totaux|sum|summe|summa|gesamt|insgesamt|zusammen|ensemble|overall|all areas"
    "|all regions|all districts|all counties|all states|all provinces|i alt|yhteensä"
    "|kokku|kopā|iš viso|razem|ogółem|celkem|spolu|összesen|ukupno|skupaj|gjithsej|toplam|jumlah"
    "|jumla|tổng số|tổng cộng|итого|всего|усього|всього|разом|общо|укупно|вкупно|σύνολο|סך הכל"
    "|المجموع|الإجمالي|कुल|মোট|รวม|合计|合計|总计|總計|総計|総数|全国|全國|합계|총계|전국"
)
_BARE_NAME = re.compile(rf"\W*(?:{_WORDS})\W*", re.IGNORECASE)
# "Total North" and "Bayern insgesamt" are totals too, whereas "Sum" only starts other names.
_NAME = re.compile(
    rf"\W*(?:{_WORDS}|(?:sub-?)?total[es]?\W.{{1,30}}|.{{1,30}}\W(?:total|insgesamt))\W*",
    re.IGNORECASE,
)

ROUNDING = 1e-4
"""How far, relatively, a published total may be from the sum of its rounded parts."""
_ROUNDING_OF_CELLS = 0.01  # small cells are rounded at random, or withheld
_FEWEST_PARTS = 3
_SMALLEST_WHOLE_TOTAL = 50  # smaller counts add up by chance: 1 + 2 + 3 = 6
_FEWEST_ROWS_WITH_SUBTOTALS = 10
_COLUMNS_PER_CHANCE_MATCH = 50
_MOST_BLOCKS_OF_ONE = 20  # a column that starts with so many holds repeated values


@dataclass(frozen=True)
class Total:
    """The positions of rows that look like totals, and the reason as a clause."""

    rows: tuple[int, ...]
    reason: str


def is_total_name(label: object) -> bool:
    return isinstance(label, str) and bool(_NAME.fullmatch(label))


def total_names(labels: list[object]) -> list[int]:
    """The positions at which `is_total_name` holds. Searching the joined text first is faster."""
    joined = "\n".join([label for label in labels if isinstance(label, str)]).lower()
    words = [word for word in _WORDS.split("|") if word[0] in joined and word in joined]
    if not words:
        return []
    has_word = re.compile("|".join(words)).search
    return [
        at
        for at, label in enumerate(labels)
        if isinstance(label, str) and has_word(label.lower()) and is_total_name(label)
    ]


def named_total(frame: pd.DataFrame) -> Total | None:
    """Rows that a column calls "Total", in any of some thirty languages.

    A column that says so in many rows, such as ``sex`` in a table of both sexes, describes the
    table and not a row, and is passed over.
    """
    for name, values in frame.items():
        if values.dtype.kind not in "OUS":
            continue
        try:
            distinct = values.dropna().unique().tolist()
        except (TypeError, NotImplementedError):  # lists or shapes
            continue
        found = [distinct[at] for at in total_names(distinct)]
        # "Total disability" in many rows is an answer.
        found = [x for x in found if _BARE_NAME.fullmatch(x) or (values == x).sum() == 1]
        rows = np.flatnonzero(values.isin(found)) if found else np.empty(0, int)
        is_few = 0 < _FEWEST_PARTS * len(rows) <= len(frame)
        if is_few and (len(rows) == len(found) or _is_a_table_of_cells(frame, values, rows)):
            return Total(tuple(rows.tolist()), f"column '{name}' says '{found[0]}'")
    return None


def _is_a_table_of_cells(frame: pd.DataFrame, values: pd.Series, rows: IntArray) -> bool:
    """Whether the ``rows`` that share a label are totals, and not people who gave that answer.

    In a table, the other labels have as many rows as each other, or some column adds up.
    """
    is_total = np.isin(np.arange(len(frame)), rows)
    counts = values[~is_total].value_counts()
    counts = counts[counts > 0]
    if len(counts) > 1 and counts.value_counts(normalize=True).max() > 2 / 3:
        return True
    numbers = frame.select_dtypes("number")
    totals, parts = numbers[is_total].sum(), numbers[~is_total].sum()
    return bool(((totals - parts).abs() < _ROUNDING_OF_CELLS * totals).any())


def summed_total(frame: pd.DataFrame, tolerance: float = ROUNDING) -> Total | None:
    """Rows whose value in some column of numbers is the sum of other rows' values."""
    columns = [values for _, values in frame.items() if values.dtype.kind in "iuf"]
    votes: Counter[tuple[int, ...]] = Counter()
    witness: dict[tuple[int, ...], Hashable] = {}
    for values in columns:
        if rows := _sums(values.to_numpy(dtype=float, na_value=np.nan), tolerance):
            votes[rows] += 1
            witness.setdefault(rows, values.name)
    for rows, count in votes.most_common(1):
        if count > len(columns) // _COLUMNS_PER_CHANCE_MATCH:
            return Total(rows, f"in column '{witness[rows]}' the other rows add up to it")
    return None


def _sums(values: Array, tolerance: float) -> tuple[int, ...]:
    values = np.where(np.isfinite(values), values, 0.0)
    parts = np.count_nonzero(values) - 1
    if parts < max(_FEWEST_PARTS, len(values) / 2) or values.min() < 0:
        return ()
    steps = np.diff(np.unique(values))
    if len(steps) > 1 and np.ptp(steps) <= ROUNDING * steps[0]:  # a scale, such as a grid's
        return ()
    largest = int(values.argmax())
    total = values[largest]
    if total < _SMALLEST_WHOLE_TOTAL and (values == np.round(values)).all():
        return ()
    rest = values.sum() - total
    if abs(rest - total) <= tolerance * total:
        return (largest,)
    if parts < _FEWEST_ROWS_WITH_SUBTOTALS:
        return ()
    # Under a national row, regions and their districts count everybody twice.
    if abs(rest / 2 - total) <= ROUNDING * total and not _is_rounded_coarsely(values):
        return (largest,)
    if heads := _heads_of_blocks(values):
        return heads
    return tuple(len(values) - 1 - head for head in _heads_of_blocks(values[::-1])[::-1])


def _is_rounded_coarsely(values: Array) -> bool:
    """Whether the values are so few or so small that one is a round share of the rest by chance."""
    return values.max() < 1 / ROUNDING or len(np.unique(values)) < len(values) / 2


def _heads_of_blocks(values: Array) -> tuple[int, ...]:
    """The subtotals, if the whole column is blocks of a subtotal followed by its parts."""
    running = np.cumsum(values)
    heads: list[int] = []
    head = 0
    while head < len(values):
        target, slack = running[head] + values[head], ROUNDING * values[head]
        end = int(np.searchsorted(running, target + slack, side="right")) - 1
        if end <= head or running[end] < target - slack:
            return ()
        heads.append(head)
        head = end + 1
        if len(heads) == _MOST_BLOCKS_OF_ONE and head == 2 * len(heads):
            return ()
    # Blocks of a single part are merely repeated values.
    return tuple(heads) if _FEWEST_PARTS * len(heads) <= len(values) else ()
