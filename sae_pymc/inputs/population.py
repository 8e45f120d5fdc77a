"""A population table reduced to totals by cell, one piece at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.files.codes import VALUE_LABELS
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import Columns, domain_columns, domain_of_rows, factorize_domains
from sae_pymc.inputs.frames import RowNames, nonnegative, numbers, require_columns
from sae_pymc.inputs.labels import factorize
from sae_pymc.inputs.population_source import STAND_IN, column_names, pieces

_WHAT = "population"
_LEVEL, _UNITS = "(level)", "(units)"

Reader: TypeAlias = Callable[[pd.DataFrame, RowNames, str], Array]
"""Gives (rows, k) numbers from a table. The names of its rows and its own are for messages."""


def read_column(name: str, frame: pd.DataFrame, rows: RowNames, what: str) -> Array:
    """With a ``name``, a `Reader`."""
    return np.array(numbers(frame, name, rows, what))[:, None]


@dataclass(frozen=True, eq=False)
class Population:
    """Totals over all units, sampled or not, in each cell: an area, split by any grouping columns.

    Attributes
    ----------
    labels
        The areas, in order of appearance.
    attributes
        The columns that have one value per area.
    area, groups
        Each cell's area, and its label in each grouping column.
    size, design_total, extra_total
        Each cell's units, and the totals of the design's columns and of each extra `Reader`'s.
    holds_means
        Whether any row stands for more than one unit.
    rows
        How many rows of the table each cell had.
    level_sizes
        For each factor of the design: areas, and their units at each of its levels.
    found_share
        For each column that was looked for: the share of the given values that the table has.
    """

    labels: pd.Index
    attributes: pd.DataFrame
    area: IntArray
    groups: pd.DataFrame
    size: Array
    design_total: Array
    extra_total: dict[str, Array]
    holds_means: bool
    rows: Array
    level_sizes: dict[str, tuple[pd.Index, Array]]
    found_share: dict[str, float]


def reduce_population(
    source: Table,
    area: Columns,
    size: str | None,
    design: Design | None,
    groups: Sequence[str] = (),
    extra: Mapping[str, Reader] | None = None,
    look_for: Mapping[str, Array] | None = None,
) -> Population:
    """Sum a population by cell. Without a design, only the sizes are needed."""
    columns, extra, look_for = column_names(source), extra or {}, look_for or {}
    keys = list(dict.fromkeys([*domain_columns(area), *groups]))
    covariates = design.formula.covariates if design else []
    sizes = [] if size is None else [size]
    require_columns(columns, [*keys, *covariates, *sizes], _WHAT)
    cells, totals = pd.DataFrame(), np.empty((0, 0))
    attributes, holds_means = None, False
    by_level: dict[str, list[pd.DataFrame]] = {
        name: [] for name in (design.levels if design else ())
    }
    # In single precision, a value is found even if it has been through a text file.
    missing = {name: values.astype(np.float32) for name, values in look_for.items()}
    for piece in pieces(source, columns):
        rows, books = domain_of_rows(piece, area), piece.attrs.get(VALUE_LABELS)
        count = np.ones(len(piece)) if size is None else nonnegative(piece, size, rows, _WHAT)
        is_stand_in = STAND_IN in piece.attrs  # it says nothing of the user's table
        holds_means |= not is_stand_in and bool(np.any((count != 1) & (count != 0)))
        values = [np.ones(len(piece))]
        if design:
            values.extend(design.apply(piece, rows, _WHAT).T)
            for name, parts in by_level.items():
                parts.append(
                    _level_sizes(piece, area, design.level_codes(piece, name, _WHAT), count)
                )
        read = [reader(piece, rows, _WHAT) for reader in extra.values()]
        ends = np.cumsum([len(values), *(each.shape[1] for each in read)])
        values.extend(column for each in read for column in each.T)
        for name, own in () if is_stand_in else missing.items():
            missing[name] = own[~np.isin(own, numbers(piece, name, rows, _WHAT).astype(np.float32))]
        new_cells, new_totals = _sum_by(piece[keys], [*(count * x for x in values), values[0]])
        if len(cells):
            merged = pd.concat([cells, new_cells], ignore_index=True)
            new_cells, new_totals = _sum_by(merged, list(np.vstack([totals, new_totals]).T))
        cells, totals = new_cells, new_totals
        if is_stand_in:
            piece = piece.drop_duplicates(domain_columns(area))
        attributes = _constant_by_area(piece, area, attributes)
    level_sizes = {}
    for name, parts in by_level.items():
        assert design is not None
        level_sizes[name] = _by_area_and_level(pd.concat(parts), area, len(design.levels[name]))
        if len(absent := design.levels[name][level_sizes[name][1].sum(axis=0) == 0]):
            raise InputError(
                f"Levels of '{name}' in the sample are not in the population: {listing(absent)}. "
                "The population needs a row for each area and level, sampled units included."
            )
    assert attributes is not None
    cells.attrs = attributes.attrs = {VALUE_LABELS: books} if books else {}
    cell_area, labels = factorize_domains(cells, area, _WHAT)
    totals, row_counts = totals[:, :-1], totals[:, -1]
    of_design, *of_extra, _ = np.split(totals, ends, axis=1)
    return Population(
        labels,
        attributes,
        cell_area,
        cells[list(dict.fromkeys(groups))],
        totals[:, 0],
        of_design[:, 1:],
        dict(zip(extra, of_extra, strict=True)),
        holds_means,
        row_counts,
        level_sizes,
        {name: 1 - len(missing[name]) / len(values) for name, values in look_for.items()},
    )


def _level_sizes(piece: pd.DataFrame, area: Columns, level: IntArray, count: Array) -> pd.DataFrame:
    """A row for each area and level of a factor in one piece, with its units."""
    cells, sizes = _sum_by(piece[domain_columns(area)].assign(**{_LEVEL: level}), [count])
    return cells.assign(**{_UNITS: sizes[:, 0]})


def _by_area_and_level(cells: pd.DataFrame, area: Columns, levels: int) -> tuple[pd.Index, Array]:
    codes, labels = factorize_domains(cells, area, _WHAT)
    sizes = np.zeros((len(labels), levels))
    np.add.at(sizes, (codes, cells[_LEVEL].to_numpy()), cells[_UNITS].to_numpy())
    return labels, sizes


def first_rows(codes: IntArray) -> IntArray:
    """Where each code first occurs, given that codes are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _codes(keys: pd.DataFrame) -> IntArray:
    """Number the distinct rows in order of appearance."""
    codes = factorize(keys, keys.columns[0], _WHAT)[0]
    for name in keys.columns[1:]:
        more, labels = factorize(keys, name, _WHAT)
        codes = pd.factorize(codes * len(labels) + more)[0]
    return codes


def _sum_by(keys: pd.DataFrame, values: list[Array]) -> tuple[pd.DataFrame, Array]:
    codes = _codes(keys)
    first = keys.iloc[first_rows(codes)].reset_index(drop=True)
    return first, np.column_stack([np.bincount(codes, value) for value in values])


def _constant_by_area(
    piece: pd.DataFrame, area: Columns, known: pd.DataFrame | None
) -> pd.DataFrame:
    """One row per area, of the columns that have not varied within an area so far."""
    if known is not None:
        piece = _constant_by_area(piece[known.columns], area, None)
        return _constant_by_area(pd.concat([known[piece.columns], piece]), area, None)
    codes = _codes(piece[domain_columns(area)])
    first = first_rows(codes)

    def is_constant(name: str) -> bool:
        try:
            series = piece[name]
            values = series.to_numpy() if series.dtype == float else pd.factorize(series)[0]
        except TypeError:  # lists or geometries, which name no region
            return False
        return np.array_equal(values, values[first][codes], equal_nan=True)

    constant = [name for name in piece.columns if len(first) == len(piece) or is_constant(name)]
    return piece[constant].iloc[first].reset_index(drop=True)
