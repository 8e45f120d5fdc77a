"""From each route's estimates in each fold to the table of `validate`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array
from sae_pymc.choosing.folds import Folds, noise

_FALSE_ALARM = 0.05  # the chance that any of some equally good routes is called worse
_NEGLIGIBLE = 0.1  # of the best route's posterior variance, which is about 5% of its RMSE
_FEWEST_FOR_LEVEL = 5


class Predictions(NamedTuple):
    """A route's estimates and posterior variances, as (folds, areas)."""

    estimate: Array
    variance: Array


def _mean_and_error(values: Array) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def scores(folds: Folds, routes: Mapping[Any, Predictions]) -> pd.DataFrame:
    """A row for each route, the best first.

    Every area counts alike, and within it each fold by its share of the weight. A fold's estimate
    is the truth plus an error that the route has not seen, so that error adds the same to every
    route's squared distance, and drops out of their differences.
    """
    errors = {
        name: np.where(folds.share > 0, each.estimate - folds.direct, 0)
        for name, each in routes.items()
    }
    losses = {name: np.sum(folds.share * error**2, 0) for name, error in errors.items()}
    order = sorted(routes, key=lambda name: losses[name].mean())
    best = losses[order[0]]
    net = (best - noise(folds))[np.isfinite(folds.variance)]
    level, level_se = _mean_and_error(net) if len(net) >= _FEWEST_FOR_LEVEL else (np.nan, np.nan)
    least = _NEGLIGIBLE * np.median(routes[order[0]].variance[folds.share > 0])
    critical = -special.stdtrit(len(best) - 1, _FALSE_ALARM / 2 / max(len(order) - 1, 1))
    rows: list[list[Any]] = []
    for name in order:
        excess, excess_se = _mean_and_error(losses[name] - best)
        verdict = "worse" if excess > max(critical * excess_se, least) else "tie"
        rows.append([
            np.sqrt(level + excess) if level + excess > level_se else np.nan, excess, excess_se,
            *_mean_and_error(np.sum(folds.share * errors[name], 0)),
            verdict if rows else "best",
        ])  # fmt: skip
    columns = ["rmse", "excess", "excess_se", "bias", "bias_se", "verdict"]
    return pd.DataFrame(rows, pd.Index(order, name="route", tupleize_cols=False), columns)
