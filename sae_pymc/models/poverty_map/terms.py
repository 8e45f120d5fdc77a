"""The random terms of a poverty map, laid out over the survey and the cells of the census."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.effects.term import Rows
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.cells import Matching, combined_codes, distinct_rows
from sae_pymc.inputs.domains import factorize_domains
from sae_pymc.inputs.random_terms import RandomTerm, group_columns
from sae_pymc.models.poverty_map.census import Census
from sae_pymc.models.poverty_map.census_draws import CensusEffects
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.numerics.latent.predictor import Effect, Predictor

# Stems that the model's other variables and dimensions use.
_TAKEN = ("area", "unit", "household", "intraclass", "category", "term", "chain", "draw", "y")


@dataclass(frozen=True)
class Roles:
    """What each term of the formula is to the model.

    Attributes
    ----------
    subarea
        The columns that divide an area into subareas, whose variance goes with their area's.
    further
        All terms but that one and the areas' independent effect.
    has_area_effect
        False if the first of those takes the place of that effect.
    anonymous
        Whether the subareas are those of ``clusters=``, which the census is not asked for.
    """

    subarea: list[str]
    further: list[RandomTerm]
    has_area_effect: bool
    anonymous: bool

    @classmethod
    def of(cls, calls: Sequence[RandomTerm], frame: pd.DataFrame, area: list[str]) -> "Roles":
        """Of the intercepts that divide an area's sample, the finest is that of the subareas."""

        def count(columns: Sequence[str]) -> int:
            return len(factorize_domains(frame, list(dict.fromkeys(columns)))[1])

        own = [call for call in calls if call.is_intercept and call.is_per_domain(area)]
        inside = [call for call in calls if call.is_intercept and set(call.groups) - set(area)]
        areas, cells = count(area), {call: count([*area, *call.groups]) for call in inside}
        for call in inside:
            if cells[call] == areas == count(call.groups):
                raise InputError(
                    f"No area has two sampled groups of {call}, so that its effect cannot be told "
                    "from the area's. Leave it out."
                )
        finest = max(
            (call for call in inside if cells[call] > areas), key=cells.__getitem__, default=None
        )
        if finest is not None and cells[finest] == len(frame):
            raise InputError(
                f"No group of {finest} has two sampled households, so that its effect cannot be "
                "told from theirs. Leave it out."
            )
        further = [call for call in calls if call != finest and call not in own]
        further.sort(key=lambda call: not call.is_per_domain(area))
        replaced = bool(further) and further[0].is_per_domain(area) and not own
        subarea = [] if finest is None else [name for name in finest.groups if name not in area]
        if coarser := [call for call in further if call.anonymous]:
            raise InputError(
                f"{finest} is finer than the clusters of '{coarser[0].groups[-1]}', and a poverty "
                "map averages over one level only. Leave that term out."
            )
        return cls(subarea, further, not replaced, finest is not None and finest.anonymous)

    @property
    def stem(self) -> str:
        """That of the subarea term's variables, or empty."""
        stem = "_".join(self.subarea)
        return f"sub{stem}" if stem in _TAKEN else stem

    def notes(self, frame: pd.DataFrame, subareas: int, placed: bool) -> list[str]:
        notes, names = [], listing(self.subarea)
        if self.subarea and len(factorize_domains(frame, self.subarea)[1]) < subareas:
            notes.append(
                f"Labels of {names} recur in several areas, and are another group in each."
            )
        if self.anonymous:
            notes.append(
                f"Each of the survey's {subareas:,} clusters of {names} has an effect, and each "
                "household of the census gets one of its own in that place."
            )
        elif self.subarea and not placed:
            notes.append(
                f"The census has no column {names}, so each of its households gets an effect of "
                "its own in that term's place. The intervals are then too short for an area that "
                "has only a few such groups."
            )
        return notes


def lay_out(
    roles: Roles,
    frame: pd.DataFrame,
    sample: Households,
    census: Census,
    neighbours: Any,
    scale: float,
) -> tuple[Terms, Households, CensusEffects, list[str]]:
    """The further terms, the ``sample`` with them, the census's effects, and new coefficients.

    ``scale`` is that of `Terms`.
    """
    area, table = census.reader.area, census.cells.to_frame(index=False)
    matching = Matching(frame, sample.area, table, census.cell_area, census.labels)
    cell = matching.find(matching.keys(group_columns(roles.further)))
    observed = np.bincount(cell, minlength=len(table)) > 0
    cells = Rows(
        table, area, census.cell_area, census.labels, observed, neighbours, "population",
        domain_size=census.people,
    )  # fmt: skip
    rows, taken = cells.sample(frame, cell), [*_TAKEN, roles.stem]
    terms = Terms.construct(roles.further, rows, cells, scale, taken)

    trends, columns = terms.null_space(sample.design, cell), sample.design.shape[1]
    of_cells = np.column_stack([np.zeros((len(table), columns)), *trends.values()])
    sample = replace(
        sample, design=np.hstack([sample.design, of_cells[cell, columns:]]),
        further=terms.effects(rows), has_area_effect=roles.has_area_effect,
    )  # fmt: skip

    own = Effect.independent("area", census.cell_area, len(census.labels))
    shared, multiplied = [own] if roles.has_area_effect else [], []
    for term, effect in zip(terms.each, sample.further, strict=True):
        if term.reader is None:
            shared.append(term.effect(term.matrix(cells)))
        else:
            ones: Array = np.ones((len(table), effect.matrix.indptr[1]))
            multiplied.append(term.effect(term.in_cells(ones)))
    place = combined_codes([census.cell_area, *(term.level for term in terms.each)])
    predictor = Predictor(of_cells, tuple(shared))[np.unique(place, return_index=True)[1]]
    effects = CensusEffects(
        census.cell_area, place, predictor, columns, tuple(multiplied), roles.stem,
        *_subareas(matching, sample, census.reader.subarea),
    )  # fmt: skip
    return terms, sample, effects, list(trends)


def _subareas(
    matching: Matching, sample: Households, groups: list[str]
) -> tuple[IntArray, IntArray] | tuple[None, None]:
    """Each cell's subarea, and those of the sample, if the census has their columns."""
    if not groups:
        return None, None
    try:
        cell = matching.find(matching.keys(groups))
    except InputError as error:
        raise InputError(
            f"{error} If the census numbers them differently, rename its column: the term is then "
            "averaged over."
        ) from None
    subarea = combined_codes([matching.cell_area, distinct_rows(matching.cells, groups)])
    return subarea, subarea[cell[np.unique(sample.cell, return_index=True)[1]]]
