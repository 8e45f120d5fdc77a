"""Calibration designs for `robust_fay_herriot`: each kind of effect, and both of its chains."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from sae_pymc._types import Array
from sae_pymc.models.robust_fay_herriot.factory import robust_fay_herriot
from sae_pymc.studies.calibration.fay_herriot import observed_benchmark

_AREAS = 12


def long_tailed_effects(
    kind: str, count: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Any], dict[str, Any]]:
    """Area effects, the parameters behind them, and the prior that those were drawn from."""
    if kind == "student_t":
        scale, freedom = rng.lognormal(0, 0.5), rng.gamma(6, 1)
        truth = {"area_scale": scale, "degrees_of_freedom": freedom}
        prior = {"area_scale": pm.LogNormal.dist(0, 0.5), "degrees_of_freedom": pm.Gamma.dist(6, 1)}
        return scale * rng.standard_t(freedom, count), truth, prior
    narrow, share = rng.lognormal(0, 1) * (kind == "mixture"), rng.beta(2, 4)
    wide_prior = stats.lognorm(1, scale=np.exp(2))
    wide = wide_prior.isf(rng.random() * wide_prior.sf(narrow))
    truth = {"outlier_variance": wide, "outlier_share": share}
    prior = {"outlier_variance": pm.LogNormal.dist(2, 1), "outlier_share": pm.Beta.dist(2, 4)}
    if kind == "mixture":
        truth["area_variance"], prior["area_variance"] = narrow, pm.LogNormal.dist(0, 1)
    return rng.normal(0, np.sqrt(np.where(rng.random(count) < share, wide, narrow))), truth, prior


def _design(
    kind: str, se: float | None, rng: np.random.Generator
) -> tuple[pm.Model, dict[str, Any]]:
    coefficients, (effects, truth, prior) = (
        rng.normal(1, 2, 2),
        long_tailed_effects(kind, _AREAS, rng),
    )
    table = pd.DataFrame({"area": range(_AREAS), "x": rng.normal(size=_AREAS)})
    table["variance"], table["size"] = np.geomspace(0.2, 5, _AREAS), rng.integers(10, 100, _AREAS)
    table["region"] = table["area"] % 3
    means = coefficients[0] + coefficients[1] * table["x"].to_numpy() + effects
    table["y"] = rng.normal(means, np.sqrt(table["variance"]))
    table.loc[_AREAS - 1, "y"] = np.nan
    model = robust_fay_herriot(
        "y ~ x", table, area="area", variance="variance", size="size", effects=kind,
        benchmark=None if se is None else observed_benchmark(table, means, se, rng),
        prior=prior | {"coefficients": pm.Normal.dist(1, 2)},
    )  # fmt: skip
    return model, truth | {"coefficients": coefficients, "area_mean": means}


DESIGNS = {
    "robust_fay_herriot, mixture": partial(_design, "mixture", None),
    "robust_fay_herriot, mixture, exact benchmark": partial(_design, "mixture", 0.0),
    "robust_fay_herriot, t": partial(_design, "student_t", None),
    "robust_fay_herriot, spike and slab, uncertain benchmark": partial(_design, "spike_slab", 0.3),
}
