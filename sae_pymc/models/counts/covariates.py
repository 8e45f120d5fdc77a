"""Does the population hold the sample? Its covariates are compared with the sample's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, rounded
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.cells import Matching, combined_codes
from sae_pymc.inputs.coverage import unit_covariate_warnings
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.frames import numbers
from sae_pymc.inputs.population import Population
from sae_pymc.inputs.unit_checks import repeated_areas
from sae_pymc.models.counts.observations import SampledCounts
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.targets import CellMeans

_MOST_CODES = 12  # a numeric column with no more whole values than this may define cells


def match_cells(
    design: Design,
    sample: pd.DataFrame,
    area: IntArray,
    population: Population,
    groups: Sequence[str],
    outside: int,
    of_terms: Sequence[str],
) -> tuple[IntArray, list[str]]:
    """For each sampled row, a population cell with its area and ``groups``; and any warnings.

    A sampled cell that the population lacks is refused. In a table of cells, that is a combination
    of all the columns that have levels. A census of units is seldom the very one that was sampled,
    so there the factors are taken one at a time. ``of_terms`` are the random terms' covariates.
    """
    matching = Matching(sample, area, population.groups, population.area, population.labels)
    keys = matching.keys(groups)
    factors = {
        name: np.append(
            design.level_codes(population.groups, name, "population"),
            design.level_codes(sample, name, "data"),
        )
        for name in design.levels
    }
    home = matching.find(keys)
    if not population.holds_means:
        for name, codes in factors.items():
            matching.find({name: codes})
        return home, []
    for name in dict.fromkeys([*design.formula.covariates, *of_terms]):
        if name not in factors and (codes := _numeric_codes(sample, area, population, name)).size:
            factors[name] = codes
    matching.find(keys | factors)
    empty = matching.empty_cells(keys | factors, population.size)
    return home, [*empty, *repeated_areas(population, outside)]


def _numeric_codes(
    sample: pd.DataFrame, area: IntArray, population: Population, name: str
) -> IntArray:
    """The key of a covariate that defines cells, as 0 and 1 do. Empty for any other."""
    ours, theirs = numbers(sample, name), numbers(population.groups, name, what="population")
    varies = len(np.unique(combined_codes([area, pd.factorize(ours)[0]]))) > len(np.unique(area))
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


def covariate_doubts(
    columns: list[str],
    terms: Terms,
    observations: SampledCounts,
    sample: Predictor,
    targets: CellMeans,
    table: AreaTable,
) -> list[str]:
    """Compare the covariates' means in each area. All the units of a row share its covariates."""
    cell, rows = observations.cell, (observations.weighted_exposure, observations.area)
    in_area = sparse.csr_array((targets.share, (targets.area, np.arange(len(targets.area)))))
    outside = in_area @ targets.predictor.design
    found = unit_covariate_warnings(columns, sample.design, *rows, outside, table, cell)
    for at, term in terms.horseshoes:
        outside = (in_area @ targets.predictor.matrices[at]).toarray()
        found += term.doubts(sample.matrices[at].toarray()[cell], *rows, outside, table)
    return found
