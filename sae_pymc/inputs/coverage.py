"""Do the covariates mean the same where the model is fitted and where it predicts?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import listing
from sae_pymc.inputs.areas import AreaTable

# A gap must be beyond chance, and large beside the covariate's own standard deviation. Surveys
# oversample some groups on purpose, which does a model no harm, so indicators get more room.
_LEAST_SCORE = 4.5
_LEAST_GAP = 0.3
_LEAST_GAP_OF_INDICATOR = 0.55
_FEWEST_AREAS = 8
# Real covariates are skewed, and an unsampled area may well lie beyond all the sampled ones.
_MOST_RANGES_BEYOND = 3.0


def covariate_warnings(
    terms: Sequence[str],
    count: Array,
    sample_mean: Array,
    variance: Array,
    population_mean: Array,
    holds_means: bool = True,
) -> list[str]:
    """Name the columns of a design on which a sample of units and its population disagree.

    Each area is compared with itself, so it does not matter how the sample is spread over them.

    Parameters
    ----------
    count
        Each area's sampled units, or their effective number; 0 without a sample.
    sample_mean, population_mean
        Each area's means, as (areas, terms). In a weighted fit, the sample's are weighted.
    variance
        Each column's variance among the sampled units.
    holds_means
        Whether the user's population may be a table of means, as a census is not.
    """
    sampled = count > 0
    further = ", and that the population holds means, not totals" if holds_means else ""
    count, found = count[sampled], []
    varies = variance > 1e-18 * np.abs(sample_mean[sampled]).max(0) ** 2
    for column in np.flatnonzero(varies).tolist():
        inside, outside = sample_mean[sampled, column], population_mean[sampled, column]
        if seen := _disagreement(count, inside, outside, variance[column]):
            found.append(
                f"'{terms[column]}' {seen}, so every estimate is an extrapolation. Check that both "
                f"tables use the same unit and coding{further}. If they do, the sample is not like "
                "the population: give its weights."
            )
    return found


def unit_covariate_warnings(
    terms: Sequence[str],
    design: Array,
    weight: Array,
    area: IntArray,
    population_mean: Array,
    areas: AreaTable,
    cell: IntArray | None = None,
) -> list[str]:
    """`covariate_warnings`, or else `areas_beyond_sample`, from the sample's weighted rows.

    If ``design`` has only the distinct rows, ``cell`` is each row's place among them.
    """
    cell = np.arange(len(area)) if cell is None else cell
    totals = sparse.csr_array((weight, (area, cell)), (len(areas), len(design)))
    size, squares = totals.sum(1), np.bincount(area, weight**2, len(areas))
    inside = totals @ design / np.maximum(size, 1e-300)[:, None]
    by_cell = totals.sum(0)
    variance = np.average((design - np.average(design, 0, by_cell)) ** 2, 0, by_cell)
    count = areas.is_covered * size**2 / np.where(squares > 0, squares, 1)
    return covariate_warnings(terms, count, inside, variance, population_mean) or (
        areas_beyond_sample(terms, design, population_mean, areas.labels)
    )


def _disagreement(count: Array, inside: Array, outside: Array, variance: float) -> str:
    weights = count / count.sum()
    ours, theirs = weights @ inside, weights @ outside
    gaps = inside - outside
    # Units in clusters are worth fewer than their number, and then the areas' gaps scatter more.
    clustered = np.sqrt(np.sum((weights * (gaps - weights @ gaps)) ** 2))
    se = max(np.sqrt(variance / count.sum()), clustered)
    is_indicator = np.isclose(variance, ours * (1 - ours), rtol=0.05)
    least = _LEAST_GAP_OF_INDICATOR if is_indicator else _LEAST_GAP
    gap, sd = abs(ours - theirs), np.sqrt(variance)
    if gap > 5 * sd or (gap > _LEAST_SCORE * se and gap > least * sd):
        return f"averages {theirs:.4g} in the population and {ours:.4g} in the sample"

    # Reversed codes, or other units of a centred column, can leave the overall mean as it was.
    centred = outside - theirs
    squares = count @ centred**2
    if len(count) < _FEWEST_AREAS or squares <= 1e-12 * variance * count.sum():
        return ""
    slope = count @ (centred * inside) / squares
    errors = inside - ours - slope * centred
    se = max(np.sqrt(variance / squares), np.linalg.norm(count * centred * errors) / squares)
    if slope < -3 * se:
        return "is high in the sample in the areas where it is low in the population"
    # Means of a few units each differ by chance, which a sample of other units does not repeat.
    stretched = slope < 0.4 and squares > 0.5 * variance * count.sum()
    if not is_indicator and abs(slope - 1) > _LEAST_SCORE * se and (stretched or slope > 2.5):
        return f"differs between areas {slope:.2g} times as much in the sample as in the population"
    return ""


def extrapolation_warnings(
    terms: Sequence[str], design: Array, sampled: Mask, labels: pd.Index
) -> list[str]:
    """Name the areas whose covariates lie far outside those of the others.

    ``design`` has a row for each area. Among the sampled ones, a value must be wilder still.
    """
    found = []
    for term, values in zip(terms, design.T, strict=True):
        far = np.zeros(len(values), dtype=bool)
        usual = values[sampled]
        if len(usual) >= _FEWEST_AREAS:
            far = sampled & _is_code(values, usual)
            usual = values[sampled & ~far]
        if (far := far | _far_outside(values, usual)).any():
            found.append(_extrapolated(term, values, far, usual, labels, "areas"))
    return found


def areas_beyond_sample(
    terms: Sequence[str], design: Array, population_mean: Array, labels: pd.Index
) -> list[str]:
    """Name the areas whose mean of a column is far outside the values of all sampled units."""
    found = []
    # Some thousands of units show the range well enough to spare a pass over a million.
    some = design[:: max(1, len(design) // 5000)]
    for column, term in enumerate(terms):
        means = population_mean[:, column]
        if not _far_outside(means, some[:, column]).any():
            continue
        if (far := _far_outside(means, design[:, column])).any():
            found.append(_extrapolated(term, means, far, design[:, column], labels, "units"))
    return found


def _far_outside(values: Array, usual: Array) -> Mask:
    low, high = usual.min(), usual.max()
    room = _MOST_RANGES_BEYOND * (high - low) + 1e-6 * max(abs(low), abs(high))
    return np.maximum(low - values, values - high) > room


def _extrapolated(
    term: str, values: Array, far: Mask, usual: Array, labels: pd.Index, among: str
) -> str:
    worst = values[far][np.argmax(np.abs(values[far] - usual.mean()))]
    return (
        f"'{term}' is far out in {listing(labels[far])}: it reaches {worst:,.10g}, and lies "
        f"between {usual.min():.4g} and {usual.max():.4g} in the sampled {among}. The estimate "
        "there is an extrapolation. Check that the value is no code for 'missing', and in the "
        "same unit as the others."
    )


def _is_code(values: Array, usual: Array) -> Mask:
    """The one value, if any, that is a thousand times further out than all others span."""
    distinct = np.unique(usual)
    if len(distinct) < _FEWEST_AREAS - 1:
        return np.zeros(len(values), dtype=bool)
    low, high = distinct[1], distinct[-2]
    # No amount is negative, so one negative value among them needs less to give it away.
    below = 1000 if low < 0 else 10
    return (values < low - below * (high - low)) | (values > high + 1000 * (high - low))
