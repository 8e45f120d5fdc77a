"""Calibration designs for several outcomes or categories."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from sae_pymc._types import Array
from sae_pymc.models.fay_herriot.factory import fay_herriot
from sae_pymc.models.multinomial.factory import multinomial

_AREAS, _LABELS = 10, ["a", "b", "c"]
_OF_ERRORS = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])


def _lkj(rng: np.random.Generator) -> Array:
    """By rejection, since the density is the determinant."""
    while True:
        lower = np.tril(rng.uniform(-1, 1, (3, 3)), -1)
        matrix = np.eye(3) + lower + lower.T
        if rng.random() < np.linalg.det(matrix):
            return matrix


def _correlated(rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    """One area lacks a row, and another a direct estimate."""
    variances, correlation, coefficients = rng.gamma(2, 0.5, 3), _lkj(rng), rng.normal(1, 2, 3)
    covariance = correlation * np.sqrt(np.outer(variances, variances))
    means = rng.multivariate_normal(coefficients[0] + [0, *coefficients[1:]], covariance, _AREAS)
    sd = rng.uniform(0.3, 1.2, means.shape)
    direct = means + sd * rng.multivariate_normal(np.zeros(3), _OF_ERRORS, _AREAS)
    direct[0, 0] = np.nan
    table = pd.MultiIndex.from_product([range(_AREAS), _LABELS], names=["area", "outcome"])
    table = table.to_frame(index=False).assign(y=direct.ravel(), se=sd.ravel())[:-1]
    names = [f"outcome_{label}_variance" for label in _LABELS]
    model = fay_herriot(
        "y ~ correlated(outcome, by=area)", table, area=["area", "outcome"], se="se",
        sampling_correlation={"outcome": pd.DataFrame(_OF_ERRORS, _LABELS, _LABELS)},
        prior={"coefficients": pm.Normal.dist(1, 2)} | {x: pm.Gamma.dist(2, 2) for x in names},
    )  # fmt: skip
    truth = dict(zip(names, variances, strict=True)) | {"coefficients": coefficients}
    truth["outcome_correlation"] = correlation[np.tril_indices(3, -1)]
    return model, truth | {"area_mean": means.ravel()[:-1]}


def _chain(rng: np.random.Generator, has_population: bool) -> tuple[pm.Model, dict[str, Any]]:
    """The last area has no sample. The sampled units are not among the population's."""
    cells = pd.DataFrame({"area": np.repeat(range(_AREAS), 1 + has_population)})
    cells["x"], cells["size"] = rng.normal(size=len(cells)), rng.integers(20, 45, len(cells))
    truth: dict[str, Any] = {}
    left, shares = np.ones(len(cells)), list[Array]()
    for label in _LABELS[:-1]:
        coefficients, variance = rng.normal(0, 0.7, 2), rng.gamma(2, 0.15)
        truth |= {f"{label}::coefficients": coefficients, f"{label}::area_variance": variance}
        effects = rng.normal(0, np.sqrt(variance), _AREAS)[cells["area"]]
        chance = special.expit(coefficients[0] + coefficients[1] * cells["x"].to_numpy() + effects)
        shares, left = [*shares, left * chance], left * (1 - chance)
    means = np.column_stack([*shares, left])
    sample = cells.drop(columns="size")
    sample[_LABELS] = rng.multinomial(20 * (cells["area"] < _AREAS - 1), means)
    population = {"population": cells, "size": "size"} if has_population else {}
    if has_population:
        units = rng.multinomial(cells["size"], means).reshape(_AREAS, 2, -1).sum(1)
        means = units / units.sum(1, keepdims=True)
    prior = {"coefficients": pm.Normal.dist(0, 0.7), "area_variance": pm.Gamma.dist(2, 1 / 0.15)}
    model = multinomial("~ x", sample, area="area", counts=_LABELS, prior=prior, **population)
    return model, truth | {"area_mean": means}


DESIGNS = {
    "fay_herriot, correlated outcomes and errors": _correlated,
    "multinomial": partial(_chain, has_population=False),
    "multinomial, poststratified": partial(_chain, has_population=True),
}
