"""Leave-one-out cross-validation and WAIC."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from sae_pymc import _compat
from sae_pymc._types import Array, Samples
from sae_pymc.errors import InputError, listing, warn
from sae_pymc.numerics.samplers.psis import good_pareto_k, smoothed_weights, weights_for_averages
from sae_pymc.results.checks.convergence import convergence
from sae_pymc.results.inference_data import MOST_POINTWISE
from sae_pymc.results.pointwise import Points, comparable, points
from sae_pymc.results.record import Record

_LEAST_DRAWS = 100
_MOST_WAIC_VARIANCE = 0.4  # Vehtari, Gelman and Gabry (2017)


def _blocks(samples: Samples, left_out: Points) -> Iterator[tuple[slice, Array]]:
    """The log likelihood as (points, draws), a few points at a time."""
    likelihood, count = left_out.likelihood, len(samples["area_mean"])
    if count < _LEAST_DRAWS:
        raise InputError(f"Cross-validation needs {_LEAST_DRAWS} draws or more, not {count}.")
    if left_out.pooled:
        yield slice(None), left_out.pooled_log_density(samples).T
        return
    samples = likelihood.prepared(samples)
    for at in likelihood.row_blocks(count):
        yield at, np.ascontiguousarray(likelihood.log_density(samples, at).T)


def _efficiency(record: Record) -> float:
    """The effective sample size per draw, which sets how much of a tail is smoothed."""
    if record.independent:
        return 1.0
    ess = convergence(record, most=2)["ess_bulk"].mean()
    return float(np.fmin(ess / len(record.samples["area_mean"]), 1))


def _log_mean(values: Array) -> Array:
    return special.logsumexp(values, axis=1) - np.log(values.shape[1])


def loo(record: Record, leave_out: str | None = None, about: str = "") -> Any:
    """PSIS leave-one-out cross-validation. ``about`` goes before a warning."""
    record = record.modelled
    left_out = points(record, leave_out)
    labels = left_out.labels
    efficiency, parts = _efficiency(record), []
    for _, values in _blocks(record.samples, left_out):
        weights, pareto_k = smoothed_weights(-values, efficiency)
        parts.append([special.logsumexp(weights + values, axis=1), _log_mean(values), pareto_k])
    elpd, fitted, pareto_k = np.concatenate(parts, axis=1)
    good = good_pareto_k(len(record.samples["area_mean"]))
    if (bad := ~(pareto_k <= good)).any():
        message = (
            f"{about}Pareto k is above {good:.2f} for {_named(left_out, bad)}, so the "
            "leave-one-out score is unreliable there. Those observations sway the fit."
        )
        warn(message, depth=2)
    pareto = xr.DataArray(pareto_k, [labels])
    return _result("loo", record, labels, elpd, fitted - elpd, bad, good_k=good, pareto_k=pareto)


def waic(record: Record, leave_out: str | None = None, about: str = "") -> Any:
    """Watanabe's criterion, as an expected log predictive density."""
    record = record.modelled
    left_out = points(record, leave_out)
    labels = left_out.labels
    parts = [[_log_mean(v), v.var(axis=1, ddof=1)] for _, v in _blocks(record.samples, left_out)]
    fitted, penalty = np.concatenate(parts, axis=1)
    if (bad := penalty > _MOST_WAIC_VARIANCE).any():
        message = (
            f"{about}The variance of the log likelihood is above {_MOST_WAIC_VARIANCE} for "
            f"{_named(left_out, bad)}, so WAIC is unreliable there. Prefer LOO."
        )
        warn(message, depth=2)
    return _result("waic", record, labels, fitted - penalty, penalty, bad, good_k=None)


def _named(left_out: Points, chosen: Array) -> str:
    plural = "s" if chosen.sum() > 1 and left_out.group is None else ""
    return f"{left_out.noun}{plural} {listing(left_out.labels[chosen])}"


def _result(
    kind: str, record: Record, labels: pd.Index, elpd: Array, p: Array, bad: Array, **more: Any
) -> Any:
    make = _compat.elpd_data
    if _compat.has_older_arviz():
        from sae_pymc.results.checks import older_arviz

        make = older_arviz.result
    return make(
        kind,
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p=float(p.sum()),
        n_samples=len(record.samples["area_mean"]),
        n_data_points=len(elpd),
        scale="log",
        warning=bool(bad.any()),
        elpd_i=xr.DataArray(elpd, [labels]),
        **more,
    )


def loo_residuals(record: Record) -> Array:
    """Each observation as a normal score under the model fitted without it."""
    likelihood, parts = comparable(record), []
    count = len(record.samples["area_mean"])
    if count * len(likelihood.area) > MOST_POINTWISE:
        # So many observations pin the parameters down, and a few draws give the same scores.
        every = max(1, min(count // _LEAST_DRAWS, count * len(likelihood.area) // MOST_POINTWISE))
        record = replace(record, posterior=record.posterior.isel(draw=slice(None, None, every)))
    samples = likelihood.prepared(record.samples)
    for at, values in _blocks(samples, points(record, None)):
        scores = np.moveaxis(likelihood.standardized(samples, at), 0, -1)
        weights = weights_for_averages(-values).reshape(len(values), *[1] * (scores.ndim - 2), -1)
        # Working in the nearer tail keeps the digits of a far outlier.
        side = np.where(scores.mean(-1) > 0, -1, 1)
        tail = special.logsumexp(weights + special.log_ndtr(side[..., None] * scores), axis=-1)
        parts.append(side * special.ndtri_exp(np.minimum(tail, -1e-16)))
    return np.concatenate(parts)
