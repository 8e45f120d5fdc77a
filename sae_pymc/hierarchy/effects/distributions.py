"""Normal vectors with a sparse precision as PyMC variables, with nothing dense in their graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sae_pymc._types import Array, IntArray, Tensor
from sae_pymc.hierarchy.conditioning import sparse_times
from sae_pymc.numerics.latent.structures import Intrinsic, Known, Structure


def markov_field(
    name: str,
    structure: Structure,
    log_density: Callable[..., Tensor],
    parameters: Sequence[Tensor],
    dims: str,
    transform: Transform | None = None,
) -> Tensor:
    """Add a vector whose density is ``log_density(structure, value, *parameters)``."""
    variable = _variable(structure, log_density, pt.zeros(structure.count), parameters)
    model, transform = pm.modelcontext(None), transform or Free(structure)
    return model.register_rv(variable, name, dims=(dims,), default_transform=transform)


def intrinsic(name: str, structure: Intrinsic, variance: Tensor, dims: str) -> Tensor:
    """Add a vector that meets the structure's constraints, and has normal differences."""
    return markov_field(name, structure, _intrinsic, [variance], dims)


def observe_correlated(
    name: str, mean: Tensor, whitening: sparse.csr_array, observed: Tensor, dims: str
) -> None:
    """Observe a vector for which ``whitening @ (observed - mean)`` is standard normal."""
    structure = Known(whitening.shape[0], whitening)
    mean = pt.specify_shape(mean, (structure.count,))
    variable = _variable(structure, _intrinsic, mean, [pt.constant(np.float64(1))])
    pm.modelcontext(None).register_rv(variable, name, observed=observed, dims=(dims,))


def _variable(
    structure: Structure,
    log_density: Callable[..., Tensor],
    mean: Tensor,
    parameters: Sequence[Tensor],
) -> Tensor:
    op = MarkovFieldRV(structure=structure, log_density=log_density)
    rng = pytensor.shared(np.random.default_rng())
    return op.make_node(rng, None, mean, pt.stack(parameters)).outputs[1]


def _intrinsic(structure: Intrinsic, effect: Tensor, variance: Tensor) -> Tensor:
    squares = pt.sum(sparse_times(structure.differences, effect) ** 2)
    normalizer = structure.unit_log_determinant - structure.rank * pt.log(2 * np.pi * variance)
    return (normalizer - squares / variance) / 2


class MarkovFieldRV(RandomVariable):
    """Its inputs are its mean, which gives it its length, and its parameters."""

    name = "markov_field"
    signature = "(n),(k)->(n)"
    dtype = "floatX"
    _print_name = ("MarkovField", "\\operatorname{MarkovField}")
    __props__ = (*RandomVariable.__props__, "structure", "log_density")

    def __init__(self, *, structure: Structure, log_density: Any, **options: Any) -> None:
        self.structure, self.log_density = structure, log_density
        super().__init__(**options)

    def rng_fn(self, rng: np.random.Generator, mean: Array, values: Array, size: Any) -> Array:
        shape = np.broadcast_shapes(mean.shape[:-1], values.shape[:-1]) if size is None else size
        values = np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])
        return mean + self.structure.draw(values, rng).reshape(*shape, -1)


@_logprob.register(MarkovFieldRV)
def _field_logp(op: MarkovFieldRV, values: Any, *inputs: Tensor, **options: Any) -> Tensor:
    mean, parameters = inputs[-2:]
    each = [parameters[index] for index in range(parameters.type.shape[0])]
    return op.log_density(op.structure, values[0] - mean, *each)


@_support_point.register(MarkovFieldRV)
def _field_start(op: MarkovFieldRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    return inputs[-2]


class Free(Transform):
    """Sample a field in units of its standard deviation, in a basis that meets its constraints.

    That basis is never formed. A Householder reflection turns each constraint into a coordinate
    axis, and those coordinates are left out.
    """

    name = "free"

    def __init__(self, structure: Structure) -> None:
        self.count = structure.count
        self.reflections, dropped = _reflections(structure.constraints)
        self.kept = np.setdiff1d(np.arange(self.count), dropped)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        for normals in self.reflections:
            value = _reflect(normals, value)
        return value[pt.as_tensor(self.kept)] / pt.sqrt(inputs[-1][0])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if self.reflections:
            value = pt.zeros(self.count)[pt.as_tensor(self.kept)].set(value)
        for normals in reversed(self.reflections):
            value = _reflect(normals, value)
        return value * pt.sqrt(inputs[-1][0])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return len(self.kept) * pt.log(inputs[-1][0]) / 2


def _reflect(normals: sparse.csr_array, value: Tensor) -> Tensor:
    return value - 2 * sparse_times(sparse.csr_array(normals.T), sparse_times(normals, value))


def _reflections(constraints: sparse.csr_array) -> tuple[list[sparse.csr_array], IntArray]:
    """Rounds of reflections that share no coordinate, and the axes that they turn the rows into."""
    reflections, axes = [], np.empty(0, np.intp)
    while constraints.shape[0]:
        group = connected_components(abs(constraints) @ abs(constraints).T)[1]
        now = np.zeros(len(group), bool)
        now[np.unique(group, return_index=True)[1]] = True
        rows, constraints = constraints[now], constraints[~now]
        axis, each = np.ravel(abs(rows).argmax(axis=1)), np.arange(rows.shape[0])
        normals = rows + sparse.csr_array((np.sign(rows[each, axis]), (each, axis)), rows.shape)
        normals = sparse.csr_array(sparse.diags_array((normals**2).sum(1) ** -0.5) @ normals)
        constraints = sparse.csr_array(constraints - 2 * (constraints @ normals.T) @ normals)
        reflections.append(normals)
        axes = np.append(axes, axis)
    return reflections, axes
