"""The parameters of the effects, and the unconstrained points at which samplers hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np
from scipy import special

from sae_pymc._types import Array
from sae_pymc.numerics.scalar_prior import ScalarPrior


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Slices of these sizes, one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Parameter:
    """A variance, held as its log, or a value between two ``bounds``, held as a logit.

    Attributes
    ----------
    length
        That of a vector, whose elements each have the ``prior``.
    start
        The value from which samplers begin, unless it is a share of the data's variance.
    is_shrinkage
        Whether it is one of a horseshoe's scales, which have a move of their own.
    """

    name: str
    bounds: tuple[float, float] = (0.0, np.inf)
    prior: ScalarPrior = field(default_factory=ScalarPrior)
    length: int | None = None
    start: float = np.nan
    is_shrinkage: bool = False

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds[1]))

    def value(self, point: Array) -> Array:
        low, high = self.bounds
        return low + (high - low) * special.expit(point) if self.is_bounded else np.exp(point)

    def point(self, value: Array) -> Array:
        low, high = self.bounds
        return special.logit((value - low) / (high - low)) if self.is_bounded else np.log(value)

    def log_prior(self, point: Array) -> Array:
        """The log density of the point, up to a constant."""
        jacobian = -np.logaddexp(0, point) - np.logaddexp(0, -point) if self.is_bounded else point
        return jacobian + (self.prior(self.value(point)) if any(self.prior.terms) else 0)


class Parameters:
    """Several parameters. Points and values are (G, ``width``), with a vector in several columns.

    Attributes
    ----------
    columns
        Each parameter's, by its name.
    proposed
        The columns that Metropolis proposals move: all but a horseshoe's scales.
    """

    def __init__(self, each: Sequence[Parameter]) -> None:
        self.each, self.names = tuple(each), [parameter.name for parameter in each]
        self._widths = [parameter.length or 1 for parameter in each]
        self.width = sum(self._widths)
        self.columns = dict(zip(self.names, consecutive(self._widths), strict=True))
        self.proposed = np.flatnonzero(np.repeat([not p.is_shrinkage for p in each], self._widths))

    def _parts(self, array: Array) -> list[tuple[Parameter, Array]]:
        return [(parameter, array[:, self.columns[parameter.name]]) for parameter in self.each]

    def values(self, points: Array) -> Array:
        return np.hstack([p.value(x) for p, x in self._parts(points)])

    def points(self, values: Array) -> Array:
        return np.hstack([p.point(x) for p, x in self._parts(values)])

    def log_prior(self, points: Array) -> Array:
        return np.sum([p.log_prior(x).sum(1) for p, x in self._parts(points)], axis=0)

    def named(self, values: Array) -> dict[str, Array]:
        return {p.name: x if p.length else x[:, 0] for p, x in self._parts(values)}

    def start(self, variance: Array | float) -> Array:
        """A point at which each variance is an equal share of its rough total, ``variance``.

        Bounded parameters are in the middle.
        """
        bounded = np.array([parameter.is_bounded for parameter in self.each], bool)
        given = np.array([parameter.start for parameter in self.each])
        shared = variance / max(1, np.sum(~bounded & np.isnan(given)))
        each = np.where(bounded, 0.0, np.log(np.where(np.isnan(given), shared, given)))
        return np.repeat(each, self._widths)


def with_columns(points: Array, columns: Array, values: Array) -> Array:
    """A point for each row of ``values``, whose other columns come from ``points`` in turn."""
    whole = np.resize(points, (len(values), points.shape[-1]))
    whole[:, columns] = values
    return whole
