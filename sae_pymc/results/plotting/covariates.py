"""The largest coefficients of a horseshoe."""

import numpy as np
from matplotlib.axes import Axes

from sae_pymc.errors import InputError, whole_number
from sae_pymc.results.estimates import check_summary
from sae_pymc.results.plotting import canvas
from sae_pymc.results.plotting.canvas import GUIDE, MODEL, literal
from sae_pymc.results.record import Record
from sae_pymc.results.selection import horseshoe_variables


def largest(record: Record, most: int, level: float, ax: Axes | None) -> Axes:
    if not (variables := horseshoe_variables(record)):
        raise InputError(
            "This model has no horseshoe. Its coefficients are in fit.summary(). For many "
            "covariates, write 'y ~ horseshoe(a + b + c)'."
        )
    check_summary(level)
    draws, own = np.hstack([record.samples[x] for x in variables]), record.posterior[variables[0]]
    steps = ["".join(variable.rpartition("::")[:2]) for variable in variables]
    names = np.array([f"{step}{name}" for step in steps for name in own[own.dims[-1]].to_numpy()])
    mean = draws.mean(0)
    shown = np.argsort(-np.abs(mean))[: whole_number("most", most, 1)]
    ends = np.quantile(draws[:, shown], [0.5 - level / 2, 0.5 + level / 2, 0.25, 0.75], axis=0)

    ax, rows = canvas.new_axes(ax, canvas.rows_size(len(shown))), np.arange(len(shown))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    wide = ax.hlines(rows, ends[0], ends[1], color=MODEL, linewidth=1)
    narrow = ax.hlines(rows, ends[2], ends[3], color=MODEL, linewidth=3.5, alpha=0.5)
    (dots,) = ax.plot(mean[shown], rows, color=MODEL, **canvas.dots(len(shown)))
    ax.set_yticks(rows, [literal(label, 30) for label in names[shown]])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    canvas.legend_above(ax, [dots, narrow, wide], ["Mean", "50%", f"{100 * level:g}% interval"])
    canvas.finish(ax, "Effect of one standard deviation, on the model's scale", "", "x")
    if len(shown) < len(names):
        canvas.footnote(ax, f"The {len(shown)} largest of {len(names):,} covariates.")
    return ax
