"""The base of distributions whose draws are a formula in other random variables."""

from functools import lru_cache
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from sae_pymc._types import Tensor


class ComposedRV(SymbolicRandomVariable):
    """A variable whose draws are a formula in PyTensor's own random variables."""

    @classmethod
    def compose(cls, draw: Any, *parameters: Tensor) -> Tensor:
        """The formula. ``draw(op, *arguments)`` gives a fresh variable of the right size."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Tensor = None, rng: Tensor = None) -> Tensor:
        tensors, size = [pt.as_tensor(x) for x in parameters], normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        inputs = [normalize_rng_param(rng), size, *tensors]
        kind: Any = cls  # mypy does not know that a class is hashable
        return _composed(kind, *(x.type for x in inputs))(*inputs)


@lru_cache(maxsize=64)
def _composed(cls: type[ComposedRV], *types: Any) -> ComposedRV:
    """The operation for inputs of these types. Building it takes as long as a small fit."""
    rng, size, *parameters = (kind() for kind in types)
    states = [rng]

    def draw(op: Any, *arguments: Tensor) -> Tensor:
        state, value = op.make_node(states[-1], size, *arguments).outputs
        states.append(state)
        return value

    value = cls.compose(draw, *parameters)
    return cls(inputs=[rng, size, *parameters], outputs=[states[-1], value])


def filled(size: Tensor, value: Tensor) -> Tensor:
    return value if rv_size_is_none(size) else pt.full(size, value)
