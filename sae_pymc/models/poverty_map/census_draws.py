"""Draws of the parameters, laid out for some of the census's areas."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.poverty_map.households import household_variance, subarea_ratio
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.likelihood import prefix_of, submodel

# The uses of a draw's ``census_seed``, each of which has its own streams.
HOUSEHOLDS, SUMMARY, BENCHMARK, TIES = range(4)

TIE = prefix_of("tie")
"""What PyMC puts before the variables of the submodel "tie", which says who is at a heap."""


def of_ties(named: Mapping[str, Any]) -> dict[str, Any]:
    """The draws or the priors of that submodel, under their plain names."""
    return submodel(named, "tie")


def stream(census_seed: float, use: int, place: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([int(census_seed * 2**53), use, place]))


@dataclass(frozen=True, eq=False)
class CensusEffects:
    """How the model's effects reach the cells of the census.

    Attributes
    ----------
    place, predictor
        Each cell's row in a predictor, which has all that its households share but a subarea's
        effect.
    columns
        How many coefficients multiply a household's own covariates.
    multiplied
        The terms whose effects multiply a household's further columns, with a row for each cell.
    subarea
        The stem of the subarea term's variables, or empty.
    cell_subarea, sampled
        Each cell's subarea, and those of the sample. None if the census cannot place them.
    """

    cell_area: IntArray
    place: IntArray
    predictor: Predictor
    columns: int
    multiplied: tuple[Effect, ...]
    subarea: str
    cell_subarea: IntArray | None
    sampled: IntArray | None

    @property
    def variables(self) -> list[str]:
        """Those that a simulated census depends on, where the model has them."""
        effects = [effect.variable for effect in (*self.predictor.effects, *self.multiplied)]
        subarea = [f"{self.subarea}_variance", f"{self.subarea}_effect"]
        return ["coefficients", "unit_variance", "household_variance", *effects, *subarea]

    @property
    def slopes(self) -> list[tuple[int, Effect]]:
        """The terms that multiply a column of the design by a slope for each level."""
        widths = [effect.matrix.indptr[1] for effect in self.multiplied]
        columns = self.columns + np.cumsum([0, *widths])
        pairs = zip(columns.tolist(), self.multiplied, widths, strict=False)
        return [(column, effect) for column, effect, width in pairs if width < effect.count]


class Subareas(NamedTuple):
    """Each cell's subarea, and each subarea's area.

    ``effect`` has the effects of those that are ``sampled``. The others' are drawn with the areas'
    ``sd``.
    """

    of_cell: IntArray
    area: IntArray
    sd: Array
    sampled: IntArray
    effect: Array


@dataclass(frozen=True, eq=False)
class AreaDraws:
    """What is needed to simulate some areas. Draws come first, and areas and cells count from 0.

    ``cells`` are their positions in the census. ``effect`` has a column for each ``place``. Each of
    ``slopes`` is a column of the design, draws of its slopes, and each cell's among them.
    """

    seeds: Array
    coefficients: Array
    effect: Array
    place: IntArray
    sd: Array
    cells: IntArray
    cell_area: IntArray
    subareas: Subareas | None
    slopes: list[tuple[int, Array, IntArray]]

    @property
    def normals_needed(self) -> int:
        return 0 if self.subareas is None else len(self.subareas.area)

    def block(self, draws: slice, normals: Array) -> list[Array]:
        """The coefficients, each cell's whole effect, and each area's sd."""
        effect = self.effect[draws].take(self.place, 1)
        if (subareas := self.subareas) is not None:
            own = subareas.sd[draws].take(subareas.area, 1) * normals
            own[:, subareas.sampled] = subareas.effect[draws]
            effect += own.take(subareas.of_cell, 1)
        arrays = (self.coefficients[draws], effect, self.sd[draws])
        return [np.array(values, float, order="C") for values in arrays]


@dataclass(frozen=True, eq=False)
class CensusDraws:
    posterior: Samples
    effects: CensusEffects

    @cached_property
    def coefficients(self) -> Array:
        """What multiplies each column of the census's design in all of its households."""
        posterior, slopes = self.posterior, [effect for _, effect in self.effects.slopes]
        none = np.zeros((len(posterior["coefficients"]), 1))
        further = [none if x in slopes else posterior[x.variable] for x in self.effects.multiplied]
        return np.hstack([posterior["coefficients"][:, : self.effects.columns], *further])

    def error_variance(self, areas: IntArray) -> Array:
        """A subarea effect that the census cannot place is part of each household's error."""
        unplaced = self.effects.subarea if self.effects.sampled is None else ""
        ratio = subarea_ratio(self.posterior, unplaced)
        return household_variance(self.posterior, areas) * (1 + ratio)

    def of(self, areas: IntArray) -> AreaDraws:
        """``areas`` are sorted."""
        posterior, effects = self.posterior, self.effects
        cells = np.flatnonzero(np.isin(effects.cell_area, areas))
        cell_area = np.searchsorted(areas, effects.cell_area[cells])
        places, place = np.unique(effects.place[cells], return_inverse=True)
        sd, subareas, slopes = np.sqrt(self.error_variance(areas)), None, []
        if effects.cell_subarea is not None and effects.sampled is not None:
            own, first, of_cell = np.unique(effects.cell_subarea[cells], True, True)
            inside = np.isin(effects.sampled, own)
            subareas = Subareas(
                of_cell, cell_area[first], sd * np.sqrt(subarea_ratio(posterior, effects.subarea)),
                np.searchsorted(own, effects.sampled[inside]),
                posterior[f"{effects.subarea}_effect"][:, inside],
            )  # fmt: skip
        for column, effect in effects.slopes:
            levels, level = np.unique(effect.matrix.indices[cells], return_inverse=True)
            slopes.append((column, posterior[effect.variable][:, levels], level))
        return AreaDraws(
            posterior["census_seed"], self.coefficients, effects.predictor[places].at(posterior),
            place, sd, cells, cell_area, subareas, slopes,
        )  # fmt: skip
