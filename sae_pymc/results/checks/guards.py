"""The checks that every fit goes through, whatever its model."""

from dataclasses import replace

import numpy as np

from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.outcomes import OUTCOME, about
from sae_pymc.inputs.stated_correlation import stated_columns
from sae_pymc.inputs.totals import total_warnings
from sae_pymc.results.checks.area_effects import size_warnings
from sae_pymc.results.checks.correlations import unsettled_correlation
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.checks.ranges import outside_range
from sae_pymc.results.checks.small_areas import actual_units, unsettled_level
from sae_pymc.results.checks.survey import some_draws, survey_warnings
from sae_pymc.results.checks.tails import long_tails
from sae_pymc.results.outside import without_outside
from sae_pymc.results.record import Record
from sae_pymc.results.selection import each_outcome


def guarded(record: Record, specification: Specification) -> Record:
    """The record of the population's areas, with a warning or note for what the checks find."""
    doubts = [*total_warnings(specification.areas.covered), *_independent_errors(record)]
    # Without a likelihood the user has changed the model, and may have mended any of this.
    if record.likelihood is not None:
        record, found_in_fit = _of_the_fit(record, specification, record.likelihood.per_unit)
        doubts += found_in_fit
    record = without_outside(record)
    found = [long_tails(record), *(Finding(text, True) for text in doubts), *outside_range(record)]
    warnings = [text for text, serious in found if serious]
    notes = [text for text, serious in found if text and not serious]
    description = replace(record.description, notes=(*record.description.notes, *notes))
    return replace(record, description=description, warnings=(*record.warnings, *warnings))


def _of_the_fit(
    record: Record, specification: Specification, per_unit: bool
) -> tuple[Record, list[str]]:
    """The record with what later checks need of the model, and the warnings."""
    samples, benchmark, terms = record.samples, specification.constraint, specification.random_terms
    direct, se = specification.survey_estimates(samples)
    residuals = tuple(each.saved() for each in specification.area_residuals(samples))
    adjusted = np.where(np.isnan(direct), record.areas.direct, direct) if per_unit else None
    areas = replace(record.areas, adjusted_direct=adjusted)
    record = replace(record, areas=areas, area_residuals=residuals)
    units = specification.actual_units(some_draws(record).mean(axis=0))
    record, direct, se = without_outside(record), direct[areas.is_covered], se[areas.is_covered]

    found = [*specification.fit_warnings(samples), *unsettled_correlation(record, terms)]
    for name, rows, part in each_outcome(record):
        own = []
        if units is not None:
            variance = units.variance[rows] if np.ndim(units.variance) else units.variance
            own = actual_units(part, units._replace(variance=variance))
        varies_by_size = bool(own) or (terms is not None and terms.has_by_size)
        own += [*unsettled_level(part), *size_warnings(part, varies_by_size)]
        # A figure from outside may well differ from the survey, and `fit` has a check for that.
        if benchmark is None or benchmark.from_sample:
            own += survey_warnings(part, direct[rows], se[rows], per_unit)
        found += [about(name, text) for text in own]
    return record, found


def _independent_errors(record: Record) -> list[str]:
    """Direct estimates that `direct` found to be correlated, taken as independent."""
    found = []
    for name in stated_columns(record.areas):
        if name in record.description.correlated_errors:
            continue
        cause = (
            "The outcomes share a sample"
            if name == OUTCOME
            else "The survey returns to the same clusters"
        )
        found.append(
            f"{cause}, so an area's sampling errors are correlated over '{name}'. The model takes "
            "them as independent, and mistakes a common error for the truth. Use sae.fay_herriot, "
            "or sae.robust_fay_herriot with a term: they take the correlation from this table."
        )
    return found
