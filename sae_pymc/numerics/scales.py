"""The scales on which an area-level model can work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sae_pymc._types import Array


@dataclass(frozen=True)
class Transform:
    """A map to the model's scale, its inverse, its derivative, and the range of the data."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bounds: tuple[float, float]

    def log_jacobian(self, observed: Array, rows: slice = slice(None)) -> Array:
        """What carries the density of some ``rows`` from the model's scale to the data's.

        A share of 0 or 1 has no density there, so a table with one is scored on the model's scale.
        """
        own = observed[rows]
        # Only shares are searched. Callers ask for a few rows at a time, of perhaps a million.
        if self.bounds == (0, 1) and np.isin(observed, self.bounds).any():
            return np.zeros(len(own))
        return np.log(self.slope(own))


TRANSFORMS = {
    "identity": Transform(lambda y: y, lambda z: z, np.ones_like, (-np.inf, np.inf)),
    "log": Transform(np.log, lambda z: np.exp(np.minimum(z, 230)), np.reciprocal, (0, np.inf)),
    "logit": Transform(special.logit, special.expit, lambda y: 1 / (y * (1 - y)), (0, 1)),
    "arcsine": Transform(
        lambda y: np.arcsin(np.sqrt(y)),
        lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
        lambda y: 0.5 / np.sqrt(y * (1 - y)),
        (0, 1),
    ),
}
