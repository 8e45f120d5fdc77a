"""A natural cubic spline under the penalty ∫ f''², written with independent normal coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, make_interp_spline

from sae_pymc._types import Array


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Columns whose standard normal coefficients give the spline's departure from a straight line.

    Over the values that it was made from, the columns are orthogonal to each other and to any line,
    and their mean squares have a geometric mean of 1. The smoothest comes first. Beyond the outer
    ``knots`` every column is a straight line.
    """

    knots: Array
    curves: BSpline
    lines: Array

    @classmethod
    def of(cls, distinct: Array, knots: int) -> "SplineBasis":
        """With ``knots`` at equally spaced quantiles of some sorted ``distinct`` values."""
        at = np.quantile(distinct, np.linspace(0, 1, knots))
        position = (at - at[0]) / (at[-1] - at[0])
        # f'' is a broken line that is zero at both ends, and the penalty is tridiagonal in its
        # corners.
        gaps = np.diff(position)
        beside = np.diag(gaps[1:-1], 1) / 6
        penalty = np.diag(gaps[:-1] + gaps[1:]) / 3 + beside + beside.T
        corners = linalg.solve_triangular(linalg.cholesky(penalty), np.eye(knots - 2))
        second = make_interp_spline(position, np.pad(corners, ((1, 1), (0, 0))), k=1)
        curves = second.antiderivative(2)

        x = (distinct - at[0]) / (at[-1] - at[0])
        straight, values = np.column_stack([np.ones(len(x)), x]), curves(x)
        lines = np.linalg.lstsq(straight, values)[0]
        left, sizes, axes = np.linalg.svd(values - straight @ lines, full_matrices=False)
        # Rounding decides the signs, so each column is made to end above zero.
        rotation = axes.T * np.where(left[-1] < 0, -1, 1) * np.sqrt(len(x))
        rotation /= np.exp(np.log(sizes).mean())
        return cls(at, BSpline(curves.t, curves.c @ rotation, curves.k), lines @ rotation)

    def __call__(self, values: Array) -> Array:
        """The columns at any values, as (values, knots - 2)."""
        x = (values - self.knots[0]) / (self.knots[-1] - self.knots[0])
        inside = np.clip(x, 0, 1)
        columns = self.curves(inside) - self.lines[0] - x[:, None] * self.lines[1]
        beyond = np.flatnonzero(x != inside)
        columns[beyond] += (x - inside)[beyond, None] * self.curves(inside[beyond], nu=1)
        return columns
