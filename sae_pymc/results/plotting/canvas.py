"""The look that all figures share. Nothing here changes matplotlib's global settings."""

from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sae_pymc._types import Array

# Told apart with any common kind of colour blindness.
MODEL, DIRECT, ALERT, GUIDE = "#12609c", "#e08a1e", "#b3261e", "#6b7280"
PALE_MODEL, NO_DATA, GRID = "#a9cbe6", "#d4d4d4", "#e8eaed"
SERIES = (MODEL, DIRECT, "#00896b", "#b8509a", "#333333", "#56b4e9")

MOST_NAMED = 60
"""Up to this many areas, a figure gives each a row with its name."""

PANEL = (6.0, 4.0)


def new_axes(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot  # only now, since it chooses a backend

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    return ax


def rows_size(count: int) -> tuple[float, float]:
    """The size of a figure with a row for each of ``count`` areas, if they are few enough."""
    return (PANEL[0], max(PANEL[1], 1.2 + 0.17 * count)) if count <= MOST_NAMED else PANEL


def literal(text: object, most: int = 200) -> str:
    """Text that matplotlib draws as it stands, where it would read ``$...$`` as mathematics."""
    text = " ".join("".join(c if c >= " " else " " for c in str(text)).split())
    if len(text) > most:  # cut in the middle, since long names often differ only at the end
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def dots(count: int) -> dict[str, Any]:
    """A marker style that stays legible for ``count`` points."""
    return {
        "linestyle": "none",
        "marker": "o",
        "markersize": float(np.clip(28 / max(count, 1) ** 0.33, 1.6, 5.0)),
        "markeredgewidth": 0,
        "alpha": 1.0 if count <= 150 else 0.6,
        "rasterized": count > 500,
    }


def finish(ax: Axes, xlabel: str, ylabel: str, grid: str = "both") -> Axes:
    """Label the axes, and keep the frame and the grid quiet."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GUIDE)
    ax.tick_params(color=GUIDE, labelsize=9)
    ax.grid(False)
    ax.grid(True, axis=grid, color=GRID, linewidth=0.7)  # type: ignore[arg-type]
    return ax


def legend_above(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend over the axes, where it can hide no data."""
    legend = ax.legend(
        handles,
        labels,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(len(labels), 4 if sum(map(len, labels)) < 40 else 3),
        frameon=False,
        fontsize=9,
        borderaxespad=0.2,
        handletextpad=0.4,
        columnspacing=1.2,
    )
    for handle in legend.legend_handles:
        if hasattr(handle, "set_markersize"):
            handle.set(markersize=5, alpha=1)  # type: ignore[union-attr]


def footnote(ax: Axes, text: str) -> None:
    """A line in small print under the axes and their label."""
    below = ax.xaxis.label if ax.axison and ax.get_xlabel() else "axes fraction"
    ax.annotate(
        fill(literal(text), 75), (1, 0), xycoords=("axes fraction", below), xytext=(0, -4),
        textcoords="offset points", ha="right", va="top", fontsize=7.5, color=GUIDE,
    )  # fmt: skip


def count_along(ax: Axes) -> None:
    """Whole numbers along the horizontal axis."""
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")


def name_points(ax: Axes, x: Array, y: Array, names: Iterable[str], above: bool = False) -> None:
    """Name points in the order given, passing over any whose name would run into another."""
    ax.autoscale_view()
    places = ax.transLimits.transform(np.column_stack([x, y]))
    taken: list[tuple[float, float, float]] = []
    for point_x, point_y, (across, up), name in zip(x, y, places, names, strict=True):
        text = literal(name, 24)
        width = 0.016 * len(text) + 0.02
        side = 1 if across + width < 1 else -1
        left, right = sorted([across, across + side * width])
        if any(abs(up - level) < 0.05 and left < end and right > at for at, end, level in taken):
            continue
        taken.append((left, right, up))
        ax.annotate(
            text,
            (point_x, point_y),
            xytext=(-2 * side, 7) if above else (5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=8,
            color="#222222",
        )
