"""The census: checked and counted in a first pass, and read again for each fit."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sae_pymc._runtime.progress import progress_bar
from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import domain_of_rows, factorize_domains
from sae_pymc.inputs.frames import RowNames, numbers, refuse, require_columns
from sae_pymc.inputs.population import Reader, reduce_population
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import RandomTerm, group_columns, term_columns
from sae_pymc.models.poverty_map.pieces import map_pieces

T = TypeVar("T")

MOST_LINES = 8
"""More distinct poverty lines than this are not listed."""

_WHAT = "population"
_CHANGED = "The population has changed since the model was made from it. Make the model again."
# Households that are to be simulated wait in memory up to this size, and else in temporary files.
_MOST_BYTES_HELD = 200_000_000


class HouseholdRows(NamedTuple):
    """Census households as arrays. ``cell`` is a position in `Census.cells`."""

    design: Array
    people: Array
    line: Array
    cell: IntArray


@dataclass(frozen=True, eq=False)
class CensusReader:
    """How a household is read.

    Attributes
    ----------
    subarea
        The columns of the subarea term that the census has.
    terms, readers
        The further terms, and what they read off a household. That follows the formula's columns
        in ``HouseholdRows.design``.
    """

    design: Design
    area: list[str]
    subarea: list[str]
    members: str | None
    line: str | float
    terms: Sequence[RandomTerm]
    readers: dict[str, Reader]

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys([*self.area, *self.subarea, *group_columns(self.terms)]))

    @property
    def columns(self) -> list[str]:
        named = [name for name in (self.members, self.line) if isinstance(name, str)]
        covariates = [*self.design.formula.covariates, *term_columns(self.terms)]
        return list(dict.fromkeys([*self.keys, *covariates, *named]))

    def read(self, piece: pd.DataFrame) -> tuple[HouseholdRows, pd.Index]:
        """The piece's rows, and the labels of its own cells, which ``cell`` then counts."""
        cell, labels = factorize_domains(piece, self.keys, _WHAT)
        areas = domain_of_rows(piece, self.area)
        people, line = (positive(piece, x, areas, _WHAT) for x in (self.members or 1.0, self.line))
        design, *more = (
            read(piece, areas, _WHAT) for read in (self.design.apply, *self.readers.values())
        )
        return HouseholdRows(
            np.hstack([design, *more]) if more else design, people, line, cell
        ), labels


def positive(frame: pd.DataFrame, source: str | float, areas: RowNames, what: str) -> Array:
    """A column of household sizes or poverty lines, or one number for every row."""
    if not isinstance(source, str):
        return np.full(len(frame), source)
    values = numbers(frame, source, areas, what)
    refuse(values <= 0, f"Column '{source}' of the {what} is zero or negative", areas)
    return values


@dataclass(frozen=True, eq=False)
class Census:
    """What the first pass found. A cell is the households of an area that share every group.

    Attributes
    ----------
    labels, attributes
        The areas in order of appearance, and the columns that have one value in each.
    cells, cell_area
        The cells' labels, sorted by area, and each one's area.
    households, people, design_mean
        By area. The means are over households.
    design_range
        The least and the greatest value of each column of the design.
    lines
        The distinct poverty lines, sorted; more than `MOST_LINES` means many.
    whole_people
        Whether every household size is a whole number.
    """

    source: Table
    reader: CensusReader
    labels: pd.Index
    attributes: pd.DataFrame
    cells: pd.Index
    cell_area: IntArray
    households: Array
    people: Array
    design_mean: Array
    design_range: Array
    lines: Array
    whole_people: bool

    def map(
        self, work: Callable[[HouseholdRows], T], report: Callable[[float], None]
    ) -> Iterator[T]:
        """``work`` on the households of each piece."""
        task, seen = partial(_on_piece, self.reader, self.cells, work), 0
        for count, result in map_pieces(task, self.source, self.reader.columns, report):
            seen += count
            yield result
        if seen != self.households.sum():
            raise InputError(_CHANGED)

    def batches(
        self, batches: list[IntArray], report: Callable[[float], None]
    ) -> Iterator[HouseholdRows]:
        """The households of each batch of areas, by area and then in the census's order."""
        batch_of_area, width = np.full(len(self.labels), -1), self.design_mean.shape[1] + 3
        for index, areas in enumerate(batches):
            batch_of_area[areas] = index
        size = 8 * width * self.households[batch_of_area >= 0].sum()
        with tempfile.TemporaryDirectory(prefix="sae-pymc-") as folder:
            store = _Store(Path(folder) if size > _MOST_BYTES_HELD else None, width)
            for parts in self.map(partial(_by_batch, batch_of_area[self.cell_area]), report):
                for index, rows in parts.items():
                    store.add(index, rows)
            for index, areas in enumerate(batches):
                rows = store.take(index)
                area = self.cell_area[rows[:, -1].astype(np.intp)]
                if not np.array_equal(
                    np.unique(area, return_counts=True)[1], self.households[areas]
                ):
                    raise InputError(_CHANGED)
                columns = np.ascontiguousarray(rows[np.argsort(area, kind="stable")].T)
                people, line, cell = columns[-3:]
                yield HouseholdRows(columns[:-3].T, people, line, cell.astype(np.intp))


def _on_piece(
    reader: CensusReader,
    cells: pd.Index,
    work: Callable[[HouseholdRows], T],
    piece: pd.DataFrame,
) -> tuple[int, T]:
    rows, labels = reader.read(piece)
    position = cells.get_indexer(labels)
    if (position < 0).any():
        raise InputError(_CHANGED)
    return len(piece), work(rows._replace(cell=position[rows.cell]))


def _by_batch(batch_of_cell: IntArray, rows: HouseholdRows) -> dict[int, Array]:
    batch = batch_of_cell[rows.cell]
    order = np.argsort(batch, kind="stable")[np.sum(batch < 0) :]
    found, starts = np.unique(batch[order], return_index=True)
    packed = np.column_stack([values[order] for values in rows])
    return dict(zip(found.tolist(), np.split(packed, starts[1:]), strict=False))


class _Store:
    """Rows gathered by batch, in memory or in one file each."""

    def __init__(self, folder: Path | None, width: int) -> None:
        self.folder, self.width = folder, width
        self.held: dict[int, list[Array]] = {}

    def add(self, batch: int, rows: Array) -> None:
        if self.folder is None:
            self.held.setdefault(batch, []).append(rows)
            return
        try:
            with (self.folder / str(batch)).open("ab") as file:
                file.write(rows.tobytes())
        except OSError as error:
            raise InputError(
                f"The census cannot be sorted by area in '{self.folder.parent}': {error}. Set the "
                "environment variable TMPDIR to a folder with more room."
            ) from None

    def take(self, batch: int) -> Array:
        if self.folder is None:
            return np.vstack([np.empty((0, self.width)), *self.held.pop(batch, [])])
        path = self.folder / str(batch)
        return (np.fromfile(path) if path.exists() else np.empty(0)).reshape(-1, self.width)


class _Counts(NamedTuple):
    """Part of the first pass. ``totals`` has each cell's households, people and design."""

    cells: pd.DataFrame
    totals: Array
    attributes: pd.DataFrame
    design_range: Array
    lines: Array
    whole_people: bool
    levels: dict[str, set[int]]


def read_census(source: Table, reader: CensusReader) -> Census:
    """Check every row of a source from `open_source`, and count."""
    available = column_names(source)
    require_columns(available, reader.columns, _WHAT)
    with progress_bar("Reading the census", True) as report:
        parts = map_pieces(partial(_count, reader), source, available, report)
        counts = reduce(partial(_joined, reader), parts)
    for name, levels in reader.design.levels.items():
        if absent := [x for code, x in enumerate(levels) if code not in counts.levels[name]]:
            raise InputError(
                f"Levels of '{name}' in the sample are not in the population: {listing(absent)}. "
                "Code the column in the same way in both tables."
            )
    cell_area, labels = factorize_domains(counts.cells, reader.area, _WHAT)
    order = np.argsort(cell_area, kind="stable")
    cells = factorize_domains(counts.cells, reader.keys, _WHAT)[1][order]
    households, people, *design = (np.bincount(cell_area, column) for column in counts.totals.T)
    if isinstance(source, pd.DataFrame):  # the user may go on to change their own
        source = source[reader.columns].copy()
    return Census(
        source=source, reader=reader, labels=labels, attributes=counts.attributes, cells=cells,
        cell_area=cell_area[order], households=households, people=people,
        design_mean=np.column_stack(design) / households[:, None], design_range=counts.design_range,
        lines=counts.lines, whole_people=counts.whole_people,
    )  # fmt: skip


def _count(reader: CensusReader, piece: pd.DataFrame) -> _Counts:
    rows, labels = reader.read(piece)
    design, columns = reader.design, [np.ones(len(piece)), rows.people, *rows.design.T]
    return _Counts(
        labels.to_frame(index=False),
        np.column_stack([np.bincount(rows.cell, column) for column in columns]),
        _attributes(piece, reader),
        np.array([[column.min(), column.max()] for column in rows.design.T]).T,
        np.sort(pd.unique(rows.line)[: MOST_LINES + 1]),
        bool(np.all(rows.people == np.rint(rows.people))),
        {name: set(pd.unique(design.level_codes(piece, name, _WHAT))) for name in design.levels},
    )


def _joined(reader: CensusReader, first: _Counts, second: _Counts) -> _Counts:
    cell, labels = factorize_domains(pd.concat([first.cells, second.cells]), reader.keys, _WHAT)
    totals = np.vstack([first.totals, second.totals])
    ranges = np.vstack([first.design_range, second.design_range])
    return _Counts(
        labels.to_frame(index=False),
        np.column_stack([np.bincount(cell, column) for column in totals.T]),
        _attributes(pd.concat([first.attributes, second.attributes], join="inner"), reader),
        np.array([ranges.min(0), ranges.max(0)]),
        np.union1d(first.lines, second.lines)[: MOST_LINES + 1],
        first.whole_people and second.whole_people,
        {name: seen | second.levels[name] for name, seen in first.levels.items()},
    )


def _attributes(rows: pd.DataFrame, reader: CensusReader) -> pd.DataFrame:
    return reduce_population(rows, reader.area, None, None).attributes
