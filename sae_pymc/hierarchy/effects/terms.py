"""All the random terms of a formula together: their names, priors, words and PyMC variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, IntArray, Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.conditioning import sparse_times
from sae_pymc.hierarchy.effects.by_size import BySizeTerm
from sae_pymc.hierarchy.effects.correlated import CorrelatedTerm
from sae_pymc.hierarchy.effects.horseshoe import HorseshoeTerm
from sae_pymc.hierarchy.effects.independent import IndependentTerm
from sae_pymc.hierarchy.effects.priors import EffectPrior
from sae_pymc.hierarchy.effects.smooth import SmoothTerm
from sae_pymc.hierarchy.effects.spatial import Bym2Term, SarTerm, SpatialTerm
from sae_pymc.hierarchy.effects.temporal import Ar1Term, Walk1Term, Walk2Term
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.inputs.frames import require_columns
from sae_pymc.inputs.population import Reader
from sae_pymc.inputs.random_terms import (
    CORRELATED,
    HORSESHOE,
    INDEPENDENT,
    RandomTerm,
    term_columns,
)
from sae_pymc.numerics.latent.parameters import Parameter
from sae_pymc.numerics.latent.predictor import Effect, Predictor

TERMS: dict[str, type[Term]] = {
    INDEPENDENT: IndependentTerm,
    "bym2": Bym2Term,
    "sar": SarTerm,
    "rw1": Walk1Term,
    "rw2": Walk2Term,
    "ar1": Ar1Term,
    "s": SmoothTerm,
    "by_size": BySizeTerm,
    CORRELATED: CorrelatedTerm,
    HORSESHOE: HorseshoeTerm,
}
_RESERVED = ("unit", "intraclass")


def term_names(
    terms: Sequence[RandomTerm], area: Sequence[str], taken: Sequence[str] = ()
) -> list[str]:
    """What each term's variables begin with. Terms that would share that are refused."""
    names: dict[str, RandomTerm] = {}
    reserved = (*_RESERVED, *taken)
    for term in terms:
        name = term.name or TERMS[term.kind].default_name(term, area)
        if term.by and not term.name and any(_is_common(other, name, area) for other in terms):
            name = f"local_{name}"
        if term.kind == INDEPENDENT:  # it has no name=, so it gives way
            per_domain = "area" if len(area) == 1 else "domain"
            while (
                name in reserved
                or (name == per_domain and set(term.groups) != set(area))
                or (name in names and names[name].kind == INDEPENDENT)
            ):
                name += "_group"
        if name in reserved:
            raise InputError(f"The name in {term} is taken by the model itself. Choose another.")
        if name in names:
            named = names[name] if term.kind == INDEPENDENT else term
            example = replace(named, name="second")
            raise InputError(
                f"The terms {names[name]} and {term} would both have a parameter "
                f"'{name}_variance'. Give one a name of its own, as in {example}."
            )
        names[name] = term
    return list(names)


def _is_common(term: RandomTerm, name: str, area: Sequence[str]) -> bool:
    """Whether a term without ``by`` has this name by default."""
    is_plain = not (term.by or term.name or term.kind == INDEPENDENT)
    return is_plain and TERMS[term.kind].default_name(term, area) == name


def readers_for(calls: Sequence[RandomTerm], sample: pd.DataFrame) -> dict[str, Reader]:
    """What the terms read off each row of a population, under their texts."""
    found = {str(call): TERMS[call.kind].reader_for(call, sample) for call in calls}
    return {text: reader for text, reader in found.items() if reader is not None}


def linear_predictor(
    predictor: Predictor, coefficients: Tensor, effects: Sequence[Tensor]
) -> Tensor:
    """The twin of `Predictor.at` in PyMC, for the ``effects`` from `Terms.build`."""
    total = pt.dot(predictor.design, coefficients)
    for matrix, effect in zip(predictor.matrices, effects, strict=True):
        if matrix.nnz:
            total += sparse_times(matrix, effect)
    return total + predictor.offset if np.any(predictor.offset) else total


def refuse_unused_neighbours(terms: Sequence[RandomTerm], neighbours: Any) -> None:
    if neighbours is not None and not any(term.role == "place" for term in terms):
        raise InputError(
            "neighbours= is given, but the formula has no spatial term to use it. Add one, as in "
            "'y ~ x + bym2(area)'."
        )


@dataclass(frozen=True, eq=False)
class Terms:
    """The random terms of a model.

    ``scale`` is that of the half-normal prior which each standard deviation has by default, and
    ``start`` is as in `EffectPrior`. Methods that take ``prior`` take the user's checked argument.
    """

    each: tuple[Term, ...]
    scale: float
    start: float = 1.0

    @classmethod
    def construct(
        cls,
        calls: Sequence[RandomTerm],
        sample: Rows,
        cells: Rows,
        scale: float,
        taken: Sequence[str] = (),
    ) -> "Terms":
        """A term that the ``cells`` cannot place is constructed over the sample alone.

        The names that are ``taken`` belong to the model's other variables.
        """
        require_columns(sample.frame.columns, term_columns(calls), sample.what)
        each = []
        for call, name in zip(calls, term_names(calls, cells.area, taken), strict=True):
            over = cells if call.is_placed_by(cells.frame) else replace(sample, cell=None)
            each.append(TERMS[call.kind].construct(call, name, sample, over))
        return cls(tuple(each), scale)

    @property
    def priors(self) -> list[EffectPrior]:
        return [each for term in self.each for each in term.priors(self.scale, self.start)]

    @property
    def relative_scales(self) -> Array:
        """For each parameter, its term's ``scale``."""
        return np.array([scale for term in self.each for scale in term.scales])

    @property
    def default_priors(self) -> dict[str, str]:
        """In words, the default prior of each parameter that a fit lists."""
        return {each.name: each.default_in_words for each in self.priors if each.is_listed}

    def parameters(self, prior: Any) -> list[Parameter] | None:
        """The parameters with their priors as arrays; None if only NUTS covers those."""
        found = [each.on_arrays(prior) for each in self.priors]
        return None if None in found else [each for each in found if each is not None]

    def effects(self, rows: Rows) -> tuple[Effect, ...]:
        """The terms as arrays, for the sample or the cells."""
        return tuple(term.effect(term.matrix(rows)) for term in self.each)

    def with_prefix(self, prefix: str) -> "Terms":
        return replace(self, each=tuple(replace(term, prefix=prefix) for term in self.each))

    def build(self, prior: Any) -> list[Tensor]:
        """Add the parameters and each term's effects, one per level, to the open ``pm.Model``."""
        model, effects = pm.modelcontext(None), []
        for term in self.each:
            model.add_coords(term.coordinates)
        parameters = {each.name: each.build(prior) for each in self.priors}
        for term in self.each:
            effects.append(term.build(*(parameters[name] for name in term.parameters)))
        return effects

    def null_space(self, design: Array, cell: IntArray) -> dict[str, Array]:
        """The covariates that terms bring and the formula lacks, with a value for each cell.

        ``design`` is the formula's matrix for the sample, whose rows lie in ``cell``.
        """
        lacking: dict[str, Array] = {}
        for name, values in (item for term in self.each for item in term.null_space.items()):
            known, own = np.column_stack([design, np.ones(len(cell))]), values[cell]
            basis = np.linalg.svd(known / np.linalg.norm(known, axis=0), full_matrices=False)
            span = basis.U[:, basis.S > 1e-10]
            if np.linalg.norm(own - span @ (span.T @ own)) > 1e-7 * np.linalg.norm(own):
                lacking[name], design = values, np.column_stack([design, own])
        return lacking

    @property
    def neighbours(self) -> dict[str, pd.DataFrame]:
        """The graphs, as `AreaTable.neighbours` keeps them."""
        spatial = [term for term in self.each if isinstance(term, SpatialTerm)]
        return {":".join(term.call.over): term.graph.pairs for term in spatial}

    @property
    def summarised(self) -> list[str]:
        """The effects that a fit's summary lists, after the parameters."""
        return [f"{term.name}_effect" for _, term in self.horseshoes]

    @property
    def horseshoes(self) -> list[tuple[int, HorseshoeTerm]]:
        """One at most, with its position."""
        return [(at, term) for at, term in enumerate(self.each) if isinstance(term, HorseshoeTerm)]

    @property
    def has_by_size(self) -> bool:
        return any(isinstance(term, BySizeTerm) for term in self.each)

    @property
    def values_per_draw(self) -> int:
        return sum(term.structure.to_levels.shape[1] for term in self.each)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for term in self.each for note in term.notes))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for term in self.each for text in term.warnings))

    @property
    def citations(self) -> list[str]:
        return list(dict.fromkeys(term.citation for term in self.each if term.citation))

    @property
    def words(self) -> str:
        """A sentence for each term."""
        return " ".join(
            f"The term {term.call} is {term.words}, with {_joined(term.parameters)}."
            for term in self.each
        )


def _joined(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 2 else names)
