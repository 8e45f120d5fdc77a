"""``bym2(g)`` and ``sar(g)``: effects that are alike in neighbouring areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import linalg

from sae_pymc._types import Tensor
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.conditioning import sparse_times
from sae_pymc.hierarchy.effects.distributions import intrinsic, markov_field
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.domains import factorize_domains, flat_labels
from sae_pymc.inputs.graphs import Graph
from sae_pymc.inputs.neighbours import graph_of
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.inputs.time import is_time
from sae_pymc.numerics.latent.structures import Bym2, Simultaneous, repeated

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
        place, places = factorize_domains(cells.frame, call.over, cells.what)
        cells.require_observed(call, place, 2)
        graph = graph_of(cells.neighbours, places)
        slot, every, groups = cells.copies(call, place, places)
        level, labels, per_domain, position = cells.in_copies(call, slot, every)
        order = np.argsort(position)
        adjacency = repeated(graph.adjacency, len(groups))[order][:, order].sorted_indices()
        return cls(
            call=call, name=name, structure=cls.precision(len(labels), adjacency), level=level,
            labels=labels, per_domain=per_domain, graph=graph, notes=graph.notes,
            warnings=(*graph.warnings, *(_namesakes(call, cells, places) or graph.namesakes)),
        )  # fmt: skip


def _namesakes(call: RandomTerm, cells: Rows, places: pd.Index) -> tuple[str, ...]:
    """Warn of a few names that recur in a coarser column, as a district's does in two states.

    A column in which most places recur, such as sex, is crossed with them.
    """
    if not set(call.over) < set(cells.area):
        return ()
    domains = cells.domains.to_frame(index=False)
    for other in (name for name in cells.area if name not in call.groups):
        values = cells.domains.unique(other)
        spread = domains.groupby(list(call.over), observed=True, sort=False)[other].nunique()
        shared = flat_labels(spread.index)[spread > 1]
        if 0 < len(shared) < len(places) / 2 and len(values) < len(places) and not is_time(values):
            apart = replace(call, groups=(other, *call.groups))
            return (
                f"{call} takes each of {listing(shared, 5)} as one place, though it occurs in "
                f"several values of '{other}'. If those are different places with one name, their "
                f"estimates are wrong: write {apart}.",
            )
    return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Bym2Term(SpatialTerm):
    suffixes: tuple[str, ...] = ("variance", "share")
    words = "an effect for each area, of which a share is smooth over the map"
    citation = "Riebler et al. (2016), Statistical Methods in Medical Research 25"
    precision = Bym2
    structure: Bym2

    def build(self, *parameters: Tensor) -> Tensor:
        variance, share = parameters
        structured = intrinsic(
            f"{self.name}_structured", self.structure.structured, variance * share, self.dimension
        )
        sd = pt.sqrt(variance * (1 - share))
        return pm.Normal(
            self.variable, structured, sd, dims=self.dimension, default_transform=Standardized()
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SarTerm(SpatialTerm):
    suffixes: tuple[str, ...] = ("variance", "autocorrelation")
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
