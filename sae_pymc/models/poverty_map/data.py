"""A survey and a census to checked arrays, a poverty line and direct estimates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask, Table
from sae_pymc.errors import InputError, check_choice, listing, rounded
from sae_pymc.hierarchy.effects.terms import Terms, readers_for, refuse_unused_neighbours
from sae_pymc.inputs.area_values import from_population
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.census import checked_population
from sae_pymc.inputs.clusters import SurveyClusters, survey_clusters, with_cluster_effect
from sae_pymc.inputs.design_checks import design_warnings
from sae_pymc.inputs.design_matrices import Design, check_rank
from sae_pymc.inputs.domains import (
    Columns,
    domain_columns,
    domain_of_rows,
    factorize_domains,
    flat_labels,
    match_domains,
)
from sae_pymc.inputs.formulas import Formula, parse_formula
from sae_pymc.inputs.frames import RowNames, numbers, refuse, require_columns, to_pandas
from sae_pymc.inputs.missing_codes import code_warnings
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import refuse_response, split_terms, term_columns
from sae_pymc.inputs.weights import SurveyWeights, survey_weights, weighted_means
from sae_pymc.models.nested_error.posterior import RoughFit, rough_fit
from sae_pymc.models.poverty_map.census import Census, CensusReader, positive, read_census
from sae_pymc.models.poverty_map.census_draws import CensusEffects
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.models.poverty_map.indicators import (
    AVERAGES,
    Indicators,
    contribution,
    read_indicators,
)
from sae_pymc.models.poverty_map.line import line_warnings, poverty_line
from sae_pymc.models.poverty_map.pieces import open_source
from sae_pymc.models.poverty_map.terms import Roles, lay_out
from sae_pymc.models.poverty_map.ties import Ties, heap
from sae_pymc.models.poverty_map.transforms import TRANSFORMS, Scale, fit_scale
from sae_pymc.numerics.gaussian.area_sums import area_sums
from sae_pymc.numerics.gaussian.whitening import Basis


@dataclass(frozen=True, eq=False)
class PovertyData:
    """A checked survey and census.

    Attributes
    ----------
    text
        The user's formula.
    values, people, line
        Each sampled household's response, its weight times its members, and its poverty line.
    covariates, columns
        The names of the formula's columns of the design, and of all its columns.
    terms
        The further terms, beside the areas' independent effect and the subareas'.
    whole, sample, ties
        All households; those whose amounts are modelled, to which ``scale`` belongs too; and the
        others, if there is a heap. In ``whole``, those have the mean score.
    subareas
        The labels of the sampled subareas, if there are such things.
    notes, doubts
        What a reader must know of the line and the subareas, and warnings.
    clusters
        The survey's, if the user named them.
    outside
        As in `AreaTable`.
    """

    text: str
    formula: Formula
    covariates: list[str]
    columns: list[str]
    terms: Terms
    indicators: Indicators
    weights: SurveyWeights
    values: Array
    people: Array
    line: Array
    scale: Scale
    whole: Households
    sample: Households
    ties: Ties | None
    rough: RoughFit
    basis: Basis
    census: Census
    subareas: pd.Index | None
    effects: CensusEffects
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    clusters: SurveyClusters | None
    outside: int

    @property
    def untied(self) -> Mask:
        """The households of ``sample``, among those of ``whole``."""
        return np.ones(len(self.values), bool) if self.ties is None else ~self.ties.tied

    @property
    def floor(self) -> float:
        """The least value that a household can be given."""
        return min(self.scale.back.floor, np.inf if self.ties is None else self.ties.value)

    @cached_property
    def areas(self) -> AreaTable:
        census, area, each = self.census, self.whole.area, self.indicators.each
        count = np.bincount(area, minlength=len(census.labels))
        direct, direct_se = np.full((2, len(count), len(each)), np.nan)
        cluster = None if self.clusters is None else self.clusters.code
        rows = np.split(np.argsort(area, kind="stable"), np.cumsum(count)[:-1])
        for column, indicator in enumerate(each):
            if indicator.kind in AVERAGES:
                terms = contribution(indicator.kind, self.values, self.line)
                means = weighted_means(terms, self.people, area, len(count), None, cluster)
                direct[:, column], direct_se[:, column] = means
                continue
            for position in np.flatnonzero(count > 1):
                own = rows[position]
                direct[position, column] = indicator.of(self.values[own], self.people[own], np.nan)
        counts_differ = self.weights.name is not None or census.reader.members is not None
        return AreaTable(
            census.labels, count.astype(float), np.where(np.isfinite(direct), direct, np.nan),
            direct_se, census.attributes, census.people, census.people,
            categories=pd.Index(self.indicators.names, name="indicator"),
            survey_weight=np.bincount(area, self.people, len(count)) if counts_differ else None,
            survey_weight_squares=(
                np.bincount(area, self.people**2, len(count)) if counts_differ else None
            ),
            neighbours=self.terms.neighbours, outside=self.outside,
            n_clusters=None if self.clusters is None else self.clusters.by_area(area, len(count)),
            averages=self.indicators.named(AVERAGES),
            category_bounds=np.array([x.bounds(self.floor) for x in each], float),
        )  # fmt: skip


def poverty_data(
    formula: str,
    data: Table,
    area: Columns,
    population: Table,
    line: Any,
    indicators: Any,
    transform: str | None,
    weights: str | None,
    members: str | None,
    neighbours: Any,
    clusters: Columns | None,
) -> PovertyData:
    """Check the survey first, so that a mistake in it does not wait for the census to be read."""
    check_choice("transform", transform, TRANSFORMS)
    chosen, area_columns = read_indicators(indicators), domain_columns(area)
    frame, survey = survey_weights(to_pandas(data), weights)
    fixed, calls = split_terms(formula, frame.columns)
    refuse_unused_neighbours(calls, neighbours)
    require_columns(frame.columns, term_columns(calls), "data")
    of_survey = survey_clusters(frame, clusters, area)
    roles = Roles.of(with_cluster_effect(calls, of_survey, frame), frame, area_columns)
    area_code, sampled_areas = factorize_domains(frame, area_columns)
    cell, sampled_cells = factorize_domains(frame, [*area_columns, *roles.subarea])
    cell_area = area_code[np.unique(cell, return_index=True)[1]]

    rows, parsed = domain_of_rows(frame, area_columns), parse_formula(fixed, frame.columns)
    refuse_response(parsed.response, term_columns(calls))
    values = numbers(frame, parsed.response, rows).copy()
    _refuse_two_values(values, parsed.response)
    in_both = [name for name in (members, line) if isinstance(name, str)]
    completed = checked_population(
        open_source(population), frame, area_columns, None, parsed, calls, in_both
    )
    source = completed.source
    design = Design(parsed, frame, rows, area_values=from_population(parsed, source, area, members))
    design.check_rank(design.matrix, design.terms, "sampled households", frame)
    require_columns(frame.columns, [] if members is None else [members], "data")
    household_size = positive(frame, members or 1.0, rows, "data")
    people = survey.values * household_size
    line, notes = poverty_line(line, chosen, values, people)
    lines = positive(frame, line, rows, "data")
    _check_defined(chosen, values, people, lines)

    tie, doubts = _tie(values, survey.values, design, area_code, parsed.response)
    untied = values != tie
    _check_positive(np.where(untied, values, 1), parsed.response, transform, rows)
    scale = fit_scale(
        transform, *(x[untied] for x in (values, survey.values, people, design.matrix))
    )
    scores = np.full(len(values), scale.scores.mean())
    scores[untied] = scale.scores
    rough, basis = _rough_fit(
        design.matrix[untied], scale.scores, area_code[untied], parsed.response
    )

    placed = not roles.anonymous and set(roles.subarea) <= set(column_names(source))
    reader = CensusReader(
        design, area_columns, roles.subarea if placed else [], members, line, roles.further,
        readers_for(roles.further, frame),
    )  # fmt: skip
    census = read_census(source, reader)
    position = match_domains(sampled_areas, census.labels, "Sampled areas", "the population")
    refuse(
        census.households < np.bincount(position[area_code], minlength=len(census.labels)),
        "The population has fewer households than the sample",
        census.labels,
        "It needs a row for each household. Leave an area out of the population if you do not "
        "have them all. For a table of area means, use sae.nested_error.",
    )
    doubts += (*completed.warnings, *code_warnings(parsed.response, values))
    if members is not None:
        doubts += tuple(code_warnings(members, household_size, fewest_others=3))
    if chosen.named(AVERAGES[1:]):
        doubts += line_warnings(parsed.response, values, lines, census.lines)
    whole = Households(
        design.matrix, scores, survey.values, cell, position[cell_area], len(census.labels),
        roles.stem,
    )  # fmt: skip
    spread = float(np.std(scale.scores, ddof=1))
    terms, whole, effects, trends = lay_out(roles, frame, whole, census, neighbours, spread)
    notes += (*completed.notes, *roles.notes(frame, len(sampled_cells), placed), *terms.notes)
    doubts += tuple(design_warnings(
        frame, scores if tie is None else values, design, area_columns, area_code, calls, of_survey,
        source, [members],
    ))  # fmt: skip
    columns, sample, ties = [*design.terms, *trends], whole, None
    if tie is not None:
        ties = Ties.of(tie, ~untied, whole, columns, terms, effects, census.labels, sampled_cells)
        sample, kept = whole.only(untied), np.unique(cell[untied])
        sampled_cells, notes = sampled_cells[kept], (*notes, ties.note(parsed.response))
        if effects.sampled is not None:
            effects = replace(effects, sampled=effects.sampled[kept])
    if trends:
        rough, basis = _rough_fit(sample.design, scale.scores, sample.area, parsed.response)
    return PovertyData(
        text=formula, formula=parsed, covariates=design.terms, columns=columns, terms=terms,
        indicators=chosen, weights=survey, values=values, people=people, line=lines, scale=scale,
        whole=whole, sample=sample, ties=ties, rough=rough, basis=basis, census=census,
        effects=effects, subareas=flat_labels(sampled_cells) if roles.subarea else None,
        notes=notes, doubts=doubts, clusters=of_survey, outside=completed.outside,
    )  # fmt: skip


def _tie(
    values: Array, weights: Array, design: Design, area: IntArray, name: str
) -> tuple[float | None, tuple[str, ...]]:
    """The value of a heap, if the other households can be fitted alone; or else a warning."""
    if (value := heap(values, weights)) is None:
        return None, ()
    rest = values != value
    try:
        _refuse_two_values(values[rest], name)
        check_rank(design.matrix[rest], design.terms, "households")
        _rough_fit(design.matrix[rest], values[rest], area[rest], name)
    except InputError as reason:
        return None, (
            f"'{name}' is {rounded(value)} in {np.mean(~rest):.0%} of the sample. Those households "
            "are fitted with the others, which makes the intervals too short, because the others "
            f"cannot be fitted alone. Among them: {reason}",
        )
    return value, ()


def _check_positive(values: Array, name: str, transform: str | None, rows: RowNames) -> None:
    if transform in ("log", "box_cox"):
        refuse(
            values <= 0,
            f"transform='{transform}' needs positive values, but '{name}' is zero or negative",
            rows,
            "Use transform='normal_scores' or 'log_shift', which take any number.",
        )


def _refuse_two_values(values: Array, name: str) -> None:
    if len(np.unique(values)) <= 2:
        raise InputError(
            f"'{name}' has no more than two different values. A poverty map needs an amount, such "
            "as income. For a yes or no, use sae.binomial."
        )


def _check_defined(indicators: Indicators, values: Array, people: Array, line: Array) -> None:
    undefined = ~np.isfinite(indicators.of(values, people, line))
    if undefined.any():
        raise InputError(
            undefined_message(np.array(indicators.names)[undefined], "the sample as a whole")
        )


def undefined_message(names: Iterable[str], place: str) -> str:
    return (
        f"{listing(names)} has no finite value in {place}. Leave it out of indicators. A quintile "
        "share needs a positive total in the bottom fifth, and a Gini coefficient one overall."
    )


def _rough_fit(design: Array, scores: Array, area: IntArray, name: str) -> tuple[RoughFit, Basis]:
    """Moment estimates, after refusing a sample that leaves the posterior improper."""
    area = np.unique(area, return_inverse=True)[1]
    (units, terms), areas = design.shape, int(area.max()) + 1
    if units < terms + 3:
        raise InputError(
            f"{units} sampled households are too few for {terms} coefficients: "
            f"it takes {terms + 3}."
        )
    # Working on residuals keeps the digits of a response that the covariates nearly determine.
    ordinary = Basis.least_squares(np.column_stack([design, scores])).centre
    residuals = scores - design @ ordinary
    rough = rough_fit(area_sums(design, residuals, area, areas))
    if rough.between_freedom < 1:
        raise InputError(
            f"{areas} sampled areas are too few: the covariates account for every difference "
            "between them, and leave nothing from which to learn the area variance."
        )
    if rough.within_freedom < 1:
        raise InputError(
            "The sample has no spare households within areas, from which to learn how incomes "
            "vary there. For one value per area, use sae.fay_herriot."
        )
    if rough.exact or np.abs(residuals).max() <= 1e-13 * np.abs(scores).max():
        raise InputError(
            f"The covariates and areas fit '{name}' exactly, so the households' variance is zero "
            "and the posterior improper. Is a covariate the response in another form?"
        )
    # Rounding may flip a column of the basis, and with it the draws that a seed gives.
    matrix = rough.basis.matrix * np.sign(np.diag(rough.basis.matrix))
    return rough, Basis(ordinary + rough.basis.centre, matrix)
