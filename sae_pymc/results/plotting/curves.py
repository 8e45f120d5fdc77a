"""The fitted curve of a term ``s(x)``."""

import numpy as np
from matplotlib.axes import Axes

from sae_pymc.errors import InputError, check_choice
from sae_pymc.results.estimates import check_summary
from sae_pymc.results.plotting import canvas
from sae_pymc.results.plotting.canvas import GUIDE, MODEL, literal
from sae_pymc.results.record import Record


def curve(record: Record, covariate: str | None, level: float, ax: Axes | None) -> Axes:
    if not record.curves:
        raise InputError("This model has no curve. Add one to its formula, as in 'y ~ s(x)'.")
    covariate = next(iter(record.curves)) if covariate is None else covariate
    check_choice("covariate", covariate, list(record.curves))
    check_summary(level)
    own, samples = record.curves[covariate], record.samples
    draws = samples[own["variable"]] @ own["columns"].T
    prefix = "".join(own["variable"].rpartition("::")[:2])  # of a step in a multinomial model
    if (plain := covariate.removeprefix(prefix)) in (
        names := record.posterior["term"].to_numpy().tolist()
    ):
        draws += samples[f"{prefix}coefficients"][:, [names.index(plain)]] * own["line"]
    lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)

    ax = canvas.new_axes(ax)
    (line,) = ax.plot(own["x"], draws.mean(0), color=MODEL, linewidth=1.8)
    band = ax.fill_between(own["x"], lower, upper, color=MODEL, alpha=0.2, linewidth=0)
    (knots,) = ax.plot(
        own["knots"], np.full(len(own["knots"]), 0.02), "|", color=GUIDE, markersize=8,
        transform=ax.get_xaxis_transform(),
    )  # fmt: skip
    canvas.legend_above(ax, [line, band, knots], ["Curve", f"{100 * level:g}% interval", "Knots"])
    effect = f"Effect on {literal(record.description.response, 24)}, on the model's scale"
    return canvas.finish(ax, literal(covariate, 40), effect)
