"""The likelihood of some counts as a function of their predictors."""

from dataclasses import dataclass

from sae_pymc._types import Array
from sae_pymc.numerics.latent.families import Family


@dataclass(frozen=True, eq=False)
class Counts:
    """``count`` and ``exposure`` are each multiplied by any power that the row's likelihood has.

    Methods take the predictor with the rows on its last axis.
    """

    family: Family
    count: Array
    exposure: Array

    def log_likelihood(self, predictor: Array) -> Array:
        """Without `Family.log_constant`."""
        return self.count * predictor - self.exposure * self.family.cumulant(predictor)

    def slope(self, predictor: Array) -> Array:
        """The derivative of `log_likelihood`."""
        return self.count - self.exposure * self.family.mean(predictor)

    def derivatives(self, predictor: Array) -> tuple[Array, Array]:
        """The slope, and minus the second derivative."""
        mean = self.family.mean(predictor)
        return self.count - self.exposure * mean, self.exposure * self.family.variance(mean)
