"""What every kind of effect declares, and what it is told about the table."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import Array, IntArray, Mask, Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.priors import EffectPrior
from sae_pymc.inputs.domains import factorize_domains, flat_labels
from sae_pymc.inputs.population import Reader
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.inputs.twins import check_levels
from sae_pymc.numerics.latent.predictor import Effect, level_matrix
from sae_pymc.numerics.latent.structures import Structure

BOUNDS = {
    "variance": (0.0, np.inf),
    "slope_variance": (0.0, np.inf),
    "share": (0.0, 1.0),
    "autocorrelation": (-1.0, 1.0),
}


class Copies(NamedTuple):
    """Each row's level, the levels' labels, and the groups of ``by``, which have a copy each."""

    level: IntArray
    labels: pd.Index
    groups: pd.Index


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that need effects: domains, the cells of a population, or a sample from those.

    Attributes
    ----------
    area
        The columns that name a domain.
    domain, domains
        Each row's position among the domains, and their labels.
    observed
        The rows that have data.
    neighbours
        The user's argument.
    what
        The table's name in messages.
    cell
        In a sample, each row's position among the cells. None in the cells themselves.
    domain_size
        Each domain's population size, if it is known.
    response
        Where the rows are direct estimates: those, on the model's scale.
    """

    frame: pd.DataFrame
    area: Sequence[str]
    domain: IntArray
    domains: pd.Index
    observed: Mask
    neighbours: Any = None
    what: str = "data"
    cell: IntArray | None = None
    domain_size: Array | None = None
    response: Array | None = None

    def sample(self, frame: pd.DataFrame, cell: IntArray) -> "Rows":
        """The rows of ``frame``, each of which lies in a ``cell`` among these."""
        every = np.ones(len(cell), bool)
        return Rows(frame, self.area, self.domain[cell], self.domains, every, cell=cell)

    def with_data(self) -> "Rows":
        """The sample, where the rows are the domains."""
        return self.sample(self.frame[self.observed], np.flatnonzero(self.observed))

    def read(self, reader: Reader) -> Array:
        return reader(self.frame, self.domains[self.domain], self.what)

    def levels(self, call: RandomTerm) -> tuple[IntArray, pd.Index, bool]:
        """Each row's level of a term, the levels' labels, and whether they are the domains."""
        if set(call.groups) == set(self.area):
            return self.domain, flat_labels(self.domains), True
        level, labels = factorize_domains(self.frame, call.groups, self.what)
        if not call.anonymous:
            check_levels(labels, self.what)
        return level, flat_labels(labels), False

    def copies(self, call: RandomTerm, position: IntArray, labels: pd.Index) -> "Copies":
        """A term's levels, from each row's ``position`` among the ``labels`` of one copy."""
        if not call.by:
            return Copies(position, flat_labels(labels), pd.RangeIndex(1))
        copy, groups = factorize_domains(self.frame, call.by, self.what)
        check_levels(groups, self.what)
        own, group = flat_labels(labels), flat_labels(groups)
        every = pd.MultiIndex.from_product([group, own], names=[group.name, ", ".join(call.over)])
        return Copies(copy * len(labels) + position, flat_labels(every), group)

    def in_copies(
        self, call: RandomTerm, slot: IntArray, every: pd.Index
    ) -> tuple[IntArray, pd.Index, bool, IntArray]:
        """`levels` for the result of `copies`, and then each slot's level.

        A slot without a row keeps its effect, on which the others of its copy depend.
        """
        level, labels, per_domain = self.levels(call)
        if len(labels) < len(every):
            return slot, every, False, np.arange(len(every))
        position = np.empty(len(every), np.intp)
        position[slot] = level
        return level, labels, per_domain, position

    def require_observed(self, call: RandomTerm, level: IntArray, least: int) -> None:
        """Refuse a term over space or time that too few levels with data speak for."""
        if (found := len(np.unique(level[self.observed]))) < least:
            raise InputError(
                f"The term {call} needs data for {least} or more values of "
                f"'{':'.join(call.over)}', and has them for {found}. Leave the term out."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(ABC):
    """A term of the formula, constructed for a sample and the cells that it is drawn from.

    `construct` and `matrix` follow ``smooth.construct`` and ``Predict.matrix`` in R's mgcv. A row
    has its cell's level, and each effect of that level is multiplied by what ``reader`` gives.

    Attributes
    ----------
    name
        What the names of its variables begin with.
    level
        Each cell's level.
    suffixes
        The ends of the parameters' names: keys of `BOUNDS`, unless the term has its own `priors`.
    reader
        The result of `reader_for`.
    labels, per_domain
        The effects' labels, and whether the effects are the domains' in their order.
    scale
        What the scale of its standard deviation's default prior is multiplied by.
    prefix
        Goes before the name of the effects' variable, if the model derives the effects from it.
    notes, warnings
        What a user should know about how the term was understood, and what looks wrong in it.
    """

    words: ClassVar[str]
    citation: ClassVar[str] = ""

    call: RandomTerm
    name: str
    structure: Structure
    level: IntArray
    labels: pd.Index
    suffixes: tuple[str, ...] = ("variance",)
    per_domain: bool = False
    reader: Reader | None = None
    scale: float = 1.0
    prefix: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    @abstractmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        """The name of a term that has no ``name=``."""

    @classmethod
    def reader_for(cls, call: RandomTerm, sample: pd.DataFrame) -> Reader | None:
        """What multiplies a level's effects in any table. None is one intercept.

        It depends on the sample alone, so that one pass over a population can total it.
        """
        return None

    @classmethod
    @abstractmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        """Check the term against the tables, and find its levels and its precision."""

    @abstractmethod
    def build(self, *parameters: Tensor) -> Tensor:
        """Add the effects of the levels to the open ``pm.Model``, given `parameters`."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_{suffix}" for suffix in self.suffixes)

    @property
    def scales(self) -> list[float]:
        """The ``scale`` of each parameter."""
        return [self.scale] * len(self.suffixes)

    def priors(self, scale: float, start: float) -> list[EffectPrior]:
        """Those of its `parameters`, for the ``scale`` and the ``start`` of `Terms`."""
        return [
            EffectPrior(name, BOUNDS[suffix], scale * self.scale, start)
            for name, suffix in zip(self.parameters, self.suffixes, strict=True)
        ]

    @property
    def variable(self) -> str:
        return f"{self.prefix}{self.name}_effect"

    @property
    def dimension(self) -> str:
        return "area" if self.per_domain else f"{self.name}_level"

    @property
    def coordinates(self) -> dict[str, list[object]]:
        """Those that its variables need, beside the areas."""
        return {} if self.per_domain else {self.dimension: self.labels.tolist()}

    @property
    def null_space(self) -> dict[str, Array]:
        """Covariates that the term leaves to the regression, with a value for each cell."""
        return {}

    @property
    def curves(self) -> dict[str, dict[str, Any]]:
        """What a fit keeps to draw the term as a function of a covariate. See `Record.curves`."""
        return {}

    def matrix(self, rows: Rows) -> sparse.csr_array:
        """Z, as (rows, effects)."""
        return self.in_cells(None if self.reader is None else rows.read(self.reader), rows.cell)

    def in_cells(self, values: Array | None, cell: IntArray | None = None) -> sparse.csr_array:
        """Z from the reader's ``values`` or their totals, for all cells or for rows in ``cell``."""
        levels = self.structure.count // (1 if values is None else values.shape[1])
        return level_matrix(self.level if cell is None else self.level[cell], levels, values)

    def effect(self, matrix: sparse.csr_array) -> Effect:
        """The term as arrays."""
        return Effect(self.name, str(self.call), self.parameters, self.structure, matrix)
