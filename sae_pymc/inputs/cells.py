"""Sampled rows, matched to the cells of their population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.frames import numbers
from sae_pymc.inputs.labels import factorize, match_labels
from sae_pymc.inputs.population import Population
from sae_pymc.inputs.random_terms import INDEPENDENT, RandomTerm, spelled
from sae_pymc.inputs.twins import refuse_lookalikes

_MOST_NAMED = 4
_LEAST_FOUND_SHARE = 0.5


def distinct_rows(frame: pd.DataFrame, columns: Sequence[str]) -> IntArray:
    """Number the distinct combinations of some columns, in order of appearance."""
    codes = [
        # A continuous covariate has too many values to be checked as labels are.
        pd.factorize(frame[name], use_na_sentinel=False)
        if frame[name].dtype.kind == "f"
        else factorize(frame, name)
        for name in columns
    ]
    return combined_codes([own for own, _ in codes])


def combined_codes(codes: Sequence[IntArray]) -> IntArray:
    """Number the combinations of several codes, in order of appearance."""
    combined = np.zeros(len(codes[0]), np.intp)
    for more in codes:
        if (int(combined.max()) + 1) * (int(more.max()) + 1) > 2**62:
            combined = pd.factorize(combined)[0]
        combined = combined * (more.max() + 1) + more
    return pd.factorize(combined)[0]


@dataclass(frozen=True, eq=False)
class Matching:
    """A ``sample`` and a population's ``cells``, with the position of each row's area in ``areas``.

    A key is a column's codes in the cells, followed by those in the sample.
    """

    sample: pd.DataFrame
    sample_area: IntArray
    cells: pd.DataFrame
    cell_area: IntArray
    areas: pd.Index

    def keys(self, groups: Sequence[str]) -> dict[str, IntArray]:
        """Those of some columns of labels. The areas' own columns need none."""
        keys = {}
        for name in (name for name in dict.fromkeys(groups) if name not in self.areas.names):
            known, labels = factorize(self.cells, name, "population")
            refuse_lookalikes(labels, "population")
            codes, found = factorize(self.sample, name)
            positions = match_labels(found, labels, f"Sampled levels of '{name}'", "the population")
            keys[name] = np.append(known, positions[codes])
        return keys

    def find(self, keys: Mapping[str, IntArray]) -> IntArray:
        """For each sampled row, the first cell with its area and ``keys``, which must exist."""
        theirs, ours = self._codes(keys)
        if len(lacking := np.flatnonzero(ours > theirs.max())):
            raise InputError(
                f"The sample has cells that the population lacks: {self._named(keys, lacking)}. "
                "The estimates would leave those groups out. Add their rows to the population, or "
                "join rare levels."
            )
        return np.unique(theirs, return_index=True)[1][ours]

    def empty_cells(self, keys: Mapping[str, IntArray], size: Array) -> list[str]:
        """A warning, if sampled rows lie where the cells' ``size`` is zero."""
        theirs, ours = self._codes(keys)
        if not len(empty := np.flatnonzero(np.bincount(theirs, size)[ours] == 0)):
            return []
        return [
            f"The sample has units in cells whose size is 0: {self._named(keys, empty)}. They "
            "inform the model, but the estimates leave those groups out. Check the sizes."
        ]

    def _codes(self, keys: Mapping[str, IntArray]) -> list[IntArray]:
        codes = combined_codes([np.append(self.cell_area, self.sample_area), *keys.values()])
        return np.split(codes, [len(self.cell_area)])

    def _named(self, keys: Mapping[str, IntArray], rows: IntArray) -> str:
        rows = rows[np.sort(np.unique(self._codes(keys)[1][rows], return_index=True)[1])]
        names = [
            ", ".join(f"{name} '{self.sample[name].iloc[row]}'" for name in keys)
            + f" in {listing(self.areas[[self.sample_area[row]]])}"
            for row in rows[:_MOST_NAMED]
        ]
        more = f"; and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
        return "; ".join(names) + more


def own_values(terms: Sequence[RandomTerm], sample: pd.DataFrame) -> dict[str, Array]:
    """The sampled values that `refuse_means` needs a population to be searched for."""
    return {name: numbers(sample, name) for term in terms for name in term.nonlinear_in}


def refuse_means(terms: Sequence[RandomTerm], population: Population) -> None:
    """Refuse cells that hold means of a covariate, where a term needs the covariate itself."""
    for term in terms if population.holds_means else ():
        for name in term.nonlinear_in:
            if population.found_share[name] < _LEAST_FOUND_SHARE:
                raise InputError(
                    f"The population seems to hold only means of '{name}', since it lacks most of "
                    f"the sample's values. They do not give the mean of {term}: the mean of a "
                    "curve is not the curve at the mean. Give the population a row per unit, or a "
                    f"row for each value of '{name}' with its size."
                )


def placed_terms(terms: Sequence[RandomTerm], available: Sequence[str]) -> list[RandomTerm]:
    """The terms whose effects a population with these columns can place.

    The others are averaged over, which only independent effects can be.
    """
    for term in terms:
        lacking = [group for group in term.groups if group not in available]
        if lacking and term.kind != INDEPENDENT:
            # A group of whole areas, as a place often is, cannot be averaged over.
            advice = "Add it."
            if term.role == "time":
                advice = (
                    f"Add it, with the value to predict for, or write (1 | {spelled(term.groups)}) "
                    "to average over it."
                )
            raise InputError(
                f"The population has no column {listing(lacking)}, which {term} needs. {advice}"
            )
    return [term for term in terms if term.is_placed_by(available)]


def averaging_note(term: RandomTerm, level: IntArray, area: IntArray) -> str:
    """The note on a term that is averaged over, given each sampled row's ``level`` and ``area``.

    A group of whole areas is no cluster, and is refused: that would lose what it explains.
    """
    if level.max() < combined_codes([area, level]).max() == len(np.unique(area)) - 1:
        raise InputError(
            f"In the sample, each area lies in one level of {term}, but the population does "
            f"not say in which. Add {listing(term.groups)} to the population."
        )
    if term.anonymous:
        return (
            f"Each of the survey's {level.max() + 1:,} clusters of '{term.groups[-1]}' has an "
            "effect, and the estimates average over such effects."
        )
    return f"The population cannot place the effects of {term}, so the estimates average over them."
