"""Calibration designs for the terms, in every model that takes them.

The effects are simulated from dense covariances, written here apart from the models' precisions.
A spline's is that of the model's own basis, which the tests hold to its definition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, special

from sae_pymc._types import Array
from sae_pymc.models.counts.factory import binomial, poisson
from sae_pymc.models.fay_herriot.factory import fay_herriot
from sae_pymc.models.mixed_model.factory import mixed_model
from sae_pymc.models.poverty_map.factory import poverty_map
from sae_pymc.models.robust_fay_herriot.factory import robust_fay_herriot
from sae_pymc.numerics.latent.splines import SplineBasis
from sae_pymc.studies.calibration.fay_herriot import observed_benchmark
from sae_pymc.studies.calibration.robust_fay_herriot import long_tailed_effects

# Five areas in a row, a pair and an island, in five years with a gap.
_NEIGHBOURS = {0: [1], 1: [0, 2], 2: [1, 3], 3: [2, 4], 4: [3], 5: [6], 6: [5], 7: []}
_LINKS = np.array([[float(j in own) for j in _NEIGHBOURS] for own in _NEIGHBOURS.values()])
_YEARS = np.array([0, 1, 2, 4, 5])
_AREA, _YEAR = np.repeat(list(_NEIGHBOURS), len(_YEARS)), np.tile(_YEARS, len(_NEIGHBOURS))
_SAMPLED = (_AREA != 3) & ~((_AREA == 0) & (_YEAR == 5))
_SAME_AREA, _LAG = _AREA[:, None] == _AREA, np.abs(_YEAR[:, None] - _YEAR)
_SAMPLING_CORRELATION = [0.5, 0.2]
_NAMES = {
    "(1 | area)": ["area_variance"],
    "(1 | area:year)": ["domain_variance"],
    "bym2(area)": ["spatial_variance", "spatial_share"],
    "sar(area)": ["spatial_variance", "spatial_autocorrelation"],
    "rw1(year)": ["trend_variance"],
    "rw2(year)": ["trend_variance"],
    "ar1(year)": ["trend_variance", "trend_autocorrelation"],
    "ar1(year, by=area)": ["local_trend_variance", "local_trend_autocorrelation"],
    "rw1(year, by=area)": ["local_trend_variance"],
    "rw2(year, by=area)": ["local_trend_variance", "local_trend_slope_variance"],
    "bym2(area, by=year)": ["spatial_variance", "spatial_share"],
    "bym2(state:district)": ["spatial_variance", "spatial_share"],
    "s(x)": ["x_curve_variance"],
    "by_size(area:year)": ["by_size_variance"],
}
_HORSESHOE, _COVARIATES = "horseshoe(z0 + ... + z7)", 8


def _intrinsic(count: int, order: int) -> Array:
    """The scaled covariance of a walk, which for order 1 is also that of areas in a row."""
    root = np.linalg.pinv(np.diff(np.eye(count), order, axis=0))
    return root @ root.T / np.exp(np.log(np.sum(root**2, axis=1)).mean())


def _covariance(term: str, x: Array, size: Array, variance: float, other: float = 0.0) -> Array:
    """Between the domains, with their ``x`` and ``size``. ``other`` is a second parameter."""
    identity, areas = np.eye(len(_LINKS)), np.ix_(_AREA, _AREA)
    copies = _SAME_AREA if "by=area" in term else _LAG == 0 if "by=year" in term else 1
    if term.startswith("bym2"):
        smooth = linalg.block_diag(_intrinsic(5, 1), _intrinsic(2, 1), 1)
        among = (other * smooth + (1 - other) * identity)[areas]
    elif term == "sar(area)":
        root = np.linalg.inv(identity - other * _LINKS / np.maximum(_LINKS.sum(1), 1)[:, None])
        among = (root @ root.T)[areas]
    elif term.startswith("rw"):
        steps = np.arange(_YEARS[-1] + 1)
        time = (_YEAR - steps.mean()) / steps.std()
        among = _intrinsic(len(steps), int(term[2]))[np.ix_(_YEAR, _YEAR)]
        among += other / variance * np.outer(time, time)
    elif term.startswith("ar1"):
        among = other**_LAG
    elif term.startswith("by_size"):
        among = np.diag(1 / size / np.mean(1 / size))
    elif term == "s(x)":
        columns = SplineBasis.of(np.unique(x[_SAMPLED]), 10)(x)
        among = columns @ columns.T
    else:
        among = _SAME_AREA if term == "(1 | area)" else _SAME_AREA & (_LAG == 0)
    return variance * among * copies


def _domains(
    rng: np.random.Generator, terms: tuple[str, ...], scale: float = 1.0
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The domains with their ``mean``; the true parameters; the factory's common arguments."""
    table = pd.DataFrame({"area": _AREA, "year": _YEAR, "x": rng.normal(size=len(_AREA))})
    table["size"], table["region"] = rng.integers(4, 12, len(_AREA)), _YEAR % 2
    table["state"], table["district"] = np.divmod(_AREA, 4)
    truth: dict[str, Any] = {"coefficients": scale * rng.normal(1, 2, 3)}
    prior = {"coefficients": pm.Normal.dist(scale, 2 * scale)}
    covariance, x = np.zeros(_LAG.shape), table["x"].to_numpy()
    for term in (term for term in terms if term != _HORSESHOE):
        # A curve's broadest bend is many times its sd, which a rate could not follow.
        size = scale ** (4 if term == "s(x)" else 2)
        for name in _NAMES[term]:
            if name.endswith("variance"):
                truth[name] = size * rng.gamma(2, 0.5)
                prior[name] = pm.Gamma.dist(2, 2 / size)
            else:  # these keep their default priors
                truth[name] = rng.uniform(0 if name.endswith("share") else -1, 1)
        values = (truth[name] for name in _NAMES[term])
        covariance += _covariance(term, x, table["size"].to_numpy(), *values)
    regression = np.column_stack([np.ones(len(table)), x, _YEAR]) @ truth["coefficients"]
    if _HORSESHOE in terms:
        regression += _horseshoe(rng, table, truth, prior, scale)
    table["mean"] = rng.multivariate_normal(regression, covariance, method="eigh")
    formula = f"y ~ x + year + {' + '.join(terms)}"
    neighbours: Any = _NEIGHBOURS if "bym2" in formula or "sar" in formula else None
    if "state:district" in formula:
        neighbours = {divmod(a, 4): [divmod(b, 4) for b in own] for a, own in neighbours.items()}
    arguments = {
        "formula": formula, "area": ["area", "year"], "neighbours": neighbours, "prior": prior
    }  # fmt: skip
    return table, truth, arguments


def _horseshoe(
    rng: np.random.Generator,
    table: pd.DataFrame,
    truth: dict[str, Any],
    prior: dict[str, Any],
    scale: float,
) -> Array:
    """The term's value in each domain. Its covariates, which are alike in pairs, join the table."""
    values = rng.normal(size=(len(table), _COVARIATES // 2)).repeat(2, axis=1)
    values += 0.3 * rng.normal(size=values.shape)
    table[[f"z{index}" for index in range(_COVARIATES)]] = values
    slab, overall = 3 * scale**2 / rng.gamma(3), 0.2 * scale * abs(rng.standard_cauchy())
    local = np.abs(rng.standard_cauchy(_COVARIATES))
    effects = rng.normal(0, (1 / slab + (overall * local) ** -2) ** -0.5)
    prior["horseshoe_slab_variance"] = pm.InverseGamma.dist(3, 3 * scale**2)
    prior["horseshoe_global_scale"] = pm.HalfCauchy.dist(0.2 * scale)
    truth["horseshoe_slab_variance"], truth["horseshoe_global_scale"] = slab, overall
    truth["horseshoe_local_scale"], truth["horseshoe_effect"] = local, effects
    return (values - values[_SAMPLED].mean(0)) / values[_SAMPLED].std(0) @ effects


def _units(
    rng: np.random.Generator, table: pd.DataFrame, truth: dict[str, Any], prior: dict[str, Any]
) -> tuple[pd.DataFrame, pd.Series]:
    """Every unit of the domains, and their means. The errors' variance joins truth and prior."""
    truth["unit_variance"], prior["unit_variance"] = 3 / rng.gamma(3), pm.InverseGamma.dist(3, 3)
    units = table.loc[table.index.repeat(table["size"])]
    units = units.assign(y=rng.normal(units["mean"], np.sqrt(truth["unit_variance"])))
    return units, units.groupby(level=0)["y"].mean()


def _two_of_each(units: pd.DataFrame) -> pd.DataFrame:
    return units[_SAMPLED[units.index] & (units.groupby(level=0).cumcount() < 2).to_numpy()]


def _area_level(
    rng: np.random.Generator,
    terms: tuple[str, ...],
    se: float | None = None,
    rotates: bool = False,
    effects: str | None = None,
) -> tuple[pm.Model, dict[str, Any]]:
    table, truth, arguments = _domains(rng, terms)
    lags, factory = _SAMPLING_CORRELATION if rotates else [], partial(fay_herriot)
    if effects is not None:
        own, of_effects, prior = long_tailed_effects(effects, len(table), rng)
        table["mean"], truth = table["mean"] + own, truth | of_effects
        arguments["prior"] |= prior
        factory = partial(robust_fay_herriot, effects=effects)
    sd = rng.uniform(0.4, 1.5, len(table))
    errors = _SAME_AREA * np.pad([1.0, *lags], (0, _YEARS[-1]))[_LAG] * np.outer(sd, sd)
    direct = np.where(_SAMPLED, rng.multivariate_normal(table["mean"], errors), np.nan)
    model = factory(
        data=table.assign(y=direct, se=sd), se="se", size="size", **arguments,
        sampling_correlation={"year": lags} if rotates else None,
        benchmark=None if se is None else observed_benchmark(table, table["mean"], se, rng),
    )  # fmt: skip
    return model, truth | {"area_mean": table["mean"].to_numpy()}


def _unit_level(
    rng: np.random.Generator, terms: tuple[str, ...], se: float | None = None
) -> tuple[pm.Model, dict[str, Any]]:
    table, truth, arguments = _domains(rng, terms)
    units, means = _units(rng, table, truth, arguments["prior"])
    model = mixed_model(
        data=_two_of_each(units), population=units.drop(columns="y"), **arguments,
        benchmark=None if se is None else observed_benchmark(table, means, se, rng),
    )  # fmt: skip
    return model, truth | {"area_mean": means.to_numpy()}


def _poverty_map(
    rng: np.random.Generator, terms: tuple[str, ...]
) -> tuple[pm.Model, dict[str, Any]]:
    """The survey's households are not among the census's, as the model takes them to be."""
    table, truth, arguments = _domains(rng, terms)
    census, means = _units(rng, table, truth, arguments["prior"])
    for named in (truth, arguments["prior"]):
        if "domain_variance" in named:  # the poverty map calls any domain an area
            named["area_variance"] = named.pop("domain_variance")
    survey = _two_of_each(census)
    survey = survey.assign(y=rng.normal(survey["mean"], np.sqrt(truth["unit_variance"])))
    model = poverty_map(
        data=survey, population=census, indicators=["mean"], transform=None, **arguments
    )
    return model, truth | {"area_mean": means.to_numpy()}


def _counts(
    rng: np.random.Generator, terms: tuple[str, ...], shares: bool, withheld: tuple[int, int]
) -> tuple[pm.Model, dict[str, Any]]:
    table, truth, arguments = _domains(rng, terms, scale=0.2)
    n, mean = _SAMPLED * table["size"], (special.expit if shares else np.exp)(table["mean"])
    table = table.assign(n=n, y=rng.binomial(n, mean) if shares else rng.poisson(n * mean))
    table["y"] = table["y"].mask(table["y"].between(*withheld))
    factory = partial(binomial, trials="n") if shares else partial(poisson, exposure="n")
    return factory(data=table, withheld=withheld, **arguments), truth | {"area_mean": mean}


_CURVES_AND_COPIES = {
    "s + bym2 by year + rw2 by area": ("s(x)", "bym2(area, by=year)", "rw2(year, by=area)"),
    "s + bym2 of two columns + rw1 by area": (
        "s(x)", "bym2(state:district)", "rw1(year, by=area)", "(1 | area:year)"
    ),
}  # fmt: skip
_MODELS: dict[str, Callable[..., tuple[pm.Model, dict[str, Any]]]] = {
    "fay_herriot": _area_level,
    "mixed_model": _unit_level,
    "poverty_map": _poverty_map,
    "binomial, withheld": partial(_counts, shares=True, withheld=(1, 3)),
    "poisson, withheld": partial(_counts, shares=False, withheld=(1, 5)),
}
DESIGNS = {
    "fay_herriot, bym2 + rw1 + ar1 by area, exact benchmark": partial(
        _area_level, terms=("bym2(area)", "rw1(year)", "ar1(year, by=area)"), se=0.0
    ),
    "fay_herriot, sar + rw2, correlated errors": partial(
        _area_level, terms=("sar(area)", "rw2(year)", "(1 | area:year)"), rotates=True
    ),
    "robust_fay_herriot, mixture + bym2 + ar1 by area, correlated errors": partial(
        _area_level, terms=("bym2(area)", "ar1(year, by=area)"), rotates=True, effects="mixture"
    ),
    "robust_fay_herriot, t + rw1, exact benchmark": partial(
        _area_level, terms=("rw1(year)",), se=0.0, effects="student_t"
    ),
    "mixed_model, (1 | area) + ar1, uncertain benchmark": partial(
        _unit_level, terms=("(1 | area)", "ar1(year)"), se=0.2
    ),
    "fay_herriot, by_size": partial(_area_level, terms=("by_size(area:year)", "(1 | area:year)")),
    **{
        f"{model}, {name}": partial(design, terms=terms)
        for model, design in _MODELS.items()
        for name, terms in _CURVES_AND_COPIES.items()
    },
    **{
        f"{model}, horseshoe": partial(_MODELS[model], terms=(_HORSESHOE, "(1 | area:year)"))
        for model in ("fay_herriot", "poverty_map", "binomial, withheld")  # one for each chain
    },
}
