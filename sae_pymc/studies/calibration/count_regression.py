"""Calibration designs for `binomial` and `poisson`."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from sae_pymc.models.counts.factory import binomial, poisson

_AREAS = 8
_COVARIATE = np.linspace(-1, 1, _AREAS)
_EXPOSURE = np.array([3.0, 0.0, 0.5, 20.0, 8.0, 1.0, 60.0, 2.0])


def _poststratified(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """People in clusters, and small cells of area and sex. The last area has no sample."""
    coefficients = rng.normal([-1.5, 0], 1)
    area_sd, cluster_sd = np.abs(rng.standard_normal(2))
    effect = area_sd * rng.standard_normal(_AREAS)

    def outcomes(people: pd.DataFrame, cluster_effect: Any) -> Any:
        log_odds = coefficients[0] + coefficients[1] * people["female"] + effect[people["area"]]
        return rng.binomial(1, special.expit(log_odds + cluster_sd * cluster_effect))

    person = np.arange(10 * (_AREAS - 1))
    sample = pd.DataFrame({"area": person // 10, "cluster": person // 5, "female": person % 2})
    sample["y"] = outcomes(sample, rng.standard_normal(2 * _AREAS)[sample["cluster"]])
    person = np.arange(45 * _AREAS)
    census = pd.DataFrame({"area": person // 45, "female": (person % 3 == 0).astype(int)})
    shares = outcomes(census, rng.standard_normal(len(census))).reshape(_AREAS, -1).mean(axis=1)

    prior = {"coefficients": pm.Normal.dist([-1.5, 0], 1)}
    model = binomial(
        "y ~ female + (1 | cluster)", sample, area="area", population=census, prior=prior
    )
    truth = {"area_variance": area_sd**2, "cluster_variance": cluster_sd**2}
    return model, truth | {"coefficients": coefficients, "area_mean": shares}


def _finite(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """A row per area, whose share is that among its actual units."""
    coefficients, sd = rng.normal([-1.5, 0], 1), abs(rng.standard_normal())
    chance = special.expit(coefficients @ [np.ones(_AREAS), _COVARIATE] + rng.normal(0, sd, _AREAS))
    n, size = np.array([3, 0, 1, 20, 8, 1, 60, 2]), np.array([9, 30, 5, 25, 80, 12, 200, 40])
    table = pd.DataFrame({"area": range(_AREAS), "x": _COVARIATE, "n": n, "size": size})
    table["y"] = rng.binomial(n, chance)
    model = binomial(
        "y ~ x", table, area="area", trials="n", size="size", finite=True,
        prior={"coefficients": pm.Normal.dist([-1.5, 0], 1)},
    )  # fmt: skip
    shares = (table["y"].to_numpy() + rng.binomial(size - n, chance)) / size
    return model, {"coefficients": coefficients, "area_variance": sd**2, "area_mean": shares}


def _disease_map(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """Seven areas in a row and an island."""
    steps = np.diff(np.eye(_AREAS - 1), axis=0)
    paths = np.linalg.pinv(steps)
    paths /= np.exp(np.log(np.sum(paths**2, axis=1)).mean() / 2)
    structured = np.append(paths @ rng.standard_normal(len(steps)), rng.standard_normal())
    coefficients, sd, share = rng.normal(0, 0.5, 2), abs(rng.normal(0, 0.7)), rng.random()
    effect = sd * (np.sqrt(share) * structured + np.sqrt(1 - share) * rng.standard_normal(_AREAS))
    risk = np.exp(coefficients[0] + coefficients[1] * _COVARIATE + effect)

    table = pd.DataFrame({"area": range(_AREAS), "x": _COVARIATE, "expected": _EXPOSURE})
    table["y"] = rng.poisson(_EXPOSURE * risk)
    model = poisson(
        "y ~ x + bym2(area)", table, area="area", exposure="expected",
        neighbours={area: [area + 1] for area in range(_AREAS - 2)} | {_AREAS - 1: []},
        prior={
            "coefficients": pm.Normal.dist(0, 0.5),
            "spatial_variance": pm.Gamma.dist(0.5, 0.5 / 0.7**2),
        },
    )  # fmt: skip
    truth = {"spatial_variance": sd**2, "spatial_share": share}
    return model, truth | {"coefficients": coefficients, "area_mean": risk}


DESIGNS = {
    "binomial, poststratified": _poststratified,
    "binomial, finite": _finite,
    "poisson, bym2": _disease_map,
}
