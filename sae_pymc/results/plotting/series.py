"""A few areas' estimates through time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtri

from sae_pymc._types import Array
from sae_pymc.errors import InputError, check_choice, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.time import times_if_any
from sae_pymc.results.plotting import canvas
from sae_pymc.results.plotting.canvas import DIRECT, GUIDE, SERIES, literal
from sae_pymc.results.record import Record
from sae_pymc.results.rows import row_names
from sae_pymc.results.selection import in_order, label_text, place_column, time_column

_MOST_TICKS = 8


def lines(
    table: pd.DataFrame, record: Record, over: str | None, level: float, ax: Axes | None
) -> Axes:
    """A line and a band for each combination of the columns other than ``over``."""
    areas = record.areas
    over = _chosen_column(areas, over)
    times = in_order(areas, over)
    x = positions(times)[times.get_indexer(table.index.get_level_values(over))]
    others = (
        table.index.droplevel(over) if table.index.nlevels > 1 else pd.Index(["Model"] * len(x))
    )
    codes, names = others.factorize()
    if len(names) > len(SERIES):
        raise InputError(
            f"A figure can tell up to {len(SERIES)} series apart, not {len(names):,}. Name a few "
            f"areas, such as {listing(row_names(names[:2]))}, or choose with where= or category=."
        )
    ax = canvas.new_axes(ax)
    handles: list[Any] = []
    for code, colour in enumerate(SERIES[: len(names)]):
        rows = np.flatnonzero(codes == code)
        rows = rows[np.argsort(x[rows])]
        part = table.iloc[rows]
        ax.fill_between(x[rows], part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0)
        handles += ax.plot(x[rows], part["estimate"], color=colour, linewidth=1.8, marker=".")
        if len(names) == 1:
            margin = ndtri(0.5 + level / 2) * part["direct_se"]
            ends = [(part["direct"] + side * margin).clip(*areas.bounds) for side in (-1, 1)]
            ax.vlines(x[rows], *ends, color=DIRECT, linewidth=0.9)
        dot = DIRECT if len(names) == 1 else colour
        ax.plot(x[rows], part["direct"], "o", color=dot, markerfacecolor="white", markersize=4)
    key = DIRECT if len(names) == 1 else GUIDE
    handles.append(Patch(color=SERIES[0] if len(names) == 1 else GUIDE, alpha=0.2, linewidth=0))
    labels = [*(literal(name, 24) for name in row_names(names)), f"{100 * level:g}% interval"]
    if table["direct"].notna().any():
        handles.append(Line2D([], [], color=key, marker="o", markerfacecolor="white", linewidth=0))
        labels.append("Direct")
    canvas.legend_above(ax, handles, labels)
    ticks = np.arange(len(times))[:: -int(np.ceil(len(times) / _MOST_TICKS))]
    ax.set_xticks(positions(times)[ticks], [literal(label_text(t), 12) for t in times[ticks]])
    return canvas.finish(ax, literal(over, 40), literal(record.description.response, 40))


def _chosen_column(areas: AreaTable, over: str | None) -> str:
    names = list(areas.labels.names)
    if over is not None:
        check_choice("over", over, names)
        return over
    others = [name for name in names if name != place_column(areas)]
    if (found := time_column(areas)) is None and not others:
        raise InputError(
            f"A series needs a column of time in area, as in area=[{names[0]!r}, 'year']."
        )
    return found or others[-1]


def positions(times: pd.Index) -> Array:
    """Where each time lies along the axis, so that gaps show. Labels are evenly spaced."""
    numbers = pd.to_numeric(times.astype(str), errors="coerce").to_numpy(dtype=float)
    steps = times_if_any(times)
    # Plain numbers are their own axis, on which a user may draw more.
    if steps is not None and not np.allclose(
        (numbers - numbers[0]) * steps[-1], np.ptp(numbers) * steps
    ):
        numbers = steps.astype(float)
    is_rising = np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()
    return numbers if is_rising else np.arange(len(times), dtype=float)
