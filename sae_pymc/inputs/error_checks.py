"""Can an area-level model take these standard errors as known?

It assumes that they are exact, and say nothing about their estimate's own error. One that comes
from the same few units as its estimate is neither. The checks run on a quick empirical Bayes fit,
so that they serve every area-level model, benchmarked or not. ``docs/real-populations.md`` has
their rates of alarm.
"""

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array
from sae_pymc.errors import listing, rounded
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.sampling_errors import OnModelScale
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS
from sae_pymc.numerics.gaussian.quick_fit import QuickFit, quick_fit
from sae_pymc.numerics.scales import TRANSFORMS

_FEWEST_AREAS = 8
_SIGNIFICANCE = 0.02
# A shift matters if it is this share of the mean, or of a typical posterior sd.
_LEAST_SHARE_OF_MEAN = 0.035
_LEAST_SHARE_OF_SD = 0.5
_LEAST_COVERAGE = 0.875
# Skewed units cost about this much coverage, times their squared CV, on top of what normal ones
# do. On other scales than the logarithm, strong skew shows as errors that follow the estimates.
_LOSS_TO_SKEW, _MOST_LOSS_ON_LOGS, _MOST_LOSS = 0.1, 0.1, 0.04
_MOST_KURTOSIS, _FAR_RATIO = 15.0, 1.5
# Beyond the most, true differences between areas outweigh the noise in their variances.
_USUAL_FREEDOM, _MOST_FREEDOM = 10, 30
_MOST_SHORTFALL = 0.05
_SMOOTH = (
    "Smooth them first, with sae.smooth_variances or --zero-variance smooth, and fit the smoothed "
    "ones."
)


def error_warnings(areas: AreaTable, design: Array, carried: OnModelScale, scale: str) -> list[str]:
    """At most one warning, since the remedy is the same."""
    rows = np.isfinite(carried.variance) & (carried.variance > 0)
    if rows.sum() < max(_FEWEST_AREAS, design.shape[1] + 4):
        return []
    units, freedom = (values[rows] for values in sample_sizes(areas))
    with np.errstate(all="ignore"):
        fit = quick_fit(design[rows], carried.response[rows], carried.variance[rows])
        if not np.isfinite(fit.regression).all():
            return []
        known = bool((units > 0).all())
        own = _beyond_sample_size(np.log(fit.variance), units if known else None)
        if own.std() < 1e-3:  # smoothed
            return []
        found = _follow_estimates(fit, own, units if known else None, scale)
        if known and not found:
            found = _rest_on_few_units(fit, own, units, freedom, _are_from_direct(areas), scale)
    return [f"{found} {_SMOOTH}"] if found else []


def extreme_units(areas: AreaTable, design: Array) -> list[str]:
    """For a model of outlying areas: own standard errors that betray a long tail among the units.

    Smoothing hides that a sample held one huge value, and the model then believes its mean. A
    variance with f degrees of freedom has the relative variance 2 / f + (excess kurtosis) / f,
    nearly, so the scatter of the own variances about the smoothed ones measures that kurtosis.
    """
    if "direct_se" not in areas.attributes:
        return []
    freedom = np.minimum(np.nan_to_num(sample_sizes(areas)[1], nan=_USUAL_FREEDOM), _MOST_FREEDOM)
    with np.errstate(all="ignore"):
        ratio = _floats(areas.attributes["direct_se"]) / areas.direct_se
    rows = np.isfinite(ratio) & (ratio > 1e-6) & (freedom >= 1)
    if rows.sum() < max(_FEWEST_AREAS, design.shape[1] + 4):
        return []
    # What the covariates explain of the scatter is a true difference between the areas.
    basis, logs = np.linalg.qr(design[rows])[0], 2 * np.log(ratio[rows])
    relative = np.exp(logs - basis @ (basis.T @ logs))
    relative /= np.average(relative, weights=freedom[rows])
    kurtosis = np.mean(freedom[rows] * (relative - 1) ** 2) - 2
    far = rows & (ratio > _FAR_RATIO)
    if kurtosis < _MOST_KURTOSIS or not far.any():
        return []
    return [
        f"The direct estimates of {listing(areas.labels[far])} have own standard errors up to "
        f"{ratio[far].max():.1f} times the ones given. That points to a few extreme units in the "
        "sample. This model takes them for outlying areas, and makes the other areas' intervals "
        "too short. For skewed data, use sae.fay_herriot, smoothed and fitted with transform='log'."
    ]


def log_shortfall(variance: Array) -> list[str]:
    """For a fit on logs that has no offset: the bias of taking logarithms, if it matters."""
    variance = variance[np.isfinite(variance)]
    shortfall = 1 - np.mean((1 + variance) ** -0.5)
    if shortfall <= _MOST_SHORTFALL:
        return []
    return [
        f"The direct estimates are so noisy (a CV of {np.sqrt(variance.mean()):.0%}) that their "
        f"logarithms are biased, which makes the estimates about {shortfall:.0%} too low. Use "
        "sae.smooth_variances with transform='log', and the model allows for that; or benchmark."
    ]


def _are_from_direct(areas: AreaTable) -> bool:
    """Whether the standard errors are those that `direct` gave, each from its own area."""
    if not set(areas.attributes.columns) >= DIRECT_COLUMNS:
        return False
    own, used = _floats(areas.attributes["direct_se"]), np.isfinite(areas.direct_se)
    return bool(np.mean(np.isclose(own[used], areas.direct_se[used], atol=0)) > 0.5)


def _floats(column: pd.Series) -> Array:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def sample_sizes(areas: AreaTable) -> tuple[Array, Array]:
    """Each area's units, and the degrees of freedom that its own standard error would have."""
    table = areas.attributes
    if not set(table.columns) >= DIRECT_COLUMNS:
        return areas.n, areas.n - 1
    return _floats(table["effective_n"]), _floats(table["n_clusters"]) - 1


def _beyond_sample_size(values: Array, units: Array | None) -> Array:
    """What a line in the logarithm of the sample size leaves of ``values``."""
    values = values - values.mean()
    if units is None or np.ptp(units) <= 1e-9 * units.max():
        return values
    logs = np.log(units) - np.log(units).mean()
    return values - logs * (logs @ values) / (logs @ logs)


def _follow_estimates(fit: QuickFit, own: Array, units: Array | None, scale: str) -> str:
    """Where low estimates have small errors they get more weight, and pull every area down."""
    residuals = fit.response - fit.regression
    ranks = [pd.Series(values).rank().to_numpy() for values in (own, residuals)]
    correlation = np.corrcoef([_beyond_sample_size(rank, units) for rank in ranks])[0, 1]
    freedom = len(own) - 3
    score = correlation * np.sqrt(freedom / (1 - min(correlation**2, 1 - 1e-12)))
    if not 2 * special.stdtr(freedom, -abs(score)) < _SIGNIFICANCE:
        return ""
    # The mean over areas is what users see; the mean over units has less noise.
    moves = -fit.shrinkage * residuals
    shifts = [moves.mean(), np.average(moves, weights=units)]
    shift = min(shifts) if correlation > 0 else max(shifts)
    if shift * correlation >= 0:
        return ""
    if scale == "log":  # the logarithm of an unbiased estimate is too low as well
        shift -= np.average(np.log1p(fit.variance), weights=units) / 2
    backward = TRANSFORMS[scale].backward
    direct = backward(fit.response)
    level, change = direct.mean(), np.mean(backward(fit.response + shift) - direct)
    sd = np.sqrt(np.mean(fit.area_variance * fit.shrinkage))
    of_mean = direct.min() >= 0 and abs(change) > _LEAST_SHARE_OF_MEAN * level
    if shift * correlation >= 0 or not (of_mean or abs(shift) > _LEAST_SHARE_OF_SD * sd):
        return ""
    rise, side, way = ("rise", "low", "down") if correlation > 0 else ("fall", "high", "up")
    where = "" if scale == "identity" else f" on the {scale} scale"
    return (
        f"The standard errors {rise} with the direct estimates{where} (rank correlation "
        f"{correlation:.2f}), as they do in skewed data. Areas that came out {side} by chance then "
        f"count the most, which pulls the estimates {way}: by about {rounded(abs(change), 2)}, on "
        f"a mean of {rounded(level)}. The intervals do not allow for that."
    )


def _rest_on_few_units(
    fit: QuickFit, own: Array, units: Array, freedom: Array, surely_own: bool, scale: str
) -> str:
    """A variance that is too small by chance gives an interval that is too short.

    Variances from elsewhere may scatter for good reasons, so only tiny samples speak against them.
    """
    if not np.median(freedom) < (_MOST_FREEDOM if surely_own else 4):
        return ""
    freedom = np.maximum(freedom, 1)
    # Variances that scatter less than chi-squared ones would have come from somewhere else.
    if not surely_own and own.var() < 0.4 * np.mean(special.polygamma(1, freedom / 2)):
        return ""
    typical = np.median(freedom) + 1
    unit_variance = np.average(fit.variance * units, weights=freedom)
    true = unit_variance / units
    distinct, position = np.unique(np.minimum(freedom, 100).round(), return_inverse=True)
    quantiles = special.chdtri(distinct, (np.arange(20)[:, None] + 0.5) / 20) / distinct
    stated, area_variance = true * quantiles[:, position], fit.area_variance
    weight = area_variance / (area_variance + stated)
    error = weight**2 * true + (1 - weight) ** 2 * area_variance
    coverage = np.mean(2 * special.ndtr(1.96 * np.sqrt(weight * stated / error)) - 1)
    coverage -= _loss_to_skew(fit.response, unit_variance, scale)
    if coverage >= _LEAST_COVERAGE:
        return ""
    return (
        f"The standard errors rest on few units or clusters ({typical:.0f} in a "
        "typical area), and the model takes them as exact. Some are far too small by chance, so "
        f"95% intervals will cover about {coverage:.0%}, or less."
    )


def _loss_to_skew(response: Array, unit_variance: float, scale: str) -> float:
    """Values that cannot be negative, and spread widely about their mean, must be skewed."""
    if scale == "log":
        return min(_LOSS_TO_SKEW * unit_variance, _MOST_LOSS_ON_LOGS)
    if scale != "identity":  # shares, whose units are 0 or 1
        return _MOST_LOSS
    if response.min() < 0:
        return 0.0
    return min(_LOSS_TO_SKEW * unit_variance / response.mean() ** 2, _MOST_LOSS)
