"""The LKJ prior in PyMC, on a vector of correlations. PyMC's own has another shape in 5 and 6."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from sae_pymc._types import Array, Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.effects.priors import EffectPrior
from sae_pymc.numerics.latent.correlations import (
    CONCENTRATION,
    Correlations,
    beta_shapes,
    from_partial,
    size_for,
)
from sae_pymc.numerics.latent.parameters import Parameter


def cholesky_of(correlations: Tensor, size: int) -> Tensor:
    lower = _below_diagonal(correlations, size)
    return pt.linalg.cholesky(lower + lower.T + np.eye(size))


def _below_diagonal(values: Tensor, size: int) -> Tensor:
    return pt.zeros((size, size))[np.tril_indices(size, -1)].set(values)


class LkjRV(RandomVariable):
    """Its input is the `beta_shapes`."""

    name = "lkj"
    signature = "(n)->(n)"
    dtype = "floatX"
    _print_name = ("LKJ", "\\operatorname{LKJ}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, shapes: Array, size: Any) -> Array:
        shape = shapes.shape if size is None else (*size, shapes.shape[-1])
        partial = 2 * rng.beta(shapes, shapes, shape) - 1
        return from_partial(partial.reshape(-1, shape[-1])).reshape(shape)


@_logprob.register(LkjRV)
def _lkj_logp(op: LkjRV, values: Any, *inputs: Tensor, **options: Any) -> Tensor:
    size = size_for(inputs[-1].type.shape[-1])
    shapes = beta_shapes(size)
    normalizer = np.sum(special.betaln(shapes, shapes) + (2 * shapes - 1) * np.log(2))
    log_determinant = 2 * pt.log(pt.diagonal(cholesky_of(values[0], size))).sum()
    return (CONCENTRATION - 1) * log_determinant - normalizer


@_support_point.register(LkjRV)
def _lkj_start(op: LkjRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    return pt.zeros_like(inputs[-1])


class Partial(Transform):
    """Sample the inverse hyperbolic tangents of the partial correlations."""

    name = "partial"

    def __init__(self, size: int) -> None:
        self.size, self.lower = size, np.tril_indices(size, -1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = cholesky_of(value, self.size)
        left = pt.dot(root**2, np.tri(self.size))
        return pt.arctanh(root[self.lower] / pt.sqrt(left[self.lower]))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        logs = _below_diagonal(pt.log(pt.cosh(value)), self.size)
        left = pt.exp(-pt.dot(logs, np.tri(self.size, k=-1).T))
        root = (_below_diagonal(pt.tanh(value), self.size) + np.eye(self.size)) * left
        return pt.dot(root, root.T)[self.lower]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -pt.dot(self.size - self.lower[1], pt.log(pt.cosh(value)))


@dataclass(frozen=True)
class CorrelationPrior(EffectPrior):
    """For the ``length`` correlations of a matrix."""

    @property
    def default_in_words(self) -> str:
        return f"LKJ({CONCENTRATION:g})"

    def build(self, prior: Any) -> Tensor:
        if priors.chosen(prior, self.name) is not None:
            raise InputError(
                f"'{self.name}' keeps its {self.default_in_words} prior. Leave it out."
            )
        size, rng = size_for(self.length or 1), pytensor.shared(np.random.default_rng())
        variable = LkjRV().make_node(rng, None, pt.as_tensor(beta_shapes(size))).outputs[1]
        return pm.modelcontext(None).register_rv(
            variable, self.name, dims=(self.dimension,), default_transform=Partial(size)
        )

    def on_arrays(self, prior: Any) -> Parameter:
        return Correlations(self.name, self.bounds, length=self.length)
