"""The table that `validate` returns, and that a fit from `estimate` keeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from sae_pymc.errors import rounded
from sae_pymc.results.notes import NotedTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CLEAR_BIAS = 2.5
"""In standard errors."""
_LEVEL = (
    "rmse is far noisier than the differences in excess, which decide the verdict. It is that of "
    "fits to a smaller sample, in the areas whose sampling error is known."
)


class Validation(NotedTable):
    """A row per route, the best first."""

    def plot_excess(self, *, ax: Axes | None = None) -> Axes:
        """Draw each route's mean squared error over the best one's, with two standard errors."""
        from sae_pymc.results.plotting import routes

        return routes.excess(self, ax)


def validation_table(scores: pd.DataFrame, notes: Sequence[str] = ()) -> Validation:
    """With these notes, and those that follow from the ``scores``."""
    biased = scores[scores["bias"].abs() > CLEAR_BIAS * scores["bias_se"]]
    of_bias = [
        f"'{name}' is biased: it runs {'high' if bias > 0 else 'low'} by {rounded(abs(bias))}, "
        f"which is {abs(bias) / se:.1f} standard errors."
        for name, bias, se in zip(biased.index, biased["bias"], biased["bias_se"], strict=True)
    ]
    table = Validation(scores.copy())
    table.attrs["notes"] = [*of_bias, *notes, _LEVEL]
    return table
