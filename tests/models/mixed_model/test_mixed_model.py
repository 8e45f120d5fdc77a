"""`mixed_model` as a user meets it, against Datta and Ghosh (1991)."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import sae_pymc as sae
from tests import REFERENCES
from tests.agreement import assert_fits_agree, assert_mean, assert_same_distribution
from tests.models.mixed_model.dense import BENCHMARKS, STRUCTURES, Dense, small_population

UNITS = small_population()
SEGMENTS, COUNTIES = sae.datasets.iowa_crops()
IOWA = {"area": "county", "population": COUNTIES, "size": "segments"}
PIXELS = "soybeans ~ corn_pixels + soybean_pixels"
WITH_SLOPE = f"{PIXELS} + (1 | county) + (0 + soybean_pixels | county)"


def mesh(axis, dimensions):
    return np.stack(np.meshgrid(*[axis] * dimensions), -1).reshape(-1, dimensions)


def test_the_papers_prior_meets_the_iowa_reference():
    expected = pd.read_csv(REFERENCES / "iowa_gamma_prior.csv", index_col=0)
    segments = SEGMENTS.drop(SEGMENTS.index[SEGMENTS["county"] == "Hardin"][1])
    prior = sae.GammaPrior(0.005, 0)
    model = sae.mixed_model(f"{PIXELS} + (1 | county)", segments, **IOWA, prior=prior)
    table = sae.fit(model, seed=1).estimates().loc[expected.index]
    np.testing.assert_allclose(table["estimate"], expected["mean"], atol=1e-3)
    np.testing.assert_allclose(table[["sd", "v1", "v2"]], expected[["sd", "v1", "v2"]], atol=1e-3)


@pytest.mark.parametrize("structure", list(STRUCTURES)[:4])
def test_each_structure_agrees_with_theorem_one(structure):
    dense, count = Dense(UNITS, structure, weighted=True), len(STRUCTURES[structure])
    a, g = np.array([1.0, 2.0, 0.4, 1.5])[: count + 1], np.array([1.0, 2.0, 3.0, 4.0])[: count + 1]
    logs = mesh(np.arange(-6, 5, 0.35 if count < 3 else 0.7), count) + np.log(g / a)[1:]
    parts = [dense.theorem_one(np.exp(part), a, g) for part in np.array_split(logs, 30)]
    density, means, variances = (np.concatenate(values) for values in zip(*parts, strict=True))
    weights = special.softmax(density + logs.sum(1))
    mean = weights @ means
    expected = pd.DataFrame({"v1": weights @ (means - mean) ** 2, "v2": weights @ variances})

    model = dense.model(prior=sae.GammaPrior(a, g))
    exact = sae.fit(model, method="exact", seed=1)
    table = exact.estimates()
    np.testing.assert_allclose(table["estimate"], mean, atol=1e-4)
    np.testing.assert_allclose(table[["v1", "v2"]], expected, rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(table["sd"] ** 2, table["v1"] + table["v2"])
    draws = exact._record.posterior["area_mean"].to_numpy()[..., table["sd"] > 0]
    varying = table[table["sd"] > 0]
    assert_mean(draws, varying["estimate"].to_numpy())
    assert_mean((draws - mean[table["sd"] > 0]) ** 2, varying["sd"].to_numpy() ** 2)
    chain = sae.fit(model, method="gibbs", seed=2)
    assert not chain.warnings
    assert_fits_agree(exact, chain)


def test_two_stage_sampling_agrees_with_the_papers_closed_forms():
    """Equations 4.1.1 and 4.1.2. The second lacks the factors λ^(g/2 - 1) of equation 2.11."""
    units = UNITS[UNITS["area"] != "g"]
    sample, a = units[units["sampled"]], 0.0005
    clusters = units.groupby(["area", "cluster"], sort=False).size().rename("units").reset_index()
    cells = sample.groupby(["area", "cluster"], sort=False)["y"].agg(["size", "mean"])
    cells = clusters.merge(cells.reset_index(), how="left").fillna(0)
    big, n, ybar = (cells[name].to_numpy() for name in ("units", "size", "mean"))
    member = np.eye(6)[pd.factorize(cells["area"])[0]]
    within = ((sample["y"] - sample.groupby(["area", "cluster"])["y"].transform("mean")) ** 2).sum()
    first, second = np.exp(mesh(np.arange(-12, 15, 0.25), 2)).T[:, :, None]
    b = second / (second + n)
    trust = (1 - b) @ member
    area_mean, alpha = ((1 - b) * ybar) @ member / trust, first / (first + second * trust)
    overall = np.average(area_mean, 1, 1 - alpha, keepdims=True)
    rest = (big - n) * b
    predictor = ((big - rest) * ybar) @ member
    predictor += (rest @ member) * ((1 - alpha) * area_mean + alpha * overall)
    k1, k2 = (first * (1 - alpha)).sum(1), (first * (1 - alpha) * area_mean).sum(1)
    k3 = (second * (((1 - b) * ybar**2) @ member - (1 - alpha) * trust * area_mean**2)).sum(1)
    squares = within + a * (first + second)[:, 0] + k3 - k2**2 / k1
    density = (
        np.log(b).sum(1) + np.log(alpha).sum(1) - np.log(k1) - (len(sample) - 1) * np.log(squares)
    )
    expected = special.softmax(density / 2) @ predictor / (big @ member)

    model = sae.mixed_model(
        "y ~ (1 | area/cluster)", sample, area="area", population=clusters, size="units",
        prior=sae.GammaPrior([0, a, a], 0),
    )  # fmt: skip
    np.testing.assert_allclose(sae.fit(model).estimates()["estimate"], expected, atol=1e-4)


def test_known_ratios_give_the_blup_and_its_t_distribution():
    """Theorem 2, on so few units that the t is far from normal."""
    units = UNITS.assign(sampled=UNITS["sampled"] & (UNITS["sampled"].cumsum() % 6 == 0))
    dense, a, g = Dense(units, "two-stage"), np.array([3.0, 0, 0]), np.array([1.0, 0, 0])
    _, mean, variance = dense.theorem_one(1 / np.array([[0.5, 2.0]]), a, g)
    model = dense.model(variance_ratios=[0.5, 2.0], prior=sae.GammaPrior(3, 1))
    fit = sae.fit(model, draws=10_000, seed=1)
    table, freedom = fit.estimates(), dense.sampled.sum() + 1 - 2
    np.testing.assert_allclose(table[["estimate", "v2"]].T, np.vstack([mean, variance]))
    assert not table["v1"].any()
    scale = np.sqrt(variance[0] * (freedom - 2) / freedom)
    scores = ((fit.idata.posterior["area_mean"].to_numpy() - mean) / scale)[..., 0].ravel()
    assert stats.kstest(scores, stats.t(freedom).cdf).pvalue > 1e-3
    assert stats.kstest(scores, stats.norm(0, scores.std()).cdf).pvalue < 1e-3


def test_one_ratio_may_be_known_while_another_is_not():
    dense, a, g = Dense(UNITS, "two-stage"), np.array([1.0, 0, 2.0]), np.array([1.0, 0, 3.0])
    logs = np.arange(-9, 6, 0.2)
    density, means, _ = dense.theorem_one(np.column_stack([4 + 0 * logs, np.exp(logs)]), a, g)
    prior = sae.GammaPrior([1, 2], [1, 3])
    table = sae.fit(dense.model(variance_ratios={"area_variance": 0.25}, prior=prior)).estimates()
    np.testing.assert_allclose(table["estimate"], special.softmax(density + logs) @ means)


def test_the_default_prior_ignores_every_unit_of_measurement():
    rescaled = UNITS.assign(y=1e6 * UNITS["y"] + 1e9, x=UNITS["x"] / 1e5, psi=UNITS["psi"] * 1e4)
    plain, other = (
        sae.fit(Dense(units, "random coefficients", True).model()).estimates()
        for units in (UNITS, rescaled)
    )
    np.testing.assert_allclose((other["estimate"] - 1e9) / 1e6, plain["estimate"], rtol=1e-7)
    np.testing.assert_allclose(other["sd"] / 1e6, plain["sd"], rtol=1e-5, atol=1e-9)


def test_a_row_per_cluster_gives_the_same_as_a_row_per_unit():
    dense = Dense(UNITS, "two-stage", weighted=True)
    grouped = UNITS.groupby(["area", "cluster"], sort=False)
    clusters = grouped[["x", "psi"]].mean().assign(units=grouped.size()).reset_index()
    by_unit, by_cluster = dense.model(), dense.model(clusters, size="units")
    pd.testing.assert_frame_equal(*(sae.fit(m, seed=1).estimates() for m in (by_unit, by_cluster)))


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"prior": sae.GammaPrior([0.5, 40], [1, 2])},
        {
            "prior": {
                "intraclass_correlation": pm.Beta.dist(2, 5),
                "coefficients": pm.Normal.dist(0, 9),
            }
        },
        {"benchmark": "sample"},
        {"benchmark": 98.0},
        {"benchmark": sae.Benchmark(98.0, se=2.0)},
        {"benchmark": sae.Benchmark("sample", by="half", weights="corn_pixels")},
        {"benchmark": sae.Benchmark({0: 90.0, 1: 98.0}, by="half")},
    ],
    ids=["plain", "gamma", "dict", "sample", "figure", "se", "sample by", "figure by"],
)
def test_one_random_intercept_is_the_nested_error_model(arguments):
    shared = IOWA | {"population": COUNTIES.assign(half=np.arange(12) % 2)} | arguments
    mixed = sae.fit(sae.mixed_model(f"{PIXELS} + (1 | county)", SEGMENTS, **shared), seed=1)
    nested = sae.fit(sae.nested_error(PIXELS, SEGMENTS, **shared), seed=2)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(mixed.estimates()[columns], nested.estimates()[columns], rtol=1e-4)
    assert_fits_agree(mixed, nested)
    assert_same_distribution(*(fit._record.posterior["area_effect"] for fit in (mixed, nested)))


@pytest.mark.parametrize("name", ["figure", "sample", "regions", "sample by region"])
def test_every_draw_meets_the_benchmark(name):
    benchmark = BENCHMARKS[name]
    fit = sae.fit(Dense(UNITS, "cross-classified", True, benchmark).model(), draws=500, seed=1)
    areas = UNITS.groupby("area", sort=False).agg(
        region=("region", "first"), share=("share", "first"), size=("y", "size")
    )
    draws = fit.idata.posterior["area_mean"].to_numpy()
    for region in ["north", "south"] if benchmark.by else [None]:
        inside = (areas["region"] == region) | (region is None)
        figure = benchmark.value[region] if isinstance(benchmark.value, dict) else benchmark.value
        if figure == "sample":
            figure = UNITS["y"][UNITS["sampled"] & UNITS["area"].map(inside)].mean()
        means = np.average(draws, -1, areas[benchmark.weights or "size"] * inside)
        np.testing.assert_allclose(means, figure, rtol=1e-11)


def test_a_prediction_without_a_variance_says_so():
    """Under the paper's prior, three sampled areas leave their variance without a mean."""
    units = UNITS[UNITS["area"].isin(list("dafg"))]
    fit = sae.fit(Dense(units, "nested error").model(prior=sae.GammaPrior(0.5, 0)), seed=1)
    table = fit.estimates()
    assert table.index[np.isinf(table["sd"])].tolist() == ["g"]
    assert table.index[np.isinf(table["v2"])].tolist() == ["g"]
    assert "no finite variance" in " ".join(str(fit).split())


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("formula", [f"{PIXELS} + (1 | county)", WITH_SLOPE])
def test_default_settings_converge_on_iowa(formula, method):
    fit = sae.fit(sae.mixed_model(formula, SEGMENTS, **IOWA), method=method, seed=1)
    summary = fit.summary()
    assert summary["r_hat"].max() < 1.01
    assert summary[["ess_bulk", "ess_tail"]].min().min() > 400
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize("case", ["iowa", "cross-classified", "two-stage"])
def test_the_default_route_agrees_with_nuts_on_the_hierarchy(case):
    if case == "iowa":
        model = sae.mixed_model(WITH_SLOPE, SEGMENTS, **IOWA)
    elif case == "two-stage":
        dense = Dense(UNITS, case, True, BENCHMARKS["uncertain regions"])
        model = dense.model(prior=sae.GammaPrior(2, 3), variance_ratios={"area_variance": 1.5})
    else:
        dense = Dense(UNITS, case, True, BENCHMARKS["sample by region"])
        model = dense.model(prior={"age_variance": pm.Gamma.dist(3, 1)})
    fast, nuts = sae.fit(model, seed=1), sae.fit(model, method="nuts", seed=2)
    expected = ["The benchmark is the survey's own estimate"] if case == "cross-classified" else []
    assert [text.partition(",")[0] for text in nuts.warnings] == expected
    for name, draws in fast._record.posterior.data_vars.items():
        assert_same_distribution(draws, nuts._record.posterior[name])
    np.testing.assert_allclose(nuts.estimates()["v2"], fast.estimates()["v2"], rtol=0.1, atol=1e-9)
