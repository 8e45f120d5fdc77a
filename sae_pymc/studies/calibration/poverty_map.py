"""Calibration designs for `poverty_map`, with transforms that are not fitted to the data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from sae_pymc.models.poverty_map.factory import poverty_map
from sae_pymc.models.poverty_map.indicators import read_indicators

_SAMPLED = np.array([2, 4, 4, 6, 8, 8, 12, 20, 0])
_SIZES = np.array([8, 8, 30, 12, 60, 20, 24, 40, 25])
_CLUSTERS = 4
_LINE = 6.0


def _design(
    rng: np.random.Generator, transform: str | None, indicators: list[str], clusters: bool = False
) -> tuple[pm.Model, dict[str, Any]]:
    """The survey's households are not among the census's, as the model takes them to be."""
    mean, sd = ([2.0, 0.3], 0.2) if transform else ([6.0, 0.3], 0.2)
    prior = {
        "coefficients": pm.Normal.dist(mean, sd),
        "unit_variance": pm.InverseGamma.dist(6, 1),
        "intraclass_correlation": pm.Beta.dist(3, 12),
    }
    coefficients, unit, share = rng.normal(mean, sd), 1 / rng.gamma(6), rng.beta(3, 12)
    truth: dict[str, Any] = {
        "coefficients": coefficients,
        "unit_variance": unit,
        "area_variance": unit * share / (1 - share),
    }
    variance = np.full(len(_SIZES), unit)
    if transform:
        truth["variance_cv"] = abs(rng.normal(0, 0.5))
        shape = 2 + truth["variance_cv"] ** -2
        truth["household_variance"] = variance = (
            (shape - 1) * unit / rng.gamma(shape, size=len(_SIZES))
        )
    effect = rng.normal(0, np.sqrt(truth["area_variance"]), (len(_SIZES), 1)).repeat(_CLUSTERS, 1)
    if clusters:
        prior["cluster_correlation"] = pm.Beta.dist(3, 6)
        truth["cluster_correlation"] = share = rng.beta(3, 6)
        effect += rng.normal(0, np.sqrt(share / (1 - share) * variance)[:, None], effect.shape)

    def households(counts: Any, groups: int) -> pd.DataFrame:
        area = np.repeat(np.arange(len(counts)), counts)
        cluster, x = np.arange(len(area)) % groups, rng.normal(size=len(area))
        fitted = coefficients[0] + coefficients[1] * x + effect[area, cluster]
        y = rng.normal(fitted, np.sqrt(variance[area]))
        columns = {"area": area, "cluster": cluster, "x": x, "y": np.exp(y) if transform else y}
        return pd.DataFrame(columns).assign(size=rng.integers(1, 6, len(area)))

    survey, census = households(_SAMPLED, _CLUSTERS - 1), households(_SIZES, _CLUSTERS)
    chosen = read_indicators(indicators)
    truth["area_mean"] = [
        chosen.of(rows["y"].to_numpy(), rows["size"].to_numpy(), _LINE)
        for _, rows in census.groupby("area")
    ]
    model = poverty_map(
        "y ~ x + (1 | cluster)" if clusters else "y ~ x", survey, area="area", population=census,
        line=_LINE, indicators=indicators, transform=transform, members="size", prior=prior,
    )  # fmt: skip
    return model, truth


def _two_parts(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """About half of the households have nothing. The survey's are in clusters of four."""
    coefficients, of_ties = rng.normal([6.0, 0.3], 0.2), rng.normal([0, 1], 0.2)
    unit, variances = 1 / rng.gamma(6), rng.gamma(2, 0.1, 4)
    of_area = rng.normal(0, np.sqrt(variances[:2, None]), (2, len(_SIZES)))

    def households(counts: Any, per_cluster: int) -> pd.DataFrame:
        area = np.repeat(np.arange(len(counts)), counts)
        cluster, x = np.arange(len(area)) // per_cluster, rng.normal(size=len(area))
        of_cluster = rng.normal(0, np.sqrt(variances[2:, None]), (2, len(area)))
        amount, log_odds = of_area[:, area] + of_cluster[:, cluster]
        y = rng.normal(coefficients[0] + coefficients[1] * x + amount, np.sqrt(unit))
        y[rng.logistic(size=len(y)) < of_ties[0] + of_ties[1] * x + log_odds] = 0
        return pd.DataFrame({"area": area, "cluster": cluster, "x": x, "y": y})

    names = [f"{part}{term}_variance" for term in ("area", "cluster") for part in ("", "tie::")]
    prior = {
        "coefficients": pm.Normal.dist([6.0, 0.3], 0.2),
        "tie::coefficients": pm.Normal.dist([0, 1], 0.2),
        "unit_variance": pm.InverseGamma.dist(6, 1),
    }
    census = households(_SIZES, 1)
    model = poverty_map(
        "y ~ x", households(4 * (_SAMPLED // 2), 4), area="area", population=census[["area", "x"]],
        indicators=["mean"], transform=None, clusters="cluster",
        prior=prior | dict.fromkeys(names, pm.Gamma.dist(2, 10)),
    )  # fmt: skip
    truth = {"coefficients": coefficients, "tie::coefficients": of_ties, "unit_variance": unit}
    truth["area_mean"] = census.groupby("area")["y"].mean().to_numpy()
    return model, truth | dict(zip(names, variances, strict=True))


DESIGNS = {
    "poverty_map, two parts": _two_parts,
    "poverty_map": partial(_design, transform="log", indicators=["mean", "headcount", "gini"]),
    "poverty_map, clusters": partial(
        _design, transform="log", indicators=["gap", "median", "quintile_share"], clusters=True
    ),
    "poverty_map, no transform": partial(_design, transform=None, indicators=["mean", "gap"]),
}
