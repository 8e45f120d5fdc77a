"""A sample of units and its population to checked arrays and sufficient statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs import unit_checks
from sae_pymc.inputs.area_values import from_population
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.cells import own_values, refuse_means
from sae_pymc.inputs.census import checked_population
from sae_pymc.inputs.clusters import SurveyClusters, survey_clusters
from sae_pymc.inputs.coverage import areas_beyond_sample, covariate_warnings
from sae_pymc.inputs.design_checks import design_warnings
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import (
    Columns,
    domain_columns,
    domain_of_rows,
    factorize_domains,
    match_domains,
)
from sae_pymc.inputs.formulas import Formula, parse_formula
from sae_pymc.inputs.frames import numbers, refuse, to_pandas
from sae_pymc.inputs.missing_codes import code_warnings
from sae_pymc.inputs.population import Population, Reader, reduce_population
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.inputs.weights import SurveyWeights, survey_weights, weighted_means
from sae_pymc.numerics.area_residuals import AreaResiduals, relative_gain
from sae_pymc.numerics.gaussian.area_sums import AreaSums, area_sums
from sae_pymc.numerics.gaussian.whitening import square_root
from sae_pymc.numerics.weighting.sums import weighted_area_sums

# With fewer units beyond the coefficients, a prediction has no variance.
_LEAST_SPARE_UNITS = 3


@dataclass(frozen=True, eq=False)
class UnitLevelData:
    """A checked sample and population.

    Attributes
    ----------
    frame
        The user's sample, for columns that a model reads itself.
    design, response, area
        A row per sampled unit; ``area`` is its position in the area table.
    sums
        The sample's sufficient statistics.
    population
        Totals by cell.
    unsampled_size, unsampled_total
        For each area, its units outside the sample and their totals of the design's columns
        (no columns where the population gave only sizes).
    doubts, design_doubts
        Warnings about the two tables, and about the survey's clusters.
    weights, weighted_sums
        The survey weights, and the statistics in which each unit counts by its `power`. Under
        equal weights those are ``sums``.
    clusters
        The survey's, if the user named them.
    """

    areas: AreaTable
    formula: Formula
    terms: list[str]
    frame: pd.DataFrame
    design: Array
    response: Array
    area: IntArray
    sums: AreaSums
    population: Population
    unsampled_size: Array
    unsampled_total: Array
    doubts: tuple[str, ...]
    weights: SurveyWeights
    weighted_sums: AreaSums
    clusters: SurveyClusters | None
    design_doubts: tuple[str, ...]
    census_notes: tuple[str, ...]

    @property
    def weighted(self) -> bool:
        return not self.weights.equal

    @property
    def power(self) -> Array:
        """The power of each unit's likelihood. They add up to each area's effective size."""
        return self.weights.scaled(self.area)

    @property
    def size(self) -> Array:
        return self.sums.count + self.unsampled_size

    @property
    def sampled(self) -> Mask:
        return self.sums.count > 0

    @property
    def population_mean(self) -> Array:
        """Each area's means of the design's columns, over all of its units."""
        sampled_total = self.sums.count[:, None] * self.sums.mean[:, :-1]
        return (sampled_total + self.unsampled_total) / self.size[:, None]

    def warnings(self) -> tuple[str, ...]:
        """What looks wrong in the input, and is not surely wrong."""
        found = [*self.doubts, *self.design_doubts]
        if self.unsampled_total.size and self.unsampled_size.any():
            sums = self.weighted_sums
            count, means = sums.count, sums.mean[:, :-1]
            overall = count @ means / count.sum()
            variance = (np.diag(sums.within)[:-1] + count @ (means - overall) ** 2) / count.sum()
            outside = self.population_mean
            compared = count * self.areas.is_covered
            found += covariate_warnings(self.terms, compared, means, variance, outside) or (
                areas_beyond_sample(self.terms, self.design, outside, self.areas.labels)
            )
        return tuple(found)

    def area_residuals(self, coefficients: Array, **advice: str) -> tuple[AreaResiduals, ...]:
        """Those of a model whose only effects are the areas'. ``advice`` is their last fields."""
        sums, to_residual = self.weighted_sums, np.append(-coefficients, 1)
        if (freedom := sums.count.sum() - self.sampled.sum()) < 1:
            return ()
        count = np.where(self.sampled, sums.count, np.nan)
        noise = max(to_residual @ sums.within @ to_residual, 0) / freedom / count
        return (self.with_residuals(sums.mean @ to_residual, noise, **advice),)

    def with_residuals(self, residual: Array, noise: Array, **advice: str) -> AreaResiduals:
        level = np.full(len(self.areas), np.nanmean(self.areas.direct))
        gain = relative_gain(1.0, level, self.response)
        return AreaResiduals(residual, noise, gain, f"'{self.formula.response}'", **advice)

    def survey_estimates(self, coefficients: Array) -> tuple[Array, Array]:
        """The direct estimates, corrected for the sample's covariates, and their errors.

        These regression estimates are about unbiased whatever the ``coefficients`` are, and also
        where the survey took more of some groups that the formula names.
        """
        if not self.unsampled_total.size:
            return self.areas.direct, self.areas.direct_se
        correction = (self.population_mean - self.weighted_sums.mean[:, :-1]) @ coefficients
        if self.weighted:
            correction -= self._small_sample_bias(coefficients)
        return self.areas.direct + correction, self.areas.direct_se

    def _small_sample_bias(self, coefficients: Array) -> Array:
        """Most of the bias of each area's weighted mean residual.

        The weighted mean of one unit is the unweighted one, and at an effective size m it keeps
        about 1/m of that one's bias. Over many small areas, that would pass for the model's fault.
        """
        plain, weighted = self.sums, self.weighted_sums
        kept = 1 / np.maximum(weighted.count, 1)
        removed = (plain.mean - weighted.mean) @ np.append(-coefficients, 1)
        # Where nearly all areas have one unit, the few others must not speak for them in full.
        evidence = max(plain.count @ (1 - kept), self.sampled.sum())
        return plain.count @ removed / evidence * kept * self.unsampled_size / self.size

    def notes(self) -> tuple[str, ...]:
        """How the population was completed; how the weights were used, and if they mattered."""
        what = f"mean of '{self.formula.response}'"
        return (
            *self.census_notes,
            *self.weights.notes(self.design, self.response, self.area, what),
        )


def unit_level_data(
    formula: str,
    data: Table,
    *,
    area: Columns,
    population: Table,
    size: str | None,
    groups: Sequence[str] = (),
    extra: Mapping[str, Reader] | None = None,
    terms: Sequence[RandomTerm] = (),
    sizes_only: bool = False,
    weights: str | None = None,
    clusters: Columns | None = None,
    also_read: Sequence[str | None] = (),
) -> UnitLevelData:
    """Check the arguments that the unit-level factories share.

    The population's cells are kept apart by the columns ``groups``, and carry totals of
    what ``extra`` reads. It must hold the covariates of ``terms`` themselves, not their means. With
    ``sizes_only`` it needs no covariates. The model will read its columns ``also_read`` too.
    """
    frame, survey = survey_weights(to_pandas(data), weights)
    codes, sampled_labels = factorize_domains(frame, area)
    row_areas = domain_of_rows(frame, area)
    parsed = parse_formula(formula, frame.columns)
    response = numbers(frame, parsed.response, row_areas).copy()
    census = checked_population(
        population, frame, domain_columns(area), size, parsed, terms, also_read
    )
    population = census.source
    of_areas = from_population(parsed, population, area, size)
    design = Design(parsed, frame, row_areas, area_values=of_areas)
    cells = reduce_population(
        population,
        area,
        size,
        None if sizes_only else design,
        groups,
        extra,
        own_values(terms, frame),
    )
    refuse_means(terms, cells)
    labels = cells.labels
    position = match_domains(sampled_labels, labels, "Sampled areas", "the population")[codes]
    if cells.holds_means and not sizes_only:
        _refuse_terms_without_means(design, frame, position, cells)

    sums = area_sums(design.matrix, response, position, len(labels))
    sizes = np.bincount(cells.area, cells.size)
    refuse(
        sizes < sums.count * (1 - 1e-9),
        "The population is smaller than its sample",
        labels,
        "Sizes count all of an area's units, sampled ones included."
        if size
        else "Without size=, each row of the population is one unit.",
    )
    refuse(sizes == 0, "The population has no units", labels, "Such an area has no mean.")
    unsampled = np.where(sizes > sums.count * (1 + 1e-9), sizes - sums.count, 0)
    totals = np.zeros((len(labels), cells.design_total.shape[1]))
    if not sizes_only:
        np.add.at(totals, cells.area, cells.design_total)
        totals -= sums.count[:, None] * sums.mean[:, :-1]
        totals[unsampled == 0] = 0
    rows = np.vstack([square_root(sums.within), np.sqrt(sums.count)[:, None] * sums.mean])
    design.check_rank(rows[:, :-1], design.terms, "sampled units", frame)

    with np.errstate(divide="ignore", invalid="ignore"):
        variance = sums.squares / (sums.count - 1) / sums.count * unsampled / sizes
    direct_se = np.where(unsampled == 0, 0, np.where(sums.count > 1, np.sqrt(variance), np.nan))
    direct = np.where(sums.count > 0, sums.mean[:, -1], np.nan)
    areas = AreaTable(
        labels,
        sums.count,
        direct,
        direct_se,
        cells.attributes,
        sizes,
        sizes,
        outside=census.outside,
    )
    lacking = unit_checks.cells_beyond_population(design, frame, position, cells)
    if cells.holds_means and not sizes_only and not lacking:
        sampled = sums.count > 0
        outside = (totals + sums.count[:, None] * sums.mean[:, :-1]) / sizes[:, None]
        lacking = unit_checks.indicators_beyond_population(
            design.terms, labels[sampled], design.matrix, sums.mean[sampled, :-1],
            outside[sampled].round(9),
        )  # fmt: skip
    of_survey = survey_clusters(frame, clusters, area)
    of_design = design_warnings(
        frame, response, design, domain_columns(area), position, terms, of_survey, population
    )
    doubts = [
        *unit_checks.binary_outcome(parsed.response, response),
        *code_warnings(parsed.response, response),
        *census.warnings,
        *unit_checks.repeated_areas(cells, census.outside),
        *lacking,
    ]
    checked = UnitLevelData(
        areas=areas, formula=parsed, terms=design.terms, frame=frame, design=design.matrix,
        response=response, area=position, sums=sums, population=cells, unsampled_size=unsampled,
        unsampled_total=totals, doubts=tuple(doubts), weights=survey, weighted_sums=sums,
        clusters=of_survey, design_doubts=tuple(of_design), census_notes=census.notes,
    )  # fmt: skip
    checked = checked if survey.equal else _with_weights(checked)
    return checked if survey.equal and clusters is None else _with_design_based_errors(checked)


def _with_weights(data: UnitLevelData) -> UnitLevelData:
    """The same data with weighted statistics."""
    area, count, values = data.area, len(data.areas), data.weights.values
    total = np.bincount(area, values, count)
    # Where every unit is in the sample the area's mean is known, and it is the plain one.
    values = np.where(data.unsampled_size[area] == 0, total[area] / data.sums.count[area], values)
    weights = replace(data.weights, values=values)
    sums = weighted_area_sums(data.design, data.response, area, count, weights.scaled(area))
    if sums.count.sum() < len(data.terms) + _LEAST_SPARE_UNITS:
        raise InputError(
            f"Under the weights '{weights.name}', the {len(area):,} sampled units count as "
            f"{sums.count.sum():.1f}, too few for {len(data.terms)} coefficients. Check the "
            "largest weights, or use fewer covariates."
        )
    squares = np.bincount(area, values**2, count)
    areas = replace(data.areas, survey_weight=total, survey_weight_squares=squares)
    return replace(data, areas=areas, weights=weights, weighted_sums=sums)


def _with_design_based_errors(data: UnitLevelData) -> UnitLevelData:
    """The same data, with direct estimates that allow for the weights and the clusters."""
    clusters, count = data.clusters, len(data.areas)
    direct, direct_se = weighted_means(
        data.response, data.weights.values, data.area, count, data.size,
        None if clusters is None else clusters.code,
    )  # fmt: skip
    drawn = None if clusters is None else clusters.by_area(data.area, count)
    return replace(
        data, areas=replace(data.areas, direct=direct, direct_se=direct_se, n_clusters=drawn)
    )


def _refuse_terms_without_means(
    design: Design, frame: pd.DataFrame, position: IntArray, cells: Population
) -> None:
    """Refuse a term whose population mean does not follow from the means of its columns."""
    formula = design.formula
    numeric = [name for name in formula.covariates if name not in design.levels]
    if not formula.nonlinear_terms(numeric):
        return
    # A covariate of the area itself has the population's value in every sampled unit.
    averaged = [
        name
        for name in numeric
        if name not in cells.attributes
        or not np.allclose(numbers(frame, name), numbers(cells.attributes, name)[position], atol=0)
    ]
    if terms := formula.nonlinear_terms(averaged):
        raise InputError(
            f"The population holds only means of {listing(averaged)}, which do not give the mean "
            f"of {listing(terms)}: the mean of a log or a product is not the log or product of "
            "the means. Add that term as a column to both tables, or give the population a row "
            "per unit."
        )
