"""The few parameters of the effects, and the unconstrained points at which samplers hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from sae_pymc._types import Array
from sae_pymc.numerics.scalar_prior import ScalarPrior


@dataclass(frozen=True)
class Parameter:
    """A variance, held as its log, or a value between two ``bounds``, held as a logit."""

    name: str
    bounds: tuple[float, float] = (0.0, np.inf)
    prior: ScalarPrior = field(default_factory=ScalarPrior)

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
    """Several parameters. Points and values are (G, parameters)."""

    def __init__(self, each: Sequence[Parameter]) -> None:
        self.each, self.names = tuple(each), [parameter.name for parameter in each]

    def values(self, points: Array) -> Array:
        return np.column_stack([p.value(x) for p, x in zip(self.each, points.T, strict=True)])

    def points(self, values: Array) -> Array:
        return np.column_stack([p.point(x) for p, x in zip(self.each, values.T, strict=True)])

    def log_prior(self, points: Array) -> Array:
        return np.sum([p.log_prior(x) for p, x in zip(self.each, points.T, strict=True)], axis=0)

    def named(self, values: Array) -> dict[str, Array]:
        return dict(zip(self.names, values.T, strict=True))

    def start(self, variance: Array | float) -> Array:
        """A point at which each variance is an equal share of its rough total, ``variance``.

        Bounded parameters are in the middle.
        """
        bounded = np.array([parameter.is_bounded for parameter in self.each], bool)
        return np.where(bounded, 0.0, np.log(variance / max(1, np.sum(~bounded))))
