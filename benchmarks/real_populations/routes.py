"""The ways from a sample to a table.

A route that is "whole" has all that the manual advises: the clusters, and `WHOLE` in its formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from held_out import POPULATIONS as UNSEEN

import sae_pymc as sae

WHOLE = ["log(size())", "(1 | region)", "by_size(area)"]
AMOUNTS = ("symmetric", "skewed", "zeros")
_SCALES = {"skewed": "log", "trait": "arcsine"}


@dataclass(frozen=True)
class Route:
    """``model(sample, population, clusters)`` calls a factory.

    It is tried on populations of these ``kinds``, or on those in ``only``, under these ``designs``.
    ``target`` is what its table estimates. ``benchmark`` says where the survey's own regional
    figures go, if anywhere: to the "factory", or to the fit "afterwards".
    """

    name: str
    model: Callable
    kinds: tuple[str, ...] = AMOUNTS
    designs: tuple[str, ...] = ("simple", "clustered", "informative")
    only: tuple[str, ...] = ()
    target: str = "mean"
    benchmark: str = ""

    def is_for(self, name, population, design):
        suits = name in self.only if self.only else population.kind in self.kinds
        return suits and design in self.designs


def _formula(response, covariates, whole):
    return f"{response} ~ {' + '.join([*covariates, *(WHOLE if whole else [])])}"


def regional_figures(sample, clusters):
    table = sae.direct(sample, "y", area="region", weights="weight", clusters=clusters)
    return sae.Benchmark(table, by="region")


def _direct(sample, population, clusters):
    strata = "region" if sample.attrs["design"] == "clustered" else None
    return sae.direct(
        sample, "y", area="area", weights="weight", strata=strata, clusters=clusters,
        population=population.areas,
    )  # fmt: skip


def _area_level(
    sample, population, clusters, whole=False, factory=sae.fay_herriot, smooth=True, **options
):
    table = _direct(sample, population, clusters)
    options = {"transform": _SCALES.get(population.kind)} | options
    if smooth:
        table = sae.smooth_variances(table, area="area", transform=options["transform"])
    errors = {"se": "smoothed_se"} if smooth else {"se": "direct_se", "zero_variance": "unsampled"}
    formula = _formula("direct", population.area_covariates, whole)
    return factory(formula, table, area="area", n="n", size="units", **errors, **options)


def _effective_counts(sample, population, clusters, whole=False):
    return sae.binomial(
        _formula("effective_successes", population.area_covariates, whole),
        _direct(sample, population, clusters), area="area", trials="effective_n", size="units",
        finite=whole,
    )  # fmt: skip


def _beta_binomial(sample, population, clusters):
    return sae.beta_binomial(
        _direct(sample, population, clusters), area="area", successes="effective_successes",
        trials="effective_n", size="units",
    )  # fmt: skip


def _unit_level(factory, sample, population, clusters, whole=False, weights="weight", **options):
    means = [f"mean({name})" for name in population.area_covariates] + ["(1 | area)"]
    formula = _formula("y", population.covariates + (means if whole else []), whole)
    return factory(
        formula, sample, area="area", population=population.census, weights=weights,
        clusters=clusters, **options,
    )  # fmt: skip


def _poverty_map(sample, population, clusters, indicators=("mean",), **options):
    line = population.line if "headcount" in indicators else None
    return _unit_level(
        sae.poverty_map, sample, population, clusters, indicators=indicators, line=line, **options
    )


def _without_clusters(model):
    return lambda sample, population, clusters: model(sample, population, None)


_own_errors = partial(_area_level, smooth=False)
_nested = partial(_unit_level, sae.nested_error)
_binomial = partial(_unit_level, sae.binomial)
_TRAIT, _ANY, _UNEVEN = ("trait",), (*AMOUNTS, "trait"), ("skewed", "zeros")
_CHILE = {"only": ("chile_income",), "designs": ("simple",)}
_INCOMES = {"only": ("chile_income", "us_earnings"), "designs": ("simple",)}
_CLUSTERED, _INFORMATIVE = {"designs": ("clustered",)}, {"designs": ("informative",)}
_BENCHMARKED = ("chile_poor", "chile_income", "house_prices", *(x.__name__ for x in UNSEEN))
_OWN_FIGURES = {"only": _BENCHMARKED, "designs": ("simple", "clustered")}

ROUTES = [
    Route("fay_herriot, whole", partial(_area_level, whole=True), _ANY),
    Route("fay_herriot", _area_level, _ANY),
    Route("fay_herriot, no clusters", _without_clusters(_area_level), _ANY, **_CLUSTERED),
    Route("binomial by area, whole", partial(_effective_counts, whole=True), _TRAIT),
    Route("binomial by area", _effective_counts, _TRAIT),
    Route("beta_binomial", _beta_binomial, _TRAIT),
    Route("binomial by unit, whole", partial(_binomial, whole=True), _TRAIT),
    Route("binomial by unit", _binomial, _TRAIT),
    Route("binomial by unit, no clusters", _without_clusters(_binomial), _TRAIT, **_CLUSTERED),
    Route("mixed_model, whole", partial(_unit_level, sae.mixed_model, whole=True)),
    Route("nested_error", _nested),
    Route("nested_error, no clusters", _without_clusters(_nested), **_CLUSTERED),
    Route("poverty_map, whole", partial(_poverty_map, whole=True), _UNEVEN),
    Route("poverty_map", _poverty_map, _UNEVEN),
    Route("poverty_map, no clusters", _without_clusters(_poverty_map), _UNEVEN, **_CLUSTERED),
    Route("nested_error, no weights", partial(_nested, weights=None), **_INFORMATIVE),
    Route("binomial by unit, no weights", partial(_binomial, weights=None), _TRAIT, **_INFORMATIVE),
    Route("fay_herriot, own errors", partial(_own_errors, transform=None), **_INCOMES),
    Route("fay_herriot, no transform", partial(_area_level, transform=None), **_INCOMES),
    Route(
        "robust_fay_herriot",
        partial(_area_level, factory=sae.robust_fay_herriot, transform=None),
        **_INCOMES,
    ),
    Route("fay_herriot, benchmark=", _area_level, benchmark="factory", **_OWN_FIGURES),
    Route("fay_herriot, benchmarked", _area_level, benchmark="afterwards", **_OWN_FIGURES),
    Route(
        "whole, benchmarked", partial(_area_level, whole=True), benchmark="afterwards",
        **_OWN_FIGURES,
    ),
    Route("nested_error, variance_by", partial(_nested, variance_by="area"), **_CHILE),
    Route("poverty_map, log_shift", partial(_poverty_map, transform="log_shift"), **_CHILE),
    *(
        Route(
            f"poverty_map, {name}", partial(_poverty_map, indicators=(name,)), target=name,
            **_INCOMES,
        )
        for name in ("headcount", "gini")
    ),
]  # fmt: skip
