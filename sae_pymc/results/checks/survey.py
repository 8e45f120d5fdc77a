"""Does a fit contradict its own survey? These checks run on every fit, and give its warnings.

``docs/real-populations.md`` has their rates of alarm.
"""

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import rounded
from sae_pymc.results.record import Record

_DRAWS = 200
_FEWEST_AREAS = 5
_FEW_UNITS = 10
# A gap must be beyond chance, and also this share of the mean or of a typical posterior sd.
_LEAST_SCORE = 3.3
_LEAST_SHARE_OF_MEAN = 0.03
_LEAST_SHARE_OF_SD = 0.5
# The gap's variance is a difference of two noisy numbers, so it is kept from falling to nothing.
_LEAST_SHARE_OF_VARIANCE = 0.5
_LAST_RESORT = "fit.benchmarked('sample') closes the gap in the estimates, but not in the model."


def some_draws(record: Record) -> Array:
    """A few hundred draws of the area means, which is enough for a check."""
    return thinned(record.samples["area_mean"])


def thinned(draws: Array) -> Array:
    return draws[:: max(1, len(draws) // _DRAWS)]


def survey_warnings(record: Record, direct: Array, se: Array, per_unit: bool) -> list[str]:
    """Set the fit beside design-based estimates and their errors, shaped as the area means."""
    draws = some_draws(record)
    if record.areas.categories is None:
        return _overall_gap(record, draws, direct, se, "", per_unit)
    for at, name in enumerate(record.areas.categories):
        if found := _overall_gap(
            record, draws[..., at], direct[:, at], se[:, at], f" of '{name}'", per_unit
        ):
            return found
    return []


def _overall_gap(
    record: Record, draws: Array, direct: Array, se: Array, subject: str, per_unit: bool
) -> list[str]:
    """Compare the mean of the model's estimates with that of the direct ones.

    Both come from one sample, so under the model the variance of their difference is that of
    the direct mean less the posterior variance.
    """
    areas, variance = record.areas, se**2
    known = np.isfinite(direct + variance)
    if known.sum() < _FEWEST_AREAS:
        return []
    # One unit has no error of its own, and leaving it out would choose areas by their sample.
    used = np.isfinite(direct) if per_unit else known
    drawn = areas.independent_n
    if (drawn[used] > 0).all():
        # The error of a few units is too small whenever they happen to be alike.
        pooled = np.average((drawn * variance)[known], weights=drawn[known])
        at_least = np.fmax(variance, pooled / np.maximum(drawn, 1))
        variance = np.where(known & (drawn >= _FEW_UNITS), variance, at_least)
    draws, direct, variance = draws[:, used], direct[used], variance[used]
    # Quantiles, since an area's posterior may have no variance.
    few = draws[:, :: max(1, used.sum() // 100)]
    typical_sd = np.median(np.subtract(*np.quantile(few, [0.84, 0.16], axis=0))) / 2

    weightings = {"": np.ones(len(areas)), ", weighted by sample size": areas.n}
    if areas.size is not None:
        weightings[", weighted by population"] = areas.size
    worst, message = _LEAST_SCORE, []
    for words, weights in weightings.items():
        if not weights[used].sum() > 0:
            continue
        weights = weights[used] / weights[used].sum()
        modelled, surveyed, noise = draws @ weights, weights @ direct, weights**2 @ variance
        gap = modelled.mean() - surveyed
        gap_variance = max(noise - modelled.var(), _LEAST_SHARE_OF_VARIANCE * noise)
        score = abs(gap) / np.sqrt(gap_variance + modelled.var() / len(draws) + 1e-300)
        of_mean = direct.min() >= 0 and abs(gap) > _LEAST_SHARE_OF_MEAN * surveyed
        if score > worst and noise > 0 and (of_mean or abs(gap) > _LEAST_SHARE_OF_SD * typical_sd):
            worst = score
            message = [
                f"The model runs {'above' if gap > 0 else 'below'} its own survey. Over the "
                f"sampled areas{words}, its estimates{subject} average {rounded(modelled.mean())} "
                f"and the survey's {rounded(surveyed)}, with a standard error of "
                f"{rounded(np.sqrt(noise), 2)}. {_advice(record, per_unit)}"
            ]
    return message


def _advice(record: Record, per_unit: bool) -> str:
    if not record.description.formula:
        return (
            f"Small areas may differ from large ones. Try a model with covariates. {_LAST_RESORT}"
        )
    if per_unit:
        return (
            "Skewed data can do that under a transform or unequal variances, and so can a "
            "population coded otherwise than the sample, or small areas that differ from large "
            f"ones. Try the plain model, or log(size()) as a covariate. {_LAST_RESORT}"
        )
    return (
        "Skewed data do that when each area has its own standard error, or under a transform. Try "
        f"sae.smooth_variances on the model's scale, or no transform. {_LAST_RESORT}"
    )
