"""How far each route of a validation lies behind the best."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sae_pymc.errors import rounded
from sae_pymc.results.plotting import canvas
from sae_pymc.results.plotting.canvas import ALERT, GUIDE, MODEL, literal

_COLOURS = {"best": MODEL, "tie": MODEL, "worse": ALERT, "failed": GUIDE}


def size_for(table: pd.DataFrame) -> tuple[float, float]:
    return canvas.PANEL[0], 1.3 + 0.4 * len(table)


def excess(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = canvas.new_axes(ax, size_for(table))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    for row, route in enumerate(table.itertuples()):
        colour = _COLOURS[route.verdict]
        ax.errorbar(route.excess, row, xerr=2 * route.excess_se, fmt="o", color=colour)
        ax.annotate(
            route.verdict, (1, row), xycoords=("axes fraction", "data"), xytext=(6, 0),
            textcoords="offset points", va="center", color=colour, fontsize=9,
        )  # fmt: skip
    ax.set_yticks(np.arange(len(table)), [literal(name, 36) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(lambda value, _: rounded(value))
    canvas.finish(ax, "Excess mean squared error, ± 2 standard errors", "", "x")
    if len(table) > 2:
        canvas.footnote(ax, "Among several routes, it takes more than two to be called worse.")
    return ax
