"""What normal observations add to the equations of a `Field`: M'WM, and M'W times some columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.likelihood import membership


@dataclass(frozen=True, eq=False)
class AreaVariances:
    """Errors for which each area has its own variance in place of σ².

    Attributes
    ----------
    variable
        The posterior variable that holds those variances.
    of_rows
        Each observation's area.
    of_levels
        If the last term is independent, and its variance goes with the area's: each level's area.
    """

    variable: str
    of_rows: IntArray
    areas: int
    of_levels: IntArray | None = None

    def __getitem__(self, rows: IntArray) -> "AreaVariances":
        return replace(self, of_rows=self.of_rows[rows])

    def precision(self, posterior: Samples, at: slice = slice(None)) -> Array:
        """σ² over each area's variance, as (draws, areas)."""
        return posterior["unit_variance"][at, None] / posterior[self.variable][at, : self.areas]


class Information:
    """For whitened ``rows`` of M and ``columns``.

    With `AreaVariances`, W changes from draw to draw, and methods take its ``precision``. An
    effect with `OwnVariances`, in a model without σ², has its precision added in the same way.

    Attributes
    ----------
    summand, options
        What a `System` needs: the part of M'WM that is fixed, and the arguments for the rest.
    """

    def __init__(
        self, field: Field, rows: sparse.csr_array, columns: Array, variances: AreaVariances | None
    ) -> None:
        self.options: dict[str, Any] = {}
        self._own = field.own_variances
        if self._own is not None:
            assert variances is None
            self.options = {"design": sparse.eye_array(field.size, format="csr")[self._own[1]]}
        if variances is None:
            self.summand, self._scores = rows.T @ rows, (rows.T @ columns).T
            return
        self.summand, design, groups = sparse.csr_array((field.size,) * 2), rows, variances.of_rows
        by_area = membership(variances.of_rows, variances.areas).T
        self._scores = sparse.vstack([by_area @ sparse.diags_array(c) @ rows for c in columns.T])
        self._has_levels = variances.of_levels is not None
        if variances.of_levels is not None:
            levels = sparse.eye_array(field.size, format="csr")[field.slices[-1]]
            design = sparse.vstack([rows, levels], format="csr")
            groups = np.append(groups, variances.areas + variances.of_levels)
        self.options = {"design": design, "groups": groups}

    def weights(self, values: Array, multipliers: Array, precision: Array | None) -> Array | None:
        """Those for `System.factorize`, given the field's values and its penalties' multipliers."""
        if self._own is not None:
            return 1 / values[:, self._own[0]]
        if precision is None or not self._has_levels:
            return precision
        return np.hstack([precision, (precision - 1) * multipliers[:, -1:]])

    def score(self, combination: Array, precision: Array | None) -> Array:
        """M'W times a ``combination`` of the columns, which is (draws, columns)."""
        if precision is not None:
            combination = (combination[:, :, None] * precision[:, None]).reshape(len(precision), -1)
        return combination @ self._scores
