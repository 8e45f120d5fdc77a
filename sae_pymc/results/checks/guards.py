"""The checks that every fit goes through, whatever its model."""

from dataclasses import replace

import numpy as np

from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.panels import stated_correlation
from sae_pymc.inputs.totals import total_warnings
from sae_pymc.results.checks.area_effects import size_warnings
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.checks.no_cases import areas_without_cases
from sae_pymc.results.checks.ranges import outside_range
from sae_pymc.results.checks.survey import survey_warnings
from sae_pymc.results.checks.tails import long_tails
from sae_pymc.results.record import Record


def guarded(record: Record, specification: Specification) -> Record:
    """The record, with a warning or a note for whatever the checks find."""
    doubts = [*total_warnings(specification.areas), *_returning_clusters(record)]
    # Without a likelihood the user has changed the model, and may have mended any of this.
    if record.likelihood is not None:
        samples, benchmark, terms = (
            record.samples,
            specification.constraint,
            specification.random_terms,
        )
        direct, se = specification.survey_estimates(samples)
        residuals = tuple(each.saved() for each in specification.area_residuals(samples))
        record = replace(record, area_residuals=residuals)
        if record.likelihood is not None and record.likelihood.per_unit:
            adjusted = np.where(np.isnan(direct), record.areas.direct, direct)
            record = replace(record, areas=replace(record.areas, adjusted_direct=adjusted))
        has_by_size = terms is not None and any(x.call.kind == "by_size" for x in terms.each)
        doubts += [*specification.fit_warnings(samples), *size_warnings(record, has_by_size)]
        if advice := specification.to_actual_units:
            doubts += areas_without_cases(record, advice)
        # A figure from outside may well differ from the survey, and `fit` has a check for that.
        if benchmark is None or benchmark.from_sample:
            doubts += survey_warnings(record, direct, se)
    found = [long_tails(record), *(Finding(text, True) for text in doubts), outside_range(record)]
    warnings = [text for text, serious in found if serious]
    notes = [text for text, serious in found if text and not serious]
    description = replace(record.description, notes=(*record.description.notes, *notes))
    return replace(record, description=description, warnings=(*record.warnings, *warnings))


def _returning_clusters(record: Record) -> list[str]:
    """Direct estimates that `direct` found to be correlated over time, taken as independent."""
    stated = stated_correlation(record.areas)
    if stated is None or stated[0] in record.description.correlated_errors:
        return []
    time, lags = stated
    model = "Give" if record.description.title == "Fay-Herriot" else "Use sae.fay_herriot, with"
    return [
        f"The survey returns to the same clusters, so an area's sampling errors are correlated "
        f"over '{time}'. The model takes them as independent, and mistakes a lasting error for the "
        f"truth. {model} sampling_correlation={ ({time: lags}) }."
    ]
