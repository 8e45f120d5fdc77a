"""The likelihood of direct estimates, with the area effects integrated out."""

from dataclasses import dataclass, field

import numpy as np

from sae_pymc._types import Array, Samples
from sae_pymc.numerics.likelihood import Likelihood, NormalLikelihood
from sae_pymc.numerics.scales import TRANSFORMS, Transform


def area_variance(posterior: Samples) -> Array:
    """The draws of A, whose name depends on whether the areas are named by several columns."""
    return posterior["domain_variance" if "domain_variance" in posterior else "area_variance"]


@dataclass(frozen=True, eq=False)
class AreaLevelLikelihood(Likelihood):
    """Direct estimates around a regression. Subclasses say how the area effects are distributed.

    ``design`` and ``sampling_variance`` have a row per sampled area, on the model's scale. So has
    ``offset``, which is added to the transformed estimates; None is zero.
    """

    independent_areas = True

    design: Array
    sampling_variance: Array
    transform: str
    offset: Array | None = field(default=None, kw_only=True)

    @property
    def scale(self) -> Transform:
        return TRANSFORMS[self.transform]

    def response(self, rows: slice = slice(None)) -> Array:
        response = self.scale.forward(self.observed[rows])
        return response if self.offset is None else response + self.offset[rows]

    def residuals(self, posterior: Samples, rows: slice) -> Array:
        return self.response(rows) - posterior["coefficients"] @ self.design[rows].T

    def as_observed(self, responses: Array) -> Array:
        """Draws of the response on the model's scale, as direct estimates."""
        return self.scale.backward(responses if self.offset is None else responses - self.offset)

    def log_jacobian(self, rows: slice) -> Array:
        return self.scale.log_jacobian(self.observed, rows)

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        if self.transform != "identity" and "latent_mean" in posterior:
            means = posterior["latent_mean"][:, self.area]  # before any clipping or adjusting
        else:
            with np.errstate(divide="ignore"):
                means = self.scale.forward(posterior["area_mean"][:, self.area])
        noise = np.sqrt(self.sampling_variance) * rng.standard_normal(means.shape)
        return self.as_observed(means + noise)


@dataclass(frozen=True, eq=False)
class FayHerriotLikelihood(AreaLevelLikelihood, NormalLikelihood):
    """With its effect integrated out, an estimate is N(x'β, A + D)."""

    kind = "fay_herriot"

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        variance = area_variance(posterior)[:, None] + self.sampling_variance[rows]
        return self.residuals(posterior, rows), variance
