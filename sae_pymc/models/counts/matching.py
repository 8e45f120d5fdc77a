"""Does the population hold the sample? Its cells are matched with the sample's, and compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing, rounded
from sae_pymc.inputs.coverage import areas_beyond_sample, covariate_warnings
from sae_pymc.inputs.formulas import Design
from sae_pymc.inputs.frames import numbers
from sae_pymc.inputs.labels import factorize, match_labels
from sae_pymc.inputs.population import Population
from sae_pymc.inputs.unit_checks import repeated_areas
from sae_pymc.models.counts.observations import Observations
from sae_pymc.models.counts.targets import Targets

_MOST_CODES = 12  # a numeric column with no more whole values than this may define cells
_MOST_NAMED = 4


def distinct_rows(frame: pd.DataFrame, columns: Sequence[str]) -> IntArray:
    """Number the distinct combinations of some columns, in order of appearance."""
    codes = [
        # A continuous covariate has too many values to be checked as labels are.
        pd.factorize(frame[name], use_na_sentinel=False)
        if frame[name].dtype.kind == "f"
        else factorize(frame, name)
        for name in columns
    ]
    return _combined([own for own, _ in codes])


def _combined(codes: Sequence[IntArray]) -> IntArray:
    combined = np.zeros(len(codes[0]), np.intp)
    for more in codes:
        if (int(combined.max()) + 1) * (int(more.max()) + 1) > 2**62:
            combined = pd.factorize(combined)[0]
        combined = combined * (more.max() + 1) + more
    return pd.factorize(combined)[0]


def match_cells(
    design: Design,
    sample: pd.DataFrame,
    area: IntArray,
    population: Population,
    groups: Sequence[str],
) -> tuple[IntArray, list[str]]:
    """For each sampled row, a population cell with its area and ``groups``; and any warnings.

    A sampled cell that the population lacks is refused. In a table of cells, that is a combination
    of all the columns that have levels. A census of units is seldom the very one that was sampled,
    so there the factors are taken one at a time.
    """
    keys = {name: _group_codes(sample, population, name) for name in dict.fromkeys(groups)}
    factors = {
        name: np.append(
            design.level_codes(population.groups, name, "population"),
            design.level_codes(sample, name, "data"),
        )
        for name in design.levels
    }
    home, _ = _find(keys, sample, area, population)
    if not population.holds_means:
        for name, codes in factors.items():
            _find({name: codes}, sample, area, population)
        return home, []
    for name in design.formula.covariates:
        if name not in factors and (codes := _numeric_codes(sample, area, population, name)).size:
            factors[name] = codes
    return home, [*_find(keys | factors, sample, area, population)[1], *repeated_areas(population)]


def _group_codes(sample: pd.DataFrame, population: Population, name: str) -> IntArray:
    """A column's codes in the population's cells, followed by those in the sample."""
    known, labels = factorize(population.groups, name, "population")
    codes, found = factorize(sample, name)
    positions = match_labels(found, labels, f"Sampled levels of '{name}'", "the population")
    return np.append(known, positions[codes])


def _numeric_codes(
    sample: pd.DataFrame, area: IntArray, population: Population, name: str
) -> IntArray:
    """`_group_codes` of a covariate that defines cells, as 0 and 1 do. Empty for any other."""
    ours, theirs = numbers(sample, name), numbers(population.groups, name, what="population")
    varies = len(np.unique(_combined([area, pd.factorize(ours)[0]]))) > len(np.unique(area))
    between = (theirs > 0) & (theirs < 1)
    if np.isin(ours, (0, 1)).all() and between.any():
        _refuse_means(
            f"'{name}' is 0 or 1 in the sample, but {rounded(theirs[between][0])} in a row"
        )
    if varies and name in population.attributes:
        _refuse_means(f"'{name}' varies within the sample's areas, but has one value in each area")
    codes, found = pd.factorize(np.append(theirs, ours))
    defines_cells = len(found) <= _MOST_CODES and np.all(found % 1 == 0)
    return codes if defines_cells and np.isin(ours, theirs).mean() > 0.5 else np.empty(0, np.intp)


def _refuse_means(finding: str) -> None:
    raise InputError(
        f"{finding} of the population, which looks like a mean. This model is not linear, so means "
        "do not give an area's share or rate. Give the population a row for each combination of "
        "the covariates' values with its size, or a row per unit."
    )


def _find(
    keys: dict[str, IntArray], sample: pd.DataFrame, area: IntArray, population: Population
) -> tuple[IntArray, list[str]]:
    """Each sampled row's first population cell with its area and ``keys``, which must exist."""
    cells = len(population.area)
    codes = _combined([np.append(population.area, area), *keys.values()])
    theirs, ours = codes[:cells], codes[cells:]

    def named(rows: IntArray) -> str:
        rows = rows[np.sort(np.unique(ours[rows], return_index=True)[1])]
        names = [
            ", ".join(f"{name} '{sample[name].iloc[row]}'" for name in keys)
            + f" in {listing(population.labels[[area[row]]])}"
            for row in rows[:_MOST_NAMED]
        ]
        more = f"; and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
        return "; ".join(names) + more

    if len(lacking := np.flatnonzero(ours > theirs.max())):
        raise InputError(
            f"The sample has cells that the population lacks: {named(lacking)}. The estimates "
            "would leave those groups out. Add their rows to the population, or join rare levels."
        )
    warnings = []
    if len(empty := np.flatnonzero(np.bincount(theirs, population.size)[ours] == 0)):
        warnings.append(
            f"The sample has units in cells whose size is 0: {named(empty)}. They inform the "
            "model, but the estimates leave those groups out. Check the sizes."
        )
    return np.unique(theirs, return_index=True)[1][ours], warnings


def covariate_doubts(
    columns: list[str],
    observations: Observations,
    design: Array,
    targets: Targets,
    population: Population,
) -> list[str]:
    """Compare the covariates' means in each area. ``design`` has the sample's distinct rows."""
    areas, weight = len(population.labels), observations.weighted_exposure
    totals = sparse.csr_array(
        (weight, (observations.area, observations.cell)), (areas, len(design))
    )
    inside = totals @ design / np.maximum(totals.sum(1), 1e-300)[:, None]
    by_cell = totals.sum(0)
    centred = design - np.average(design, 0, by_cell)
    variance = np.average(centred**2, 0, by_cell)
    outside = targets.by_area(targets.layout.design.T * targets.share).T
    # All the units of a row share its covariates, so it is the rows that count here.
    squares = np.bincount(observations.area, weight**2, areas)
    rows = totals.sum(1) ** 2 / np.where(squares > 0, squares, 1)
    return covariate_warnings(columns, rows, inside, variance, outside) or areas_beyond_sample(
        columns, design, outside, population.labels
    )
