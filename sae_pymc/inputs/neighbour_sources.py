"""Neighbours given as a mapping, a table of pairs or a labelled matrix, in memory or in a file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc.errors import InputError, listing
from sae_pymc.files.adjacency import WEIGHTS_IGNORED, Links
from sae_pymc.files.request import Request
from sae_pymc.files.table import open_table, read_columns
from sae_pymc.inputs.frames import numbers, refuse, require_columns, to_pandas
from sae_pymc.inputs.shapes import joined
from sae_pymc.inputs.spellings import label_key, letters

_WHAT = "table of neighbours"
_UNNAMED = re.compile(r"column 1|Unnamed: 0")
_WEIGHT_NAMES = {"weight", "weights", "w", "value"}

UNLABELLED = (
    "Areas are matched by label, never by position, and this matrix has no labels. Give "
    "pd.DataFrame(matrix, index=codes, columns=codes)."
)


def links_of_mapping(mapping: Mapping[Any, Any]) -> Links:
    pairs = []
    for area, adjacent in mapping.items():
        if isinstance(adjacent, str) or not isinstance(adjacent, Iterable):
            raise InputError(
                f"The neighbours of '{area}' must be a list of areas, not {adjacent!r:.40}. "
                "An island has an empty list."
            )
        if isinstance(adjacent, Mapping):  # each neighbour with its weight
            adjacent = [other for other, weight in adjacent.items() if weight != 0]
        pairs += [(area, other) for other in adjacent]
    return Links(pairs, [area for area, _ in mapping.items()])


def links_of_file(path: Path, on: Sequence[str] | None) -> Links:
    """A table of pairs or a matrix, in any format that `read_table` reads."""
    try:
        table = open_table(Request(path))
    except InputError:  # a matrix's header, or a first pair, is all numbers
        table = open_table(Request(path, header_row=1))
    names = list(on or table.names)
    # R and pandas write row numbers first, under no name. In a matrix, those are the labels.
    if on is None and _UNNAMED.fullmatch(names[0]) and (len(names) == 3 or _has_weights(names[1:])):
        names = names[1:]
    is_matrix = len(names) > 2 and not _has_weights(names)
    frame = read_columns(table, names, names if on else names[: 1 if is_matrix else 2], [])
    return links_of_table(frame, on)


def links_of_table(table: Any, on: Sequence[str] | None) -> Links:
    if on is None and isinstance(table, pd.DataFrame) and table.shape[0] == table.shape[1] > 0:
        if isinstance(table.columns, pd.RangeIndex) and len(table) > 2:
            raise InputError(UNLABELLED)
        if (matrix := _as_matrix(table)) is not None:
            return _links_of_matrix(matrix)
    frame = to_pandas(table, _WHAT)
    if isinstance(table, pd.DataFrame):  # a named index has come first
        is_pairs = table.shape[1] == 2 and frame.shape[1] == 3 and not _has_weights(frame.columns)
        frame = frame[table.columns] if is_pairs and on is None else frame
    if on is not None:
        require_columns(frame.columns, on, _WHAT)
        if len(on) == 2:
            return _links_of_pairs(frame[list(on)])
        halves = on[: len(on) // 2], on[len(on) // 2 :]
        return _links_of_pairs(pd.concat([_places(frame[list(half)]) for half in halves], axis=1))
    if len(frame) > 1 and (matrix := _as_matrix(frame.set_index(frame.columns[0]))) is not None:
        return _links_of_matrix(matrix)
    if frame.shape[1] == 2 or _has_weights(frame.columns):
        return _links_of_pairs(frame)
    raise InputError(
        f"The {_WHAT} has {len(frame):,} rows and the columns {listing(frame.columns, 5)}. It must "
        "have two columns of areas, or be a square matrix with the same areas down the side and "
        "along the top. To use two of its columns, name them with on=."
    )


def _places(parts: pd.DataFrame) -> pd.Series:
    """One label from several columns, which are blank together or not at all."""
    blank = np.column_stack([_blank(parts[name]) for name in parts])
    problem = f"In the {_WHAT}, only some of {listing(parts.columns)} have a label"
    refuse(np.asarray(blank.any(axis=1) & ~blank.all(axis=1)), problem)
    return joined(parts).mask(blank[:, 0])


def _has_weights(names: Sequence[Any]) -> bool:
    return len(names) == 3 and str(names[2]).casefold() in _WEIGHT_NAMES


def _as_matrix(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table, if it has the same areas down the side and along the top."""
    side, top = ([label_key(label) for label in labels] for labels in table.axes)
    if sorted(side) == sorted(top):
        return table
    if len(side) != len(top) or len(side) < 3:
        return None
    # R's read.csv makes the header 'St.Ives' of 'St Ives', and 'X01001' of '01001'.
    as_in_r = [re.sub(r"^X(?=\d)", "", str(name)) for name in table.columns]
    if list(map(letters, as_in_r)) == list(map(letters, table.index)):
        return table.set_axis(table.index, axis=1)
    if len(set(side) & set(top)) <= len(side) / 2:
        return None
    only_side, only_top = table.index[~np.isin(side, top)], table.columns[~np.isin(top, side)]
    raise InputError(
        "The matrix of neighbours must have the same areas down the side and along the top, each "
        f"once. Only the side has {listing(only_side) or 'a repeat'}, and only the top has "
        f"{listing(only_top) or 'a repeat'}."
    )


def _links_of_pairs(frame: pd.DataFrame) -> Links:
    """A row whose second area is blank, or whose weight is 0, only says that the first exists."""
    first, second = (frame.iloc[:, position].astype(object) for position in (0, 1))
    refuse(_blank(first), f"The first column of the {_WHAT} has no label")
    linked = ~_blank(second)
    notes = []
    if frame.shape[1] == 3:
        weights = numbers(frame, frame.columns[2], what=_WHAT)
        linked &= weights != 0
        notes = [] if np.isin(weights, [0, 1]).all() else [WEIGHTS_IGNORED]
    pairs = list(zip(first[linked], second[linked], strict=True))
    links = Links(pairs, list(first), complete=False, both_ways=False, notes=notes)
    header = (frame.columns[0], frame.columns[1])
    if _are_areas(header, [*first, *second[linked]]):
        note = f"The {_WHAT} has no header, so its first row is read as a pair: {listing(header)}."
        return replace(links, pairs=[header, *pairs], notes=[*notes, note])
    return links


def _are_areas(header: Sequence[Any], areas: Sequence[Any]) -> bool:
    """Whether the columns' names are areas of the table, or codes of the same form as those."""
    if not all(isinstance(name, str) for name in header):
        return False
    keys, names = {label_key(area) for area in areas}, [label_key(name) for name in header]
    forms = {re.sub(r"\d+", "0", key) for key in keys}
    return bool(keys & set(names)) or all(re.sub(r"\d+", "0", name) in forms for name in names)


def _blank(labels: pd.Series) -> Any:
    return (labels.isna() | (labels.astype(str).str.strip() == "")).to_numpy()


def _links_of_matrix(matrix: pd.DataFrame) -> Links:
    areas = list(matrix.index)
    if matrix.index.has_duplicates:
        twice = matrix.index[matrix.index.duplicated()]
        raise InputError(f"The matrix of neighbours has several rows for {listing(twice)}.")
    exact = {str(area): area for area in areas}
    loose = {label_key(area): area for area in areas}
    pairs: list[tuple[Any, Any]] = []
    is_weighted = False
    for name in matrix.columns:
        cells = matrix[name].rename(str(name)).to_frame().reset_index(drop=True)
        values = numbers(cells, str(name), areas, "matrix of neighbours", allow_missing=True)
        refuse(values < 0, f"Column '{name}' of the matrix of neighbours is negative", areas)
        other = exact.get(str(name), loose[label_key(name)])
        rows = np.flatnonzero(values > 0)  # an empty cell is no pair
        is_weighted |= bool((values[rows] != 1).any())
        pairs += [(areas[row], other) for row in rows]
    return Links(pairs, areas, notes=[WEIGHTS_IGNORED] if is_weighted else [])
