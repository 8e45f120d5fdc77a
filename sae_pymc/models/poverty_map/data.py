"""A survey and a census to checked arrays, a poverty line and direct estimates."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError, check_choice, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import (
    Columns,
    domain_columns,
    domain_of_rows,
    factorize_domains,
    flat_labels,
    match_domains,
)
from sae_pymc.inputs.formulas import Design, Formula, check_rank, parse_formula
from sae_pymc.inputs.frames import RowNames, numbers, refuse, require_columns, to_pandas
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import INDEPENDENT, split_terms
from sae_pymc.inputs.weights import SurveyWeights, survey_weights, weighted_means
from sae_pymc.models.nested_error.posterior import RoughFit, rough_fit
from sae_pymc.models.poverty_map.census import Census, CensusReader, positive, read_census
from sae_pymc.models.poverty_map.indicators import (
    AVERAGES,
    Indicators,
    contribution,
    quantile,
    read_indicators,
)
from sae_pymc.models.poverty_map.pieces import open_source
from sae_pymc.models.poverty_map.posterior import Households
from sae_pymc.models.poverty_map.transforms import TRANSFORMS, Scale, fit_scale
from sae_pymc.numerics.gaussian.area_sums import area_sums
from sae_pymc.numerics.gaussian.whitening import Basis

LINE_SHARE_OF_MEDIAN = 0.6
# Stems that the model's other variables and dimensions use.
_TAKEN = ("area", "unit", "household", "intraclass", "category", "term", "chain", "draw", "y")


@dataclass(frozen=True, eq=False)
class PovertyData:
    """A checked survey and census.

    Attributes
    ----------
    text
        The user's formula.
    values, people, line
        Each sampled household's response, its weight times its members, and its poverty line.
    subareas, sampled_cells
        The labels of the sampled subareas, and their places among the census's cells. Either is
        None if there are no such things.
    notes
        What a reader must know of the line and the subareas.
    """

    text: str
    formula: Formula
    terms: list[str]
    indicators: Indicators
    weights: SurveyWeights
    values: Array
    people: Array
    line: Array
    scale: Scale
    sample: Households
    rough: RoughFit
    basis: Basis
    census: Census
    subareas: pd.Index | None
    sampled_cells: IntArray | None
    notes: tuple[str, ...]

    @cached_property
    def areas(self) -> AreaTable:
        census, area, each = self.census, self.sample.area, self.indicators.each
        count = np.bincount(area, minlength=len(census.labels))
        direct, direct_se = np.full((2, len(count), len(each)), np.nan)
        rows = np.split(np.argsort(area, kind="stable"), np.cumsum(count)[:-1])
        for column, indicator in enumerate(each):
            if indicator.kind in AVERAGES:
                terms = contribution(indicator.kind, self.values, self.line)
                means = weighted_means(terms, self.people, area, len(count))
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
            averages=self.indicators.named(AVERAGES),
            category_bounds=np.array([x.bounds(self.scale.back.floor) for x in each], float),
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
) -> PovertyData:
    """Check the survey first, so that a mistake in it does not wait for the census to be read."""
    check_choice("transform", transform, TRANSFORMS)
    chosen, area_columns = read_indicators(indicators), domain_columns(area)
    frame, survey = survey_weights(to_pandas(data), weights)
    fixed, groups = _split(formula, area_columns)
    area_code, sampled_areas = factorize_domains(frame, area_columns)
    cell, sampled_cells = factorize_domains(frame, [*area_columns, *groups])
    cell_area = area_code[np.unique(cell, return_index=True)[1]]
    _check_subareas(groups, len(frame), len(sampled_cells), len(sampled_areas))
    rows, parsed = domain_of_rows(frame, area_columns), parse_formula(fixed, frame.columns)
    values = numbers(frame, parsed.response, rows).copy()
    _check_response(values, parsed.response, transform, rows)
    design = Design(parsed, frame, rows)
    check_rank(design.matrix, design.terms, "sampled households")
    require_columns(frame.columns, [] if members is None else [members], "data")
    people = survey.values * positive(frame, members or 1.0, rows, "data")
    line, notes = _poverty_line(line, chosen, values, people)
    lines = positive(frame, line, rows, "data")
    _check_defined(chosen, values, people, lines)
    scale = fit_scale(transform, values, survey.values, people, design.matrix)
    rough, basis = _rough_fit(design.matrix, scale.scores, area_code, parsed.response)

    source = open_source(population)
    placed = bool(groups) and set(groups) <= set(column_names(source))
    census = read_census(
        source, CensusReader(design, area_columns, groups if placed else [], members, line)
    )
    position = match_domains(sampled_areas, census.labels, "Sampled areas", "the population")
    stem = "_".join(groups)
    stem = f"sub{stem}" if stem in _TAKEN else stem
    sample = Households(
        design.matrix,
        scale.scores,
        survey.values,
        cell,
        position[cell_area],
        len(census.labels),
        stem,
    )
    return PovertyData(
        text=formula, formula=parsed, terms=design.terms, indicators=chosen, weights=survey,
        values=values, people=people, line=lines, scale=scale, sample=sample, rough=rough,
        basis=basis, census=census, subareas=flat_labels(sampled_cells) if groups else None,
        sampled_cells=_place(sampled_cells, census, groups) if placed else None,
        notes=(*notes, *_subarea_notes(frame, groups, len(sampled_cells), placed)),
    )  # fmt: skip


def _split(formula: str, area: list[str]) -> tuple[str, list[str]]:
    """The formula without its random terms, and the columns that divide an area into subareas."""
    fixed, terms = split_terms(formula)
    further = [term for term in terms if not term.is_per_domain(area) or term.kind != INDEPENDENT]
    groups = [name for term in further[:1] for name in term.groups if name not in area]
    plain = all(term.kind == INDEPENDENT and term.slope is None for term in further)
    if further and not (len(further) == 1 and plain and groups):
        raise InputError(
            f"A poverty map cannot take {listing(further)}. Beside the areas' own effect it takes "
            "one term such as (1 | cluster), for groups within the areas."
        )
    return fixed, groups


def _check_subareas(groups: list[str], households: int, cells: int, areas: int) -> None:
    term = f"(1 | {':'.join(groups)})"
    if groups and cells == areas:
        raise InputError(
            f"No area has two sampled groups of {term}, so that its effect cannot be told from the "
            "area's. Leave it out. A region that holds whole areas can be a covariate."
        )
    if groups and cells == households:
        raise InputError(
            f"No group of {term} has two sampled households, so that its effect cannot be told "
            "from theirs. Leave it out."
        )


def _subarea_notes(frame: pd.DataFrame, groups: list[str], cells: int, placed: bool) -> list[str]:
    notes, names = [], listing(groups)
    if groups and len(factorize_domains(frame, groups)[1]) < cells:
        notes.append(f"Labels of {names} recur in several areas, and are another group in each.")
    if groups and not placed:
        notes.append(
            f"The census has no column {names}, so each of its households gets an effect of its "
            "own in that term's place. The intervals are then too short for an area that has "
            "only a few such groups."
        )
    return notes


def _place(sampled: pd.Index, census: Census, groups: list[str]) -> IntArray:
    try:
        return match_domains(
            sampled, census.cells, f"Sampled groups of {listing(groups)}", "the population"
        )
    except InputError as error:
        raise InputError(
            f"{error} If the census numbers them differently, rename its column: the term is then "
            "averaged over."
        ) from None


def _check_response(values: Array, name: str, transform: str | None, rows: RowNames) -> None:
    if transform in ("log", "box_cox"):
        refuse(
            values <= 0,
            f"transform='{transform}' needs positive values, but '{name}' is zero or negative",
            rows,
            "Use transform='normal_scores' or 'log_shift', which take any number.",
        )
    if len(np.unique(values)) <= 2:
        raise InputError(
            f"'{name}' has no more than two different values. A poverty map needs an amount, such "
            "as income. For a yes or no, use sae.binomial."
        )


def _poverty_line(
    line: Any, indicators: Indicators, values: Array, people: Array
) -> tuple[str | float, tuple[str, ...]]:
    """The line as a column's name or a number, and the note that states it."""
    is_number = isinstance(line, Real) and not isinstance(line, bool)
    if not (line is None or isinstance(line, str) or (is_number and 0 < float(line) < np.inf)):
        raise InputError(f"line is a positive number or a column's name, not {line!r:.60}.")
    if not indicators.named(AVERAGES[1:]):
        return 1.0, () if line is None else ("None of the indicators uses the poverty line.",)
    if isinstance(line, str):
        return line, (f"The poverty line is each household's '{line}'.",)
    if line is not None:
        return float(line), (f"The poverty line is {float(line):,.10g}.",)
    median = quantile(values, people, 0.5)
    if median <= 0:
        raise InputError(
            f"The sample's median is {median:g}, which gives no poverty line. Give line=."
        )
    line = LINE_SHARE_OF_MEDIAN * median
    share = f"{LINE_SHARE_OF_MEDIAN:.0%} of the sample's median"
    return line, (f"The poverty line is {line:,.8g}, which is {share}. It is held fixed.",)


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
