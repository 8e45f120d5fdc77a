"""Changes of variable, so that a hierarchy can read like its paper.

Every variable of a model keeps its natural meaning and the user's units. What a sampler needs,
centring and scaling, lives in these PyMC transforms, which change the geometry and not the model.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from sae_pymc._types import Array, Tensor
from sae_pymc.numerics.gaussian.whitening import Basis


class Whitened(Transform):
    """Sample coefficients in the coordinates of a `Basis`."""

    name = "whitened"

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _times(np.linalg.inv(self.basis.matrix), value - self.basis.centre)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.basis.centre + _times(self.basis.matrix, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(np.abs(np.diag(self.basis.matrix)))


def _times(matrix: Array, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


class Standardized(Transform):
    """Sample a ``pm.Normal`` as a standard score, which removes the funnel of its variance.

    Given a noisy measurement ``observed`` of it with ``precision``, the score is that of the
    posterior, which suits areas with much data as well as those with none.
    """

    name = "standardized"

    def __init__(self, observed: Array | float = 0.0, precision: Array | float = 0.0) -> None:
        self.observed, self.precision = observed, precision

    def _moments(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        mean, sd = inputs[-2:]
        if not np.any(self.precision):
            return mean, sd
        shrinkage = 1 / (1 + sd**2 * self.precision)
        return self.observed + shrinkage * (mean - self.observed), sd * pt.sqrt(shrinkage)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return (value - mean) / sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return mean + sd * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self._moments(inputs)[1])


class StandardizedLog(Transform):
    """Sample a ``pm.InverseGamma`` as the rough standard score of its log.

    That removes the funnel which opens as its shape grows.
    """

    name = "logstandardized"  # PyMC cannot find a variable whose transform has an underscore

    def _moments(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        shape, scale = inputs[-2:]
        return pt.log(scale / (shape + 1)), 1 / pt.sqrt(shape + 1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return (pt.log(value) - mean) / sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return pt.exp(mean + sd * value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return mean + sd * value + pt.log(sd)
