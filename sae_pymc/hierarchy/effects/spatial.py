"""``bym2(g)`` and ``sar(g)``: effects that are alike in neighbouring areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import linalg

from sae_pymc._types import Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.conditioning import sparse_times
from sae_pymc.hierarchy.effects.distributions import intrinsic, markov_field
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.neighbours import Graph, graph_of
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.numerics.latent.structures import Bym2, Simultaneous

_MOST_EIGENVALUES = 12_000  # a dense matrix of 1.2 GB, and some minutes


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialTerm(Term):
    precision: ClassVar[type[Bym2] | type[Simultaneous]]
    graph: Graph

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return "spatial"

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        if cells.neighbours is None:
            raise InputError(
                f"The term {call} needs neighbours=: the areas' polygons, a table of pairs, or "
                "anything else that sae.neighbours reads."
            )
        level, labels, per_domain = cells.levels(call)
        cells.require_observed(call, level, 2)
        graph = graph_of(cells.neighbours, labels)
        if not graph.adjacency.nnz:
            raise InputError(
                f"No two areas of '{call.groups[0]}' are neighbours, so {call} has nothing to "
                f"work with. Check neighbours=, or use (1 | {call.groups[0]})."
            )
        return cls(
            call=call, name=name, structure=cls.precision(len(labels), graph.adjacency),
            level=level, labels=labels, per_domain=per_domain, notes=graph.notes, graph=graph,
        )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Bym2Term(SpatialTerm):
    suffixes = ("variance", "share")
    words = "an effect for each area, of which a share is smooth over the map"
    citation = "Riebler et al. (2016), Statistical Methods in Medical Research 25"
    precision = Bym2
    structure: Bym2

    def build(self, *parameters: Tensor) -> Tensor:
        variance, share = parameters
        structured = intrinsic(
            f"{self.name}_structured", self.structure.besag, variance * share, self.dimension
        )
        sd = pt.sqrt(variance * (1 - share))
        return pm.Normal(
            self.variable, structured, sd, dims=self.dimension, default_transform=Standardized()
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SarTerm(SpatialTerm):
    suffixes = ("variance", "autocorrelation")
    words = "an effect for each area that is regressed on the mean of its neighbours' effects"
    citation = "Pratesi and Salvati (2008), Statistical Methods and Applications 17"
    precision = Simultaneous

    def build(self, *parameters: Tensor) -> Tensor:
        return markov_field(self.variable, self.structure, _sar, parameters, self.dimension)


def _sar(structure: Simultaneous, effect: Tensor, variance: Tensor, rho: Tensor) -> Tensor:
    """v = (I - ρW) effect is independent, and the Jacobian is det(I - ρW)."""
    innovation = effect - rho * sparse_times(structure.averaging, effect)
    jacobian = pt.log1p(-rho * _Eigenvalues(structure)(structure.count)).sum()
    return pm.logp(pm.Normal.dist(0, pt.sqrt(variance)), innovation).sum() + jacobian


class _Eigenvalues(Op):
    """Those of W. They are a constant, but a costly one, so only compiling the model finds them."""

    __props__ = ("structure",)

    def __init__(self, structure: Simultaneous) -> None:
        if structure.count > _MOST_EIGENVALUES:
            raise InputError(
                f"NUTS needs the eigenvalues of sar's weights, which is too much for over "
                f"{_MOST_EIGENVALUES:,} areas. Use the default method, or bym2."
            )
        self.structure = structure

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(inputs[0])], [pt.vector(shape=(self.structure.count,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        root = np.sqrt(self.structure.degree)
        outputs[0][0] = linalg.eigvalsh(self.structure.adjacency.toarray() / np.outer(root, root))
