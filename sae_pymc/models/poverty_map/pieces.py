"""Work on a census piece by piece: here, or on the Dask cluster that the user has opened."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from pyarrow import dataset

from sae_pymc._types import Table
from sae_pymc.errors import InputError, in_task
from sae_pymc.files.parquet import is_parquet
from sae_pymc.files.table import read_table
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.inputs.population_source import Completed, is_dask, pieces, with_index

T = TypeVar("T")


def open_source(population: Table) -> Table:
    """A pandas frame, or else something that stays where it is: Parquet, or a Dask frame."""
    if isinstance(population, str | os.PathLike):
        path = Path(population).expanduser().absolute()
        return path if not path.exists() or is_parquet(path) else read_table(path)
    if is_dask(population):
        return with_index(population)
    return (
        population
        if isinstance(population, dataset.Dataset)
        else to_pandas(population, "population")
    )


def cluster() -> Any:
    """The current Dask client; None if there is none, or this is itself one of many tasks."""
    if "distributed" not in sys.modules or in_task():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def map_tasks(work: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
    """``map(work, tasks)``. On a cluster, only enough tasks to keep it busy are held at a time."""
    if (client := cluster()) is None:
        yield from map(work, tasks)
        return
    from dask import is_dask_collection

    running: deque[Any] = deque()
    most = 2 * max(1, sum(client.nthreads().values()))
    for task in tasks:
        # In a list of its own, a task travels whole and does not swell the graph.
        sent = (
            client.compute(task)
            if is_dask_collection(task)
            else client.scatter([task], hash=False)[0]
        )
        running.append(client.submit(work, sent, pure=False))
        if len(running) >= most:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def map_pieces(
    work: Callable[[pd.DataFrame], T],
    source: Table,
    columns: Sequence[str],
    report: Callable[[float], None],
) -> Iterator[T]:
    """``work`` on each piece of the named columns, in the order of the rows."""
    tasks: Iterable[Any]
    if by_partition := is_dask(source):
        tasks, total = source[list(columns)].to_delayed(), source.npartitions
        if cluster() is None:
            tasks = (partition.compute() for partition in tasks)
    else:
        tasks, total = pieces(source, columns), _row_count(source)
    done, rows = 0, 0
    for count, results in map_tasks(partial(_on_frame, work), tasks):
        done, rows = done + (1 if by_partition else count), rows + count
        report(done / total)
        yield from results
    if not rows:
        raise InputError("The population has no rows.")


def _on_frame(work: Callable[[pd.DataFrame], T], frame: pd.DataFrame) -> tuple[int, list[T]]:
    return len(frame), [work(piece) for piece in pieces(frame, frame.columns)] if len(frame) else []


def _row_count(source: Table) -> int:
    if isinstance(source, Completed):
        own = len(source.source) if is_dask(source.source) else _row_count(source.source)
        repeats, extra = source.periods, source.extra
        return own * (1 if repeats is None else len(repeats)) + (0 if extra is None else len(extra))
    if isinstance(source, pd.DataFrame):
        return len(source)
    if isinstance(source, Path):
        files = dataset.dataset(source, format="parquet").get_fragments()
        return sum(file.metadata.num_rows for file in files)
    return source.count_rows()
