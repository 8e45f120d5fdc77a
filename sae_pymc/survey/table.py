"""The rows of a table of direct estimates: which areas it has, their order and other columns."""

from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray, Mask, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.files.codes import VALUE_LABELS, Shared, codebook
from sae_pymc.files.origin import origin_of
from sae_pymc.inputs import frames
from sae_pymc.inputs.domains import factorize_domains, match_domains, unique_domains
from sae_pymc.inputs.labels import is_blank
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.time import is_time, times_if_any
from sae_pymc.inputs.twins import check_areas

_ZERO_WITHOUT_SAMPLE = ["n", "n_clusters", "effective_n", "effective_successes"]


def value_labels_of_areas(
    frame: pd.DataFrame, rest: pd.DataFrame, names: list[str]
) -> dict[str, Any]:
    """The result keeps its areas' codes, so that it can be joined to a table of either."""
    books = {name: codebook(rest, name) or codebook(frame, name) for name in names}
    books = {name: codebook(rest, name) for name in rest.columns} | books
    books = {name: book for name, book in books.items() if book}
    return {VALUE_LABELS: Shared(books)} if books else {}


def table_rows(
    frame: pd.DataFrame, names: list[str], used: Mask, population: Table | None
) -> tuple[IntArray, pd.DataFrame]:
    """The rows of the result, and the one to which each used row belongs.

    A row that is left out needs no area. If it has one, that area is listed without a sample,
    unless there is a population to say which areas exist.
    """
    listed = np.ones(len(frame), dtype=bool) if population is None else used.copy()
    for name in names:
        blank = is_blank(frame[name])
        frames.refuse(
            blank & used,
            f"Column '{name}' of the data has no label",
            origin_of(frame, name),
            "Give those rows an area, or mark the others with where=. If the label is 'NA' or "
            "'None', read the file with sae.read_table, which keeps it.",
        )
        listed &= ~blank
    rows = frame.loc[listed, names]
    codes, labels = factorize_domains(rows, names)
    if population is None:
        check_areas(labels, "data")
        return codes[used[listed]], labels.to_frame(index=False)
    rest = frames.to_pandas(population, "population")
    lacking = [name for name in names if name not in rest.columns]
    if 0 < len(lacking) < len(names):
        unique_domains(rest, [name for name in names if name in rest.columns], "population")
        others = rows[lacking].drop_duplicates().sort_values(lacking, key=sortable)
        attrs, rest = rest.attrs, rest.merge(others, how="cross")
        rest.attrs = attrs
    known = unique_domains(rest, names, "population")
    return match_domains(labels, known, "Sampled areas", "the population")[codes], rest


def joined(
    table: pd.DataFrame, rest: pd.DataFrame, names: list[str], outcome: object
) -> pd.DataFrame:
    """A row for each row of ``rest``, to which the index of ``table`` points."""
    own = [*table.columns, *([] if outcome is None else [OUTCOME])]
    if clashing := [name for name in rest.columns if name in own]:
        raise InputError(
            f"The result needs the column name {listing(clashing)} for itself. Rename yours."
        )
    counts = table.columns.intersection(_ZERO_WITHOUT_SAMPLE)
    whole = table.reindex(rest.index)
    whole[counts] = table[counts].reindex(rest.index, fill_value=0)
    if outcome is not None:
        whole.insert(0, OUTCOME, [outcome] * len(whole))
    return pd.concat([rest[names], whole, rest.drop(columns=names)], axis=1)


def sortable(labels: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(labels)
    distinct = pd.Index(distinct.tolist(), name=labels.name, tupleize_cols=False)
    if is_time(distinct) and (times := times_if_any(distinct, labels.dtype)) is not None:
        return pd.Series(times[codes], labels.index)
    return labels.map(str) if labels.dtype == object else labels
