"""Will the intervals of a panel's changes hold? They rest on more of the model than its levels do.

``models/several-outcomes/README.md`` has the rates of alarm.
"""

from typing import Any

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray
from sae_pymc.inputs.error_checks import sample_sizes
from sae_pymc.inputs.outcomes import about
from sae_pymc.results.checks.small_areas import FEWEST_AREAS, coverage
from sae_pymc.results.checks.survey import some_draws
from sae_pymc.results.record import Record
from sae_pymc.results.selection import groups_of, having, label_text, listed

_LEAST_COVERAGE, _SIGNIFICANCE, _MOST_SCORE = 0.85, 0.02, 4.0
# The variance of a direct change less the model's is a difference of two noisy numbers.
_LEAST_SHARE_OF_VARIANCE = 0.1
_LARGE_FRACTION, _MOST_SHRINKAGE = 0.1, 0.7


def change_warning(record: Record, over: str, start: Any, end: Any) -> str:
    """For two single times, if the sampling errors are correlated between them."""
    record = record.unbenchmarked
    areas, likelihood = record.areas, record.likelihood
    is_panel = over in record.description.correlated_errors and over != areas.outcome
    if likelihood is None or not is_panel or len(listed(start)) + len(listed(end)) > 2:
        return ""
    place = groups_of(areas, [name for name in areas.labels.names if name != over])[0][
        likelihood.area
    ]
    ends = [np.flatnonzero(having(areas, over, time)[likelihood.area]) for time in (start, end)]
    _, first, second = np.intersect1d(place[ends[0]], place[ends[1]], return_indices=True)
    rows = np.array([ends[0][first], ends[1][second]])
    if not rows.size or (matrix := likelihood.error_correlation()) is None:
        return ""
    pairs, correlation = likelihood.area[rows], matrix[rows[0], rows[1]]
    span = " to ".join(label_text(listed(time)[0]) for time in (start, end))
    for name, own in areas.by_outcome.items():
        kept = np.isin(pairs[0], own)
        if found := _of_pairs(record, pairs[:, kept], correlation[kept], span):
            return about(name, found)
    return ""


def _of_pairs(record: Record, pairs: IntArray, correlation: Array, span: str) -> str:
    """Under the model, a direct change less its estimate has their variances' difference."""
    areas, (before, after) = record.areas, record.areas.direct_se[pairs]
    noise = before**2 + after**2 - 2 * correlation * before * after
    pairs, noise = pairs[:, noise > 0], noise[noise > 0]
    if not len(noise):
        return ""
    changes = np.diff(some_draws(record)[:, pairs], axis=1)[:, 0]
    gap, claimed = np.diff(areas.direct[pairs], axis=0)[0] - changes.mean(0), changes.var(0)
    is_shrunk = bool(np.median(claimed / noise) < 1 - _MOST_SHRINKAGE)
    if len(noise) < FEWEST_AREAS:
        if not is_shrunk:
            return ""
        return (
            f"The model takes most of the changes from {span} for sampling error, and "
            f"{len(noise)} areas are too few to test that. The intervals of such changes may "
            "cover under 85%. Publish the direct estimates' changes beside them."
        )
    squares = gap**2 / np.maximum(noise - claimed, _LEAST_SHARE_OF_VARIANCE * noise)
    excess = np.minimum(squares, _MOST_SCORE**2).mean(keepdims=True)
    covered = coverage(np.ones(1), excess)
    if covered < _LEAST_COVERAGE and special.chdtrc(len(gap), len(gap) * excess[0]) < _SIGNIFICANCE:
        return (
            f"From {span} the areas' direct estimates change by more than the model allows, so "
            f"the intervals of these changes will cover about {covered:.0%}. The model takes every "
            "period as alike. For these changes, fit those two periods alone, from sae.direct on."
        )
    if areas.size is None:
        return ""
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = np.median(sample_sizes(areas)[0][pairs] / areas.size[pairs])
    if fraction > _LARGE_FRACTION and is_shrunk:
        return (
            f"The model takes most of the changes from {span} for sampling error, though the "
            f"sample is {fraction:.0%} of a typical area. If the errors do not allow for that, "
            "they are too large, and the intervals of the changes will cover under 85%. Give "
            "sae.direct the fpc."
        )
    return ""
