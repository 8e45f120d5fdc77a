"""Calibration designs for `mixed_model`, over its structures and both of its routes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.models.mixed_model.factory import mixed_model
from sae_pymc.studies.calibration.fay_herriot import observed_benchmark

_TERMS = {
    "area": RandomTerm(("area",)),
    "group": RandomTerm(("group",)),
    "area_group": RandomTerm(("area", "group")),
    "area_x_slope": RandomTerm(("area",), "x"),
}
_SIZES = np.array([8, 12, 30, 12, 16, 20, 10])
_SAMPLED = np.array([1, 3, 8, 4, 6, 5, 0])


def _design(
    rng: np.random.Generator, terms: tuple[str, ...], se: float | None = None, known: bool = False
) -> tuple[pm.Model, dict[str, Any]]:
    """With ``known``, the ratio of the first term is given, which leaves a grid two dimensions."""
    area = np.repeat(np.arange(len(_SIZES)), _SIZES)
    units = pd.DataFrame(
        {
            "area": area,
            "group": rng.integers(4, size=len(area)),
            "x": rng.normal(1, 1, len(area)),
            "psi": rng.uniform(0.5, 2, len(area)),
        }
    )
    coefficients, unit = rng.normal(1, 2, 2), 3 / rng.gamma(3)
    truth: dict[str, Any] = {"coefficients": coefficients, "unit_variance": unit}
    prior = {"coefficients": pm.Normal.dist(1, 2), "unit_variance": pm.InverseGamma.dist(3, 3)}
    ratios = {f"{terms[0]}_variance": 0.8} if known else {}
    y = rng.normal(coefficients[0] + coefficients[1] * units["x"], np.sqrt(unit * units["psi"]))
    for name in terms:
        term, variance = _TERMS[name], f"{name}_variance"
        if variance in ratios:
            truth[variance] = unit * ratios[variance]
        else:
            truth[variance], prior[variance] = rng.gamma(2, 0.5), pm.Gamma.dist(2, 2)
        level = units.groupby(list(term.groups)).ngroup().to_numpy()
        effect = rng.normal(0, np.sqrt(truth[variance]), level.max() + 1)
        y += effect[level] * (units[term.slope].to_numpy() if term.slope else 1)
        if term.groups == ("area",):
            truth[f"{name}_effect"] = effect
    truth["area_mean"] = np.bincount(area, y) / _SIZES
    areas = pd.DataFrame({"size": _SIZES, "region": np.arange(len(_SIZES)) % 2})
    model = mixed_model(
        "y ~ x + " + " + ".join(str(_TERMS[name]) for name in terms),
        units.assign(y=y)[units.groupby("area").cumcount() < _SAMPLED[area]],
        area="area", population=units.assign(region=area % 2), relative_variance="psi",
        benchmark=None if se is None else observed_benchmark(areas, truth["area_mean"], se, rng),
        variance_ratios=ratios, prior=prior,
    )  # fmt: skip
    return model, truth


def _anonymous_clusters(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """The sample lies in clusters of two, and every other unit in a cluster of its own."""
    area = np.repeat(np.arange(len(_SIZES)), _SIZES)
    units = pd.DataFrame({"area": area, "x": rng.normal(1, 1, len(area))})
    place = units.groupby("area").cumcount().to_numpy()
    sampled = place < _SAMPLED[area]
    cluster = 100 * area + np.where(sampled, place // 2, place)
    coefficients, unit, variances = rng.normal(1, 2, 2), 3 / rng.gamma(3), rng.gamma(2, 0.5, 2)
    y = rng.normal(coefficients[0] + coefficients[1] * units["x"], np.sqrt(unit))
    for variance, level in zip(variances, (area, cluster), strict=True):
        y += rng.normal(0, np.sqrt(variance), level.max() + 1)[level]
    names = ["area_variance", "cluster_variance"]
    prior = {"coefficients": pm.Normal.dist(1, 2), "unit_variance": pm.InverseGamma.dist(3, 3)}
    prior |= dict.fromkeys(names, pm.Gamma.dist(2, 2))
    model = mixed_model(
        "y ~ x + (1 | area)", units.assign(y=y, cluster=cluster)[sampled], area="area",
        population=units, clusters="cluster", prior=prior,
    )  # fmt: skip
    truth = {"coefficients": coefficients, "area_mean": np.bincount(area, y) / _SIZES}
    return model, truth | {"unit_variance": unit} | dict(zip(names, variances, strict=True))


DESIGNS = {
    "mixed_model, clusters": _anonymous_clusters,
    "mixed_model, two-stage": partial(_design, terms=("area", "area_group")),
    "mixed_model, two-stage, a known ratio, exact benchmark": partial(
        _design, terms=("area", "area_group"), se=0.0, known=True
    ),
    "mixed_model, random slopes, uncertain benchmark": partial(
        _design, terms=("area", "area_x_slope"), se=0.2
    ),
    "mixed_model, cross-classified, exact benchmark": partial(
        _design, terms=("area", "group", "area_group"), se=0.0
    ),
}
