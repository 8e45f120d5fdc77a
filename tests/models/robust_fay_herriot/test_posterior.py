"""The robust posteriors against brute force, published numbers and each other."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy import integrate, stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.models.robust_fay_herriot.normal_mixtures import components
from sae_pymc.models.robust_fay_herriot.posterior import RobustPosterior
from sae_pymc.models.robust_fay_herriot.sampling.paper_gibbs import truncated_inverse_gamma
from tests import REFERENCES
from tests.agreement import assert_fits_agree, assert_mean, mean_and_error
from tests.models.robust_fay_herriot import dense as dense_robust

SMALL = pd.DataFrame(
    {
        "area": list("abcdefg"),
        "region": [0, 1, 0, 1, 1, 0, 1],
        "weight": [3.0, 1, 1, 2, 5, 2, 1],
        "x": [0.1, 0.9, 2.2, 3.1, 3.9, 5.3, 6.0],
        "y": [1.3, 1.5, 3.9, 10.2, 4.4, 6.9, 6.6],
        "noise": [0.5, 1.0, 0.3, 0.8, 0.4, 2.0, 0.6],
    }
)
FIGURES = {0: 4.3, 1: 5.1}


def small(data=SMALL, **options):
    return sae.robust_fay_herriot("y ~ x", data, area="area", variance="noise", **options)


def milk(data=None, **options):
    data = sae.datasets.milk() if data is None else data
    return sae.robust_fay_herriot("spending ~ C(region)", data, area="area", se="se", **options)


def chains(values):
    return values.reshape(4, len(values) // 4, -1)


@pytest.mark.parametrize(
    ("effects", "se", "change"),
    [
        ("mixture", None, {}),
        ("mixture", [0, 0], {}),
        ("mixture", [0.3, 0], {"y": (2, np.nan), "noise": (1, 0.0)}),
        ("spike_slab", None, {"y": (2, np.nan)}),
        ("spike_slab", [0, 0], {}),
        ("spike_slab", [0.3, 0.2], {}),
    ],
)
def test_default_route_agrees_with_listing_all_labels(effects, se, change):
    data = SMALL.copy()
    for column, (row, value) in change.items():
        data.loc[row, column] = value
    y, noise = data["y"].to_numpy(), data["noise"].to_numpy()
    options, figures = {"effects": effects, "zero_variance": "exact"}, {}
    if se is not None:
        errors = dict(enumerate(se))
        options["benchmark"] = sae.Benchmark(FIGURES, by="region", weights="weight", se=errors)
        weights = np.array([data["weight"] * (data["region"] == region) for region in FIGURES])
        weights /= weights.sum(1, keepdims=True)
        figures = {"weights": weights, "figure": list(FIGURES.values()), "se": np.array(se)}
    grid = dense_robust.slab_grid(noise[~np.isnan(y)])
    if effects == "mixture":
        options["prior"], figures["share"] = sae.MixturePrior(outlier_share=(1, 3)), (1, 3)
        grid = dense_robust.mixture_grid()
    design = np.column_stack([np.ones(7), data["x"]])
    mean, sd, outlying, features = dense_robust.posterior(design, y, noise, grid, **figures)

    fit = sae.fit(small(data, **options), draws=4000, seed=1)
    draws, table = fit._record.samples, fit.estimates()
    means = chains(draws["area_mean"])
    assert_mean(means, mean)
    assert_mean((means - mean) ** 2, sd**2, 1e-6)
    wide = draws["outlier_variance"]
    assert_mean(chains(dense_robust.features(draws.get("area_variance", 0 * wide), wide)), features)
    # Averages of conditional moments are no noisier than the draws.
    error = mean_and_error(means)[1]
    np.testing.assert_array_less(abs(table["estimate"] - mean), 4.5 * error + 1e-9)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05, atol=1e-3)
    np.testing.assert_allclose(table["outlier_probability"], outlying, atol=4.5 * 0.5 / 4000**0.5)


@pytest.mark.parametrize("freedom", [0.7, 1, 3, 30, 2000])
def test_t_density_agrees_with_direct_integration(freedom):
    residuals, noise = np.array([0, 0.4, -2, 7, 40, 3]), np.array([1, 0.01, 2, 1, 4, 25.0])
    parameters = {"area_scale": np.array([0.8]), "degrees_of_freedom": np.array([freedom])}
    found = components(parameters, residuals[None], noise).log_density()[0]
    for residual, variance, value in zip(residuals, noise, found, strict=True):
        effect = np.linspace(-80, 80, 32001)
        terms = stats.t.pdf(effect, freedom, scale=0.8) * stats.norm.pdf(
            residual, effect, variance**0.5
        )
        assert value == pytest.approx(np.log(integrate.trapezoid(terms, effect)), abs=2e-3)


@pytest.mark.parametrize("effects", ["mixture", "spike_slab"])
def test_compiled_loops_are_twins_of_the_array_code(effects):
    data = SMALL.assign(y=SMALL["y"].drop(2))
    fast = origin_of(small(data, effects=effects)).specification.collapsed()
    points = fast.start + 4 * np.random.default_rng(1).normal(size=(200, len(fast.start)))
    gap = fast.log_density(points) - RobustPosterior.log_density(fast, points)
    assert np.ptp(gap) < 1e-8


@pytest.mark.slow
def test_t_benchmark_is_the_plain_posterior_reweighted():
    options = {"effects": "student_t", "degrees_of_freedom": 3}
    plain = sae.fit(small(**options), draws=8000, seed=1)._record.samples
    benchmark = sae.Benchmark(5.4, weights="weight", se=0.3)
    fitted = sae.fit(small(benchmark=benchmark, **options), seed=2)._record.samples
    overall = np.average(plain["area_mean"], 1, SMALL["weight"])
    before, after = (
        np.column_stack([draws["area_mean"], np.log(draws["area_scale"])])
        for draws in (plain, fitted)
    )
    assert_reweighted(after, before, stats.norm.pdf(5.4, overall, 0.3))


def assert_reweighted(after, before, weight):
    weight = weight[:, None] / weight.mean()
    expected = (weight * before).mean(0)
    found, error = mean_and_error(chains(after))
    error = np.hypot(error, mean_and_error(chains(weight * (before - expected)))[1])
    np.testing.assert_array_less(abs(found - expected), 4.5 * error)


def test_many_coefficients_take_the_label_chain_to_the_same_posterior(monkeypatch):
    collapsed = sae.fit(milk(), seed=1)
    monkeypatch.setattr("sae_pymc.models.robust_fay_herriot.specification._MOST_COLLAPSED_TERMS", 0)
    assert_fits_agree(collapsed, sae.fit(milk(), seed=2))


def test_default_route_converges_on_milk():
    fit = sae.fit(milk(), seed=1)
    for name, draws in fit._record.posterior.items():
        chains = draws.transpose(..., "chain", "draw").to_numpy()
        assert np.max(array_stats.rhat(chains)) < 1.01, name
        assert np.min(array_stats.ess(chains)) > 400, name


@pytest.fixture
def counties(external_data):
    return pd.read_csv(external_data / "us_county_poverty.csv", dtype={"fips": str})


def county_fit(factory, counties, **options):
    model = factory("poverty ~ food_stamps", counties, area="fips", variance="variance", **options)
    return sae.fit(model, seed=1)


def test_counties_meet_table_1_and_the_reference(counties):
    fit = county_fit(sae.robust_fay_herriot, counties)
    table, summary = fit.estimates(), fit.summary()
    expected = pd.read_csv(REFERENCES / "us_county_poverty.csv")
    published = np.array([0.0465, 0.6605, 0.00054, 0.0062, 0.071])
    rounding = np.array([5e-5, 5e-5, 5e-6, 5e-5, 5e-4])
    # The paper's chain has Monte Carlo error too, taken to be no more than this one's.
    allowed = 4.5 * np.sqrt(2) * summary["mcse_mean"] + rounding
    np.testing.assert_array_less(abs(summary["mean"] - published), allowed)
    assert summary["sd"]["outlier_share"] == pytest.approx(0.014, abs=0.001)
    scores = (table["estimate"].to_numpy() - expected["mixture_mean"]) / expected["mixture_sd"]
    assert scores.abs().max() < 0.03
    np.testing.assert_allclose(table["sd"], expected["mixture_sd"], rtol=0.02)
    outlying = table["outlier_probability"]
    np.testing.assert_allclose(outlying, expected["outlier_probability"], atol=0.015)
    assert 210 <= (outlying > 0.15).sum() <= 230
    assert 38 <= (outlying > 0.9).sum() <= 42
    plain = county_fit(sae.fay_herriot, counties)
    assert sae.compare({"plain": plain, "mixture": fit}, ic="waic").index[0] == "mixture"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The benchmark is far")  # the model has no state effects
def test_counties_meet_51_states_in_every_draw(counties):
    states = counties.groupby("state")
    figures = states.apply(lambda x: np.average(x["poverty"], weights=x["population"]))
    benchmark = sae.Benchmark(figures, by="state")
    fit = county_fit(sae.robust_fay_herriot, counties, size="population", benchmark=benchmark)
    draws = fit._record.samples["area_mean"]
    assert len(figures) == 51
    assert fit.summary()["r_hat"].max() < 1.01
    assert fit.summary()["ess_bulk"].min() > 400
    for state, rows in states.indices.items():
        means = np.average(draws[:, rows], 1, counties["population"][rows])
        np.testing.assert_allclose(means, figures[state], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "scale", "low", "high"),
    [
        (12, 30, 0, 2.0),
        (12, 30, 40, np.inf),
        (-0.7, 0, 0, 3.0),  # no ordinary area
        (-0.2, 0.5, 0, 3.0),  # one
        (0, 0.5, 0, 3.0),
        (0.3, 0, 2.0, np.inf),  # no outlier
        (1500, 1.0, 0, 1.0),
    ],
)
def test_truncated_inverse_gamma(shape, scale, low, high):
    rng = np.random.default_rng(1)
    arguments = tuple(map(float, (shape, scale, low, high)))
    draws = np.log([truncated_inverse_gamma(*arguments, rng) for _ in range(20_000)])
    grid = np.linspace(np.log(max(low, 1e-20)), np.log(min(high, 1e30)), 400_001)
    log_density = -shape * grid - scale * np.exp(-grid)
    below = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below / below[-1])).pvalue > 1e-4


@pytest.mark.slow
def test_default_route_paper_gibbs_and_nuts_agree_on_milk():
    model = milk()
    default = sae.fit(model, seed=1)
    trace = pm.sample(model=model, tune=100, chains=4, cores=1, random_seed=2, progressbar=False)
    assert "diverging" not in trace.sample_stats  # the step, and not NUTS, took the model
    assert_fits_agree(default, sae.Fit(model, trace))
    assert_fits_agree(default, nuts(model, draws=4000))


def nuts(model, draws):
    return sae.fit(model, method="nuts", draws=draws, seed=3, progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # errors are judged below
def test_an_uncertain_figure_on_the_log_scale_reweights_the_posterior():
    plain = sae.fit(milk(transform="log"), draws=10_000, seed=1)._record.samples["area_mean"]
    benchmark = sae.Benchmark(1.0, weights="n", se=0.015)
    fit = sae.fit(milk(transform="log", benchmark=benchmark), draws=2000, seed=2, progress=False)
    assert fit.method == "nuts"
    weight = stats.norm.pdf(1.0, np.average(plain, 1, sae.datasets.milk()["n"]), 0.015)
    assert_reweighted(fit._record.samples["area_mean"], plain, weight)


def partly_known():
    data = sae.datasets.milk()
    data.loc[[0, 20], "se"], data.loc[9, "spending"] = 0, np.nan
    return data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # errors are judged below
@pytest.mark.parametrize(
    "options",
    [
        lambda: {
            "effects": "student_t",
            "data": partly_known(),
            "zero_variance": "exact",
            "benchmark": sae.Benchmark(
                {1: 1.0, 2: 1.1, 3: 1.2, 4: 0.75},
                by="region",
                weights="n",
                se={1: 0, 2: 0, 3: 0.02, 4: 0},
            ),
        },
        lambda: {
            "transform": "log",
            "prior": {
                "coefficients": pm.Normal.dist(0, 0.2),
                "area_variance": pm.Gamma.dist(3, 200),
                "outlier_variance": pm.Exponential.dist(20),
                "outlier_share": pm.Beta.dist(2, 6),
            },
        },
    ],
    ids=["t with exact areas and regions", "own priors on logs"],
)
def test_hierarchy_agrees_with_default_route(options):
    model = milk(**options())
    default = sae.fit(model, seed=1)
    assert default.method == "gibbs"
    assert_fits_agree(default, nuts(model, draws=500))


@pytest.mark.parametrize("effects", ["mixture", "student_t", "spike_slab"])
def test_likelihood_has_label_and_effect_integrated_out(effects):
    likelihood = origin_of(small(effects=effects)).specification.likelihood()
    rng, count = np.random.default_rng(1), 400_000
    outlying = rng.random(count) < 0.2
    point, effect = {
        "mixture": (
            {"area_variance": 0.5, "outlier_variance": 9.0, "outlier_share": 0.2},
            rng.normal(0, np.where(outlying, 3, 0.5**0.5)),
        ),
        "student_t": (
            {"area_scale": 1.5, "degrees_of_freedom": 3.0},
            1.5 * rng.standard_t(3, count),
        ),
        "spike_slab": (
            {"outlier_variance": 9.0, "outlier_share": 0.2},
            rng.normal(0, 3.0 * outlying),
        ),
    }[effects]
    posterior = {name: np.array([x]) for name, x in (point | {"coefficients": [1.0, 1.0]}).items()}
    estimates = stats.norm(1 + SMALL["x"].to_numpy() + effect[:, None], np.sqrt(SMALL["noise"]))
    for found, simulated in (
        (np.exp(likelihood.log_density(posterior, slice(None))), estimates.pdf(SMALL["y"])),
        (
            stats.norm.cdf(likelihood.standardized(posterior, slice(None))),
            estimates.cdf(SMALL["y"]),
        ),
    ):
        error = simulated.std(0) / np.sqrt(count)
        np.testing.assert_array_less(abs(found[0] - simulated.mean(0)), 4.5 * error)
