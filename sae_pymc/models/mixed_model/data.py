"""A formula's random terms, laid out over the sample and the population's cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.effects.terms import Terms, readers_for
from sae_pymc.inputs.cells import Matching, averaging_note, placed_terms
from sae_pymc.inputs.clusters import survey_clusters, with_cluster_effect
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.formulas import parse_formula
from sae_pymc.inputs.frames import refuse, require_columns, to_pandas
from sae_pymc.inputs.labels import factorize
from sae_pymc.inputs.population import read_column
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import (
    INDEPENDENT,
    group_columns,
    refuse_response,
    split_formula,
    term_columns,
)
from sae_pymc.inputs.unit_level import UnitLevelData, unit_level_data
from sae_pymc.inputs.weights import survey_weights
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.latent.structures import Independent
from sae_pymc.numerics.likelihood import membership


@dataclass(frozen=True, eq=False)
class MixedData:
    """Checked tables, and the unweighted ``design``, whose coefficients are named ``columns``."""

    units: UnitLevelData
    terms: Terms
    design: MixedDesign
    columns: list[str]


def mixed_data(
    formula: str,
    data: Table,
    area: Columns,
    population: Table,
    size: str | None,
    relative_variance: str | None = None,
    weights: str | None = None,
    neighbours: object = None,
    clusters: Columns | None = None,
) -> MixedData:
    """Check the tables, and keep the population's cells apart by every group that it has."""
    frame = to_pandas(data)
    fixed, calls = split_formula(formula, frame.columns)
    used = [*term_columns(calls), *([] if relative_variance is None else [relative_variance])]
    require_columns(frame.columns, used, "data")
    refuse_response(parse_formula(fixed, frame.columns).response, used)
    kept = survey_weights(frame, weights)[0]
    calls = with_cluster_effect(calls, survey_clusters(kept, clusters, area), kept)
    available = [*column_names(population), *domain_columns(area)]
    placed, readers = placed_terms(calls, available), readers_for(calls, kept)
    groups = group_columns([call for call in calls if call in placed or not call.is_intercept])
    if relative_variance is not None:
        readers[relative_variance] = partial(read_column, relative_variance)
    units = unit_level_data(
        fixed, frame, area=area, population=population, size=size, groups=groups, extra=readers,
        terms=calls, weights=weights, clusters=clusters, also_read=[relative_variance],
    )  # fmt: skip

    cell, of_cells = cells_of_units(units), units.population
    observed = np.bincount(cell, minlength=len(of_cells.area)) > 0
    cells = Rows(
        of_cells.groups, domain_columns(area), of_cells.area, of_cells.labels, observed, neighbours,
        "population", domain_size=units.size,
    )  # fmt: skip
    sample = cells.sample(units.frame, cell)
    terms = Terms.construct(calls, sample, cells, float(np.std(units.response, ddof=1)))

    by_area, laid_out = membership(of_cells.area).T.tocsr(), []
    for term in terms.each:
        if term.call not in placed:
            laid_out.append(_averaged_over(term, units))
            continue
        values = None if term.reader is None else sample.read(term.reader)
        rest = by_area @ term.in_cells(_unsampled(units, cell, str(term.call), values))
        if term.call.kind == INDEPENDENT and not term.per_domain:
            term, rest = _pooled(term, rest, cells, units.areas.coordinate)
        laid_out.append((term, term.effect(term.in_cells(values, cell)), term.effect(rest)))
    each, in_sample, in_rest = zip(*laid_out, strict=True)

    trends, rest = terms.null_space(units.design, cell), _unsampled(units, cell)[:, 0]
    design = np.column_stack([units.design, *(trend[cell] for trend in trends.values())])
    totals = [units.unsampled_total, *(by_area @ (rest * trend) for trend in trends.values())]
    relative, unsampled_variance = _relative_variance(units, sample, relative_variance)
    arrays = MixedDesign(
        Predictor(design, in_sample), units.response, relative, units.area, units.size,
        Predictor(np.column_stack(totals), in_rest), unsampled_variance,
    )  # fmt: skip
    return MixedData(units, replace(terms, each=each), arrays, [*units.terms, *trends])


def cells_of_units(units: UnitLevelData) -> IntArray:
    """Each sampled unit's cell in the population, which must have room for its sample."""
    cells = units.population
    matching = Matching(units.frame, units.area, cells.groups, cells.area, cells.labels)
    cell = matching.find(matching.keys(list(cells.groups)))
    count = np.bincount(cell, minlength=len(cells.area))
    if (short := np.flatnonzero(cells.size < count * (1 - 1e-9))).size:
        areas = cells.labels[cells.area].to_frame(index=False)
        keys = areas.join(cells.groups.drop(columns=list(areas), errors="ignore"))
        raise InputError(
            f"The population is smaller than its sample in {':'.join(keys)} "
            f"{listing(_names(keys, list(keys), short))}. Sizes count all of a cell's units, "
            "sampled ones included."
        )
    return cell


def _unsampled(
    units: UnitLevelData, cell: IntArray, name: str = "", values: Array | None = None
) -> Array:
    """The totals over each cell's unsampled units of a reader, whose sampled ``values`` are given.

    Without those, the number of units.
    """
    cells = units.population
    total = cells.size[:, None] if values is None else cells.extra_total[name]
    sampled = np.ones((len(cell), 1)) if values is None else values
    rest = total - membership(cell, len(total)).T @ sampled
    return np.where(units.unsampled_size[cells.area, None] > 0, rest, 0)


def _relative_variance(units: UnitLevelData, sample: Rows, name: str | None) -> tuple[Array, Array]:
    """The diagonal of Ψ in the sample, and its total over each area's unsampled units."""
    if name is None:
        return np.ones(len(units.area)), units.unsampled_size
    assert sample.cell is not None
    values, cells, labels = (
        sample.read(partial(read_column, name)),
        units.population,
        sample.domains,
    )
    refuse(values[:, 0] <= 0, f"Column '{name}' of the data is not positive", labels[units.area])
    refuse(
        (cells.extra_total[name][:, 0] <= 0) & (cells.size > 0),
        f"Column '{name}' of the population is not positive",
        labels[cells.area],
    )
    total = np.bincount(cells.area, _unsampled(units, sample.cell, name, values)[:, 0])
    refuse(
        (total <= 0) & (units.unsampled_size > 0),
        f"Column '{name}' of the population leaves the unsampled units no variance",
        labels,
        "It must be the mean over all of a cell's units, sampled ones included.",
    )
    return values[:, 0], total


def _pooled(
    term: Term, unsampled: sparse.csr_array, cells: Rows, areas: pd.Index
) -> tuple[Term, sparse.csr_array]:
    """An independent term with fewer effects, and their totals over each area's unsampled units.

    Levels that have no sample and lie in one area matter only through their sum. Each area's become
    one effect, scaled to the common variance, so a census of clusters costs no more than a sample.
    """
    call, level = term.call, term.level
    first_cell = np.unique(level, return_index=True)[1]
    home = cells.domain[first_cell]
    shared = np.bincount(level, cells.domain != home[level]) > 0
    alone = ~shared & (np.bincount(level, cells.observed) == 0)
    pooled = alone & (np.bincount(home, alone)[home] > 1)
    kept, pools = np.flatnonzero(~pooled), np.unique(home[pooled])
    pooled_sd = np.sqrt(unsampled.power(2) @ pooled.astype(float))[pools]
    sums = sparse.csr_array((pooled_sd, (pools, np.arange(len(pools)))), (len(areas), len(pools)))
    labels = _names(cells.frame, call.groups, first_cell[kept])
    labels += [f"unsampled in {area}" for area in areas[pools]]
    position = np.cumsum(~pooled) - 1
    position[pooled] = len(kept) + np.searchsorted(pools, home[pooled])
    crossed = (
        f"In {call}, a label that occurs in several areas is one level, with one effect for all "
        "of them. To give each area its own, add the area to the grouping."
    )
    is_crossed = shared.any() and not set(call.groups) <= set(cells.area)
    fewer = replace(
        term, structure=Independent(len(labels)), level=position[level], labels=pd.Index(labels),
        notes=(*term.notes, crossed) if is_crossed else term.notes,
    )  # fmt: skip
    return fewer, sparse.hstack([unsampled[:, kept], sums], format="csr")


def _averaged_over(term: Term, units: UnitLevelData) -> tuple[Term, Effect, Effect]:
    """An intercept that the population cannot place, with its Z in the sample and in the rest.

    Each unsampled unit has an effect of its own, and an area's add up to one, as in `_pooled`.
    """
    note, known = averaging_note(term.call, term.level, units.area), len(term.labels)
    pools = np.flatnonzero(units.unsampled_size)
    labels = [*map(str, term.labels), *(f"unsampled in {x}" for x in units.areas.coordinate[pools])]
    term = replace(
        term, structure=Independent(len(labels)), labels=pd.Index(labels), notes=(*term.notes, note)
    )
    entries = np.sqrt(units.unsampled_size[pools]), (pools, known + np.arange(len(pools)))
    rest = sparse.csr_array(entries, (len(units.areas), len(labels)))
    return term, term.effect(term.in_cells(None)), term.effect(rest)


def _names(frame: pd.DataFrame, groups: Sequence[str], rows: IntArray) -> list[str]:
    columns = []
    for group in groups:
        codes, labels = factorize(frame, group, "population")
        columns.append(labels[codes[rows]].tolist())
    return [":".join(map(str, parts)) for parts in zip(*columns, strict=True)]
