"""Clusters that return year after year, which correlate an area's sampling errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError
from sae_pymc.inputs.cells import distinct_rows
from sae_pymc.inputs.time import is_time, read_times
from sae_pymc.numerics.cluster_totals import ClusterTotals


class Panel(NamedTuple):
    """The column of ``time``, each row's ``step`` in it, and `ClusterTotals.over_time`."""

    time: str
    step: IntArray
    lags: Array
    is_clear: bool


def panel_over(
    time: str, totals: ClusterTotals, table: pd.DataFrame, area: Sequence[str], rows: IntArray
) -> Panel:
    """The domains of ``totals`` are the ``rows`` of ``table``, which the columns ``area`` name."""
    step, others = read_times(table, time).step, [name for name in area if name != time]
    series = distinct_rows(table, others) if others else np.zeros(len(table), np.intp)
    return Panel(time, step, *totals.over_time(series[rows], step[rows]))


def found_panel(
    totals: ClusterTotals, table: pd.DataFrame, area: Sequence[str], rows: IntArray
) -> Panel | None:
    """The same for any column of time over which the clusters clearly return."""
    for time in reversed(area):
        if not is_time(pd.Index(table[time].unique(), name=time)):
            continue
        try:
            panel = panel_over(time, totals, table, area, rows)
        except InputError:  # it is no time after all
            continue
        if panel.is_clear:
            return panel
    return None
