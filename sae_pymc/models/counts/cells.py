"""A sample of units or clusters, and the population's cells, as checked arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.inputs.area_values import from_population
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.cells import (
    averaging_note,
    distinct_rows,
    own_values,
    placed_terms,
    refuse_means,
)
from sae_pymc.inputs.census import checked_population
from sae_pymc.inputs.clusters import survey_clusters, with_cluster_effect
from sae_pymc.inputs.design_checks import design_warnings
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import (
    Columns,
    domain_columns,
    domain_of_rows,
    factorize_domains,
    match_domains,
)
from sae_pymc.inputs.frames import numbers, refuse
from sae_pymc.inputs.population import first_rows, reduce_population
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import RandomTerm, group_columns, term_columns
from sae_pymc.inputs.weights import survey_weights
from sae_pymc.models.counts import covariates
from sae_pymc.models.counts.data import (
    EFFECT_SCALE,
    CountData,
    read_formula,
    refuse_small_population,
)
from sae_pymc.models.counts.observations import SampledCounts, read_counts
from sae_pymc.numerics.latent.counts import Withheld
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.latent.targets import CellMeans

_LARGE_FRACTION = 0.25


def unit_data(
    family: ModelFamily,
    formula: str,
    frame: pd.DataFrame,
    area: Columns,
    exposure: str | None,
    source: Table,
    size: str | None,
    weights: str | None,
    neighbours: Any,
    withheld: Withheld,
    clusters: Columns | None,
) -> CountData:
    """Check a sample of units or clusters against its population."""
    frame, weighting = survey_weights(frame, weights)
    parsed, random = read_formula(formula, frame, area, neighbours)
    # Without the rows of weight zero, the rows' numbers are no longer the user's.
    where = domain_of_rows(frame, area) if weighting.left_out else None
    count, exposed = read_counts(family, frame, parsed.response, exposure, where, withheld)
    if not (used := exposed > 0).all():
        frame, count, exposed = frame[used].reset_index(drop=True), count[used], exposed[used]
    of_survey, available = survey_clusters(frame, clusters, area), column_names(source)
    random = with_cluster_effect(random, of_survey, frame, family.counts_units and exposure is None)
    if size is None and not family.counts_units:
        size = _exposure_of_population(exposure, available)
    census = checked_population(
        source, frame, domain_columns(area), size, parsed, random, exposure=exposed
    )
    source, placed = census.source, placed_terms(random, column_names(census.source))
    of_areas = from_population(parsed, source, area, size)
    design = Design(parsed, frame, domain_of_rows(frame, area), area_values=of_areas)
    columns = [*domain_columns(area), *term_columns(random), *parsed.covariates]
    cell = distinct_rows(frame, list(dict.fromkeys(columns)))
    cell = pd.factorize(np.where(np.isnan(count), -1 - np.arange(len(cell)), cell))[0]
    first = first_rows(cell)
    sample = frame.iloc[first].reset_index(drop=True)

    slopes = [term.slope for term in random if term.slope is not None]
    keys = list(dict.fromkeys([*term_columns(placed), *slopes, *parsed.covariates]))
    population = reduce_population(
        source, area, size, design, keys, None, own_values(random, frame)
    )
    labels = population.labels
    codes, sampled_labels = factorize_domains(sample, area)
    position = match_domains(sampled_labels, labels, "Sampled areas", "the population")[codes]
    sizes = np.bincount(population.area, population.size)
    refuse(sizes == 0, "The population has no units", labels, "Such an area has no mean.")
    units = np.bincount(position[cell], exposed, len(labels))
    if family.counts_units or exposure is None:
        refuse_small_population(sizes, units, size, labels)

    cell_design = design.apply(population.groups, labels[population.area], "population")
    home, doubts = covariates.match_cells(
        design, sample, position, population, group_columns(placed), census.outside,
        [name for term in random for name in term.covariates],
    )  # fmt: skip
    refuse_means(random, population)
    observed = np.bincount(home, minlength=len(population.area)) > 0
    cells = Rows(
        population.groups, domain_columns(area), population.area, labels, observed, neighbours,
        "population", domain_size=sizes,
    )  # fmt: skip
    rows = cells.sample(sample, home)
    terms = Terms.construct(random, rows, cells, EFFECT_SCALE)
    terms = replace(terms, each=tuple(_scaled_in_cells(term, cells) for term in terms.each))

    trends = terms.null_space(design.matrix[first], home)
    names = [*design.terms, *trends]
    matrix = np.column_stack([design.matrix[first], *(trend[home] for trend in trends.values())])
    design.check_rank(matrix, names, "sampled units", sample)
    in_sample, in_cells, averaged = _effects(terms, placed, rows, cells)
    of_sample = Predictor(matrix, in_sample)
    of_cells = Predictor(np.column_stack([cell_design, *trends.values()]), in_cells)

    weighting = replace(weighting, values=weighting.values[used])
    weight = None if weighting.equal else weighting.values
    cluster = None if of_survey is None else of_survey.code
    observations = SampledCounts(count, exposed, position[cell], cell, weight, withheld, cluster)
    direct, direct_se = observations.direct(
        family.arrays, len(labels), single_units=exposure is None
    )
    total_weight = squares = None
    if weight is not None:
        total_weight = np.bincount(observations.area, weight * exposed, len(labels))
        squares = np.bincount(observations.area, weight**2 * exposed, len(labels))
    areas = AreaTable(
        labels, units, direct, direct_se, population.attributes, sizes, sizes,
        bounds=family.arrays.bounds, survey_weight=total_weight, survey_weight_squares=squares,
        neighbours=terms.neighbours, outside=census.outside,
        n_clusters=None if of_survey is None else of_survey.by_area(position[cell], len(labels)),
    )  # fmt: skip

    order = np.argsort(population.area, kind="stable")
    order = order[population.size[order] > 0]
    targets = CellMeans(
        family.arrays, of_cells[order], population.area[order], population.size[order],
        {name: each[order] for name, each in averaged.items()},
    )  # fmt: skip
    what = f"{family.outcome} of '{parsed.response}'"
    notes = (
        *census.notes,
        *terms.notes,
        *(averaging_note(x.call, x.level, position) for x in terms.each if x.call not in placed),
        *_large_sample_note(units[areas.is_covered], sizes[areas.is_covered]),
        *weighting.notes(design.matrix, count / exposed, observations.area, what),
    )
    doubts += census.warnings
    doubts += covariates.covariate_doubts(names, terms, observations, of_sample, targets, areas)
    doubts += observations.doubts_about_weights()
    if withheld is None:
        doubts += design_warnings(
            frame, count / exposed, design, domain_columns(area), observations.area, random,
            of_survey, source, [exposure],
        )  # fmt: skip
    return CountData(
        names, terms, observations, of_sample, areas, parsed.response, targets,
        notes, tuple(doubts),
    )  # fmt: skip


def _exposure_of_population(exposure: str | None, available: Sequence[str]) -> str | None:
    """Without ``size``, each row of the population is a unit, with its own exposure if any."""
    if exposure is not None and exposure not in available:
        raise InputError(
            f"The rate is per unit of '{exposure}', so the population must say how much of it each "
            f"row has. Name that column with size=, or call it '{exposure}' there too."
        )
    return exposure


def _scaled_in_cells(term: Term, cells: Rows) -> Term:
    """A slope's default prior takes its scale from the cells that the sample was matched to."""
    if term.call.slope is None or not set(term.call.groups) <= set(cells.frame):
        return term
    slope = numbers(cells.frame, term.call.slope, what=cells.what)[cells.observed]
    return replace(term, scale=float(np.mean(slope**2) ** -0.5)) if slope.any() else term


def _effects(
    terms: Terms, placed: list[RandomTerm], sample: Rows, cells: Rows
) -> tuple[tuple[Effect, ...], tuple[Effect, ...], dict[str, Array]]:
    """Those of the sample and of the population, and the variances to average over."""
    in_sample, in_cells, averaged = [], [], {}
    for term in terms.each:
        if term.call in placed:
            in_sample.append(term.effect(term.matrix(sample)))
            in_cells.append(term.effect(term.matrix(cells)))
            continue
        in_sample.append(term.effect(term.matrix(replace(sample, cell=None))))
        in_cells.append(term.effect(sparse.csr_array((len(cells.domain), len(term.labels)))))
        values = np.ones((len(cells.domain), 1)) if term.reader is None else cells.read(term.reader)
        averaged[term.parameters[0]] = values[:, 0] ** 2
    return tuple(in_sample), tuple(in_cells), averaged


def _large_sample_note(units: Array, sizes: Array) -> list[str]:
    if not (large := np.count_nonzero(units > _LARGE_FRACTION * sizes)):
        return []
    return [
        f"The sample is over {_LARGE_FRACTION:.0%} of the population in {large:,} of the "
        f"{len(sizes):,} areas. Every unit is simulated, sampled or not, so the intervals "
        "there are longer than they would be if the known outcomes were kept."
    ]
