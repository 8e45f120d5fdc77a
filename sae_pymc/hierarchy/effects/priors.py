"""The prior of an effect's parameter, in PyMC, on arrays and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc._types import Tensor
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.distributions import PowerLaw
from sae_pymc.numerics.latent.parameters import Parameter
from sae_pymc.numerics.scalar_prior import ScalarPrior


@dataclass(frozen=True)
class EffectPrior:
    """The user's prior for a parameter, or else the default.

    By default a bounded parameter is uniform, and the root of a variance is half-normal with
    ``scale``. The variance itself is then gamma, with shape 1/2 and rate 1 / (2 scale²).
    An infinite scale stands for the flat prior on the variance, from which samplers begin at
    ``start``. A vector has a ``dimension`` of some ``length``, and always keeps its default.
    """

    name: str
    bounds: tuple[float, float]
    scale: float
    start: float = 1.0
    dimension: str | None = None
    length: int | None = None

    @property
    def is_listed(self) -> bool:
        """Whether a fit shows it, and ``prior`` may name it."""
        return True

    @property
    def _is_variance(self) -> bool:
        return bool(np.isinf(self.bounds[1]))

    @property
    def _rate(self) -> float:
        return 0.5 / self.scale**2

    @property
    def default_in_words(self) -> str:
        if self._is_variance and np.isinf(self.scale):
            return "flat"
        if self._is_variance:
            return f"its square root is half-normal with scale {self.scale:.4g}"
        return f"uniform on ({self.bounds[0]:g}, {self.bounds[1]:g})"

    def _default_variable(self) -> Tensor:
        if self._is_variance and np.isinf(self.scale):
            return PowerLaw(self.name, 0, self.start)
        if self._is_variance:
            return pm.Gamma(self.name, 0.5, np.float64(self._rate))
        return pm.Uniform(self.name, *self.bounds)

    def _default_density(self) -> ScalarPrior:
        is_gamma = self._is_variance and np.isfinite(self.scale)
        return ScalarPrior(log=-0.5, linear=-self._rate) if is_gamma else ScalarPrior()

    def _parameter(self, bounds: tuple[float, float], density: ScalarPrior) -> Parameter | None:
        return Parameter(self.name, bounds, density)

    def build(self, prior: Any) -> Tensor:
        if (dist := priors.chosen(prior, self.name)) is not None:
            return priors.register(dist, self.name, lower=self.bounds[0], upper=self.bounds[1])
        return self._default_variable()

    def on_arrays(self, prior: Any) -> Parameter | None:
        """None if the user's prior is of a family that only NUTS covers."""
        dist = priors.chosen(prior, self.name)
        if dist is None:
            return self._parameter(self.bounds, self._default_density())
        family, arguments = priors.family(dist)
        if family == "uniform":
            return self._parameter((arguments[0].item(), arguments[1].item()), ScalarPrior())
        density = priors.scalar_log_density(dist, unit_interval=family == "beta")
        if density is None:
            return None
        return self._parameter((0.0, 1.0 if family == "beta" else np.inf), density)


class SlabPrior(EffectPrior):
    """Inverse gamma, so that a large coefficient is Student's t with 4 degrees of freedom."""

    @property
    def default_in_words(self) -> str:
        return f"inverse gamma with shape 2 and scale {2 * self.scale**2:.4g}"

    def _default_variable(self) -> Tensor:
        return pm.InverseGamma(self.name, 2, np.float64(2 * self.scale**2))

    def _default_density(self) -> ScalarPrior:
        return ScalarPrior(log=-3, inverse=-2 * self.scale**2)

    def _parameter(self, bounds: tuple[float, float], density: ScalarPrior) -> Parameter:
        return Parameter(self.name, bounds, density, start=self.start)


class ScalePrior(EffectPrior):
    """Half-Cauchy, for a horseshoe's global scale or its vector of local ones."""

    @property
    def is_listed(self) -> bool:
        return self.length is None

    @property
    def default_in_words(self) -> str:
        return f"half-Cauchy with scale {self.scale:.4g}"

    def _default_variable(self) -> Tensor:
        return pm.HalfCauchy(self.name, np.float64(self.scale), dims=self.dimension)

    def _default_density(self) -> ScalarPrior:
        return ScalarPrior(cauchy=self.scale**-2)

    def _parameter(self, bounds: tuple[float, float], density: ScalarPrior) -> Parameter | None:
        if np.isfinite(bounds[1]):
            return None
        return Parameter(self.name, bounds, density, self.length, self.start, is_shrinkage=True)


def coefficient_prior(prior: Any, count: int) -> priors.ArrayPriors | None:
    """The user's prior for the coefficients alone, on arrays; None if only NUTS covers it."""
    given = priors.chosen(prior, "coefficients")
    return priors.array_priors(None if given is None else {"coefficients": given}, count)
