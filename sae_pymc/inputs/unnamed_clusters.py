"""Clusters that the user did not name: a column of the sample in whose groups residuals are alike.

Any subdivision of the areas has such groups. It does harm only if the survey chose some groups and
left the others out, so the groups' sample sizes must look like that too.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array, IntArray
from sae_pymc.inputs.cells import combined_codes
from sae_pymc.numerics.clustering import variance_between

USUAL_NAME = re.compile(r"(?i).*(cluster|psu|upm|conglomerado|grappe).*|h?v0(01|21)|ea(_?id)?")
"""What public files call their first-stage units."""

_MOST_ROWS, _MOST_COLUMNS = 20_000, 300
_FEWEST_GROUPS, _MOST_SINGLES = 10, 0.15
_SIGNIFICANCE, _LEAST_DESIGN_EFFECT = 0.01, 1.4
_MOST_SCORE = 4.0


class Suspect(NamedTuple):
    """A column, the design effect of its groups, and whether they look chosen by a design."""

    name: str
    design_effect: float
    is_plain: bool

    def warning(self) -> str:
        return (
            f"Within an area, units with the same '{self.name}' are alike, as in a cluster sample. "
            f"They are taken as independent, though they are worth 1 in {self.design_effect:.1f}, "
            "so the errors are too small. If the survey sampled by it, give "
            f"clusters='{self.name}'."
        )


def suspects(
    frame: pd.DataFrame,
    response: Array,
    design: Array | None,
    area: IntArray,
    used: Collection[str],
) -> list[Suspect]:
    """Among the columns not ``used``, the likeliest first. A large sample is searched in part."""
    columns = [name for name in frame.columns.drop_duplicates(keep=False) if isinstance(name, str)]
    columns = [name for name in columns if name not in used]
    if not columns:
        return []
    columns.sort(key=lambda name: (not USUAL_NAME.fullmatch(name), frame[name].dtype.kind == "f"))
    in_reach = np.searchsorted(np.cumsum(np.bincount(area)), _MOST_ROWS)
    rows = np.flatnonzero(area <= in_reach)[: 5 * _MOST_ROWS]
    area = pd.factorize(area[rows])[0]
    residual = _residuals(response[rows], None if design is None else design[rows], area)
    found = [_suspect(frame[name].iloc[rows], residual, area) for name in columns[:_MOST_COLUMNS]]
    return [each for each in found if each is not None]


def _residuals(response: Array, design: Array | None, area: IntArray) -> Array:
    """From the areas' means and the regression within them, with the extremes pulled in."""
    table = pd.DataFrame(response if design is None else np.column_stack([design, response]))
    within = (table - table.groupby(area).transform("mean")).to_numpy()
    residual, covariates = within[:, -1], within[:, :-1]
    if design is not None:
        covariates = covariates / np.abs(design).max(0).clip(1e-300)
        covariates = covariates[:, np.abs(covariates).max(0) > 1e-9]
        residual = residual - covariates @ np.linalg.lstsq(covariates, residual)[0]
    return np.clip(residual, -_MOST_SCORE * residual.std(), _MOST_SCORE * residual.std())


def _suspect(column: pd.Series, residual: Array, area: IntArray) -> Suspect | None:
    try:
        label, labels = pd.factorize(column)
    except TypeError:  # lists or geometries
        return None
    if label.min() < 0 or not 1 < len(labels) <= len(column) / 2:
        return None
    group = combined_codes([area, label])
    size = np.bincount(group)
    if len(size) - area.max() <= _FEWEST_GROUPS or np.mean(size == 1) > _MOST_SINGLES:
        return None
    found = variance_between(residual, group, area)
    design_effect = 1 + (size @ size / size.sum() - 1) * found.correlation
    if design_effect < _LEAST_DESIGN_EFFECT or found.p_value >= _SIGNIFICANCE:
        return None
    name = str(column.name)
    is_usual = bool(USUAL_NAME.fullmatch(name))
    if 2 * len(labels) < len(size):
        if not is_usual and found.p_value >= _SIGNIFICANCE**2:
            return None  # a survey has many such columns, of answers
        # Labels that recur are clusters numbered afresh, unless they have an effect of their own.
        of_labels = np.bincount(label, residual) ** 2 @ (1 / np.bincount(label)) / (len(labels) - 1)
        if special.fdtrc(len(labels) - 1, len(size), of_labels / found.mean_square) < 0.01:
            return None
    # A design takes about as many units from each cluster. Chance would scatter them more.
    return Suspect(name, design_effect, size.var() < size.mean() or is_usual)
