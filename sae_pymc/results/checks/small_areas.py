"""What goes wrong in small areas whatever the residuals show, so that no test has to find it."""

import numpy as np
from scipy import special

from sae_pymc._types import Array, Mask
from sae_pymc.errors import rounded
from sae_pymc.numerics.area_residuals import ActualUnits
from sae_pymc.results.checks.agreement import Z_95
from sae_pymc.results.checks.survey import some_draws
from sae_pymc.results.record import Record
from sae_pymc.results.selection import horseshoe_variables

FEWEST_AREAS = 15
_MOST_WITHOUT_CASES, _LEAST_COVERAGE = 0.02, 0.85
# The CV of the average area's estimate, and how many times that of the sample's it must be.
_MOST_CV, _LEAST_RATIO = 0.28, 1.4


def smallest_quarter(size: Array) -> Mask:
    return size <= np.quantile(size, 0.25)


def coverage(claimed: Array, actual: Array) -> float:
    """That of 95% intervals, on average, from the variances that they claim and have."""
    ratio = np.divide(claimed, actual, out=np.ones(len(actual)), where=actual > 0)
    return float(np.mean(2 * special.ndtr(Z_95 * np.sqrt(ratio)) - 1))


def actual_units(record: Record, units: ActualUnits) -> list[str]:
    """For a model of the mean behind an area's units, from which that of a few units strays."""
    areas = record.areas
    if areas.size is None or areas.categories is not None or not (areas.size > 0).all():
        return []
    rest, means = areas.size - np.nan_to_num(areas.n), some_draws(record)
    if np.any(rest < -1e-9 * areas.size) or not np.any(rest > 1e-9 * areas.size):
        return []  # the sizes are no population that was sampled
    rest = np.maximum(rest, 0)
    if units.are_counts:
        of_one = np.clip(1 - means, 0, 1) if areas.bounds[1] == 1 else np.exp(-means)
        share = np.mean(((areas.direct == 0) | (areas.n == 0)) * of_one**rest)
        if share > _MOST_WITHOUT_CASES:
            return [
                f"By the model, about {share:.0%} of the areas have no case at all among their "
                "units. The intervals are of each area's underlying chance, and cannot reach 0. "
                f"{units.advice}"
            ]
    small = smallest_quarter(areas.size)
    claimed, added = means[:, small].var(0), (units.variance * rest / areas.size**2)[small]
    if (
        len(areas) < FEWEST_AREAS
        or not (found := coverage(claimed, claimed + added)) < _LEAST_COVERAGE
    ):
        return []
    return [
        "The small areas have so few units that their means vary by chance, beyond what the model "
        f"allows. The intervals of the smallest quarter will cover about {found:.0%}. "
        f"{units.advice}"
    ]


def unsettled_level(record: Record) -> list[str]:
    """Where a regression on few cases is carried far, its uncertainty lifts every mean above 0."""
    areas, draws = record.areas, record.samples
    if areas.bounds[0] != 0 or len(areas) < FEWEST_AREAS or "coefficients" not in draws:
        return []
    step, n = max(1, len(draws["area_mean"]) // 400), np.nan_to_num(areas.n)
    means, slopes = draws["area_mean"][::step], draws["coefficients"][::step]
    names = record.posterior["coefficients"]["term"].to_numpy()
    for shrunk in horseshoe_variables(record):
        own = record.posterior[shrunk]
        names, slopes = (
            np.append(names, own[own.dims[-1]]),
            np.hstack([slopes, draws[shrunk][::step]]),
        )
    if areas.categories is not None or not n.any() or not (names != "Intercept").any():
        return []
    average, of_sample = means.mean(1), means @ n
    cv, of_sample_cv = (x.std() / x.mean() if x.any() else 0 for x in (average, of_sample))
    if not cv > max(_MOST_CV, _LEAST_RATIO * of_sample_cv):
        return []

    def explained(slope: Array) -> float:
        """A slope that is far out on either side may lift the average."""
        powers = np.vander((slope - slope.mean()) / slope.std(), 3)
        return float(np.var(powers @ np.linalg.lstsq(powers, average)[0]))

    worst = max(np.flatnonzero(names != "Intercept"), key=lambda k: explained(slopes[:, k]))
    low, high = map(rounded, np.quantile(average, [0.025, 0.975]))
    return [
        "The survey says too little to carry this regression to the areas with little or no "
        f"sample: the average area may lie anywhere from {low} to {high}. That uncertainty lifts "
        "their estimates, though their intervals hold. Use fewer covariates, and "
        f"leave '{names[worst]}' out first."
    ]
