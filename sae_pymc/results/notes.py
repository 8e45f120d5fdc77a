"""Tables that print notes below themselves, and the notes that a benchmark gives them."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask
from sae_pymc.errors import listing
from sae_pymc.results.record import Record


def _with_notes(text: str, attrs: dict[Any, Any]) -> str:
    return "\n".join([text, *(fill(f"Note: {note}", 100) for note in attrs.get("notes", ()))])


class NotedTable(pd.DataFrame):
    """A table that prints ``attrs["notes"]`` below itself. Tables made from it are plain."""

    def __repr__(self) -> str:
        return _with_notes(super().__repr__(), self.attrs)

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = [f"<p><small>{escape(note)}</small></p>" for note in self.attrs.get("notes", ())]
        return None if table is None else "".join([table, *notes])


class NotedSeries(pd.Series):
    """The same for one column."""

    def __repr__(self) -> str:
        return _with_notes(super().__repr__(), self.attrs)


def noted(table: Any, record: Record, notes: Sequence[str] = ()) -> Any:
    """A frame or series of ``record``, with these notes after any on `Fit.benchmarked`."""
    if record.before_benchmarking:
        notes = [f"Benchmarked. {record.benchmark}", *notes]
    if not notes:
        return table
    table = NotedSeries(table) if isinstance(table, pd.Series) else NotedTable(table)
    table.attrs["notes"] = list(notes)
    return table


def not_counted(record: Record) -> Mask:
    """The rows of the table of estimates whose value no full count has fixed."""
    return np.asarray(record.areas.direct_se != 0).ravel()


def fixed_by_benchmark(record: Record, sd: Array, uncounted: Array) -> Mask:
    """The rows that have no sd, though ``uncounted`` shows that some of their areas are unknown."""
    return (sd == 0) & (uncounted > 0) & bool(record.benchmark)


def fixed_note(subject: str, rows: pd.Index, consequence: str = "") -> list[str]:
    if not len(rows):
        return []
    return [
        f"The benchmark fixes {subject} {listing(rows, 3)}, so the sd is 0{consequence}. That is "
        "right only for figures without error. For the survey's own, fit without benchmark=, and "
        "give them to fit.benchmarked()."
    ]
