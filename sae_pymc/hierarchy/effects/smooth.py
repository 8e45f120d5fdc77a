"""``s(x)``: a penalised spline, whose smoothness is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.independent import IndependentTerm
from sae_pymc.hierarchy.effects.term import Rows
from sae_pymc.inputs.frames import RowNames, numbers
from sae_pymc.inputs.random_terms import RandomTerm, as_name
from sae_pymc.numerics.latent.splines import SplineBasis
from sae_pymc.numerics.latent.structures import Independent

_FEWEST_KNOTS, _DEFAULT_KNOTS, _MOST_KNOTS = 3, 10, 100
_POINTS_IN_PLOT = 200


@dataclass(frozen=True, eq=False)
class SplineReader:
    """The `Reader` of a spline's columns. Its straight line is drawn as zero at ``centre``."""

    covariate: str
    basis: SplineBasis
    centre: float

    def __call__(self, frame: pd.DataFrame, rows: RowNames, what: str) -> Array:
        return self.basis(numbers(frame, self.covariate, rows, what))


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothTerm(IndependentTerm):
    """The curve's departure from a straight line. The line is among the coefficients."""

    words = "a smooth curve, which is a penalised natural cubic spline"
    citation = "Opsomer et al. (2008), Journal of the Royal Statistical Society B 70"
    reader: SplineReader

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return as_name([*call.over, "curve"])

    @classmethod
    def reader_for(cls, call: RandomTerm, sample: pd.DataFrame) -> SplineReader:
        (covariate,) = call.over
        values = np.unique(numbers(sample, covariate))
        # Values that differ by rounding alone would put two knots in one place.
        distinct = values[np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)]
        knots = min(_DEFAULT_KNOTS, len(distinct)) if call.knots is None else call.knots
        if len(distinct) < _FEWEST_KNOTS:
            raise InputError(
                f"The term {call} needs {_FEWEST_KNOTS} or more different values of '{covariate}' "
                f"in the sample, which has {len(distinct)}. Write {covariate} in its place."
            )
        most = min(len(distinct), _MOST_KNOTS)
        if not _FEWEST_KNOTS <= knots <= most:
            raise InputError(
                f"In {call}, k must be from {_FEWEST_KNOTS} to {most}: the sample has "
                f"{len(distinct):,} different values of '{covariate}'."
            )
        return SplineReader(covariate, SplineBasis.of(distinct, knots), float(distinct.mean()))

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        reader = cls.reader_for(call, sample.frame)
        count = len(reader.basis.knots) - 2
        return cls(
            call=call, name=name, structure=Independent(count), labels=pd.RangeIndex(count),
            level=np.zeros(len(cells.domain), np.intp), reader=reader,
        )  # fmt: skip

    @property
    def curves(self) -> dict[str, dict[str, Any]]:
        reader, knots = self.reader, self.reader.basis.knots
        between = np.linspace(0, len(knots) - 1, _POINTS_IN_PLOT // 2)
        even = np.linspace(knots[0], knots[-1], _POINTS_IN_PLOT // 2)
        x = np.union1d(np.interp(between, np.arange(len(knots)), knots), even)
        curve = {"x": x, "line": x - reader.centre, "columns": reader.basis(x), "knots": knots}
        return {reader.covariate: curve | {"variable": f"{self.name}_effect"}}
