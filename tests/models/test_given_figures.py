"""Cross-validation given outside figures, against dense matrices and against fitting again."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import sae_pymc as sae
from sae_pymc.numerics.latent.left_out import GroupsOut
from sae_pymc.results.checks.comparison import loo_residuals
from tests.agreement import MOST_ERRORS, mean_and_error
from tests.models.mixed_model.dense import Dense, small_population

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")

FIGURES = {"north": 55.0, "south": 53.0}
BENCHMARKS = {
    "exact": sae.Benchmark(FIGURES, by="region"),
    "uncertain": sae.Benchmark(FIGURES, by="region", se=0.3),
}


def dense_scores(units, mean, covariance, benchmark, groups):
    """log p(a group's sample | the rest of it, the figures), from all units' joint normal."""
    sampled = np.flatnonzero(units["sampled"])
    regions = np.array([(units["region"] == label) for label in FIGURES], float)
    seen = np.vstack([np.eye(len(units))[sampled], regions / regions.sum(1, keepdims=True)])
    values = np.concatenate([units["y"].to_numpy()[sampled], list(FIGURES.values())])
    noise = np.concatenate([np.zeros(len(sampled)), np.full(2, (benchmark.se or 0) ** 2)])
    mean, covariance = seen @ mean, seen @ covariance @ seen.T + np.diag(noise)

    def log_density(kept):
        kept = np.concatenate([kept, [True, True]])
        return stats.multivariate_normal.logpdf(values[kept], mean[kept], covariance[kept][:, kept])

    everything = log_density(np.ones(len(sampled), bool))
    return [everything - log_density(groups != group) for group in pd.unique(groups)]


def assert_matches(fit, units, mean, covariance, benchmark):
    """In the first draw. The areas are in the same order in the sample and the population."""
    areas = units["area"].to_numpy()[units["sampled"]]
    choices = {"unit": np.arange(len(areas))} | {"area": areas}
    for leave_out, groups in choices.items():
        expected = dense_scores(units, mean, covariance, benchmark, groups)
        np.testing.assert_allclose(fit.log_likelihood(leave_out=leave_out)[0, 0], expected, 1e-7)


def first_draw(model):
    fit = sae.fit(model, draws=20, chains=1, seed=1)
    return fit, {name: values[0] for name, values in fit._record.samples.items()}


@pytest.mark.parametrize("benchmark", BENCHMARKS.values(), ids=BENCHMARKS)
@pytest.mark.parametrize("structure", ["random coefficients", "two-stage", "cross-classified"])
def test_the_mixed_model_against_dense_matrices(structure, benchmark):
    dense = Dense(small_population(), structure, weighted=True, benchmark=benchmark)
    fit, drawn = first_draw(dense.model())
    likelihood = fit._record.likelihood
    variances = np.array([drawn[each.variance] for each in likelihood.predictor.effects])
    errors, mean = drawn["unit_variance"] * np.diag(dense.psi), dense.X @ drawn["coefficients"]
    covariance = errors + np.tensordot(variances, dense.outer, 1)
    assert_matches(fit, dense.units, mean, covariance, benchmark)
    area = np.unique(likelihood.area, return_inverse=True)[1]
    groups = GroupsOut(likelihood._observations(), likelihood.figure_gaps, area)
    samples = fit._record.samples
    np.testing.assert_allclose(groups.by_refitting(samples), groups.by_blocks(samples), 1e-7)


@pytest.mark.parametrize("benchmark", BENCHMARKS.values(), ids=BENCHMARKS)
@pytest.mark.parametrize("variance_by", [None, "region"])
def test_the_nested_error_model_against_dense_matrices(variance_by, benchmark):
    dense = Dense(small_population(), "nested error")
    units = dense.units
    fit, drawn = first_draw(
        sae.nested_error(
            "y ~ x", units[dense.sampled], area="area", population=units.drop(columns="y"),
            variance_by=variance_by, benchmark=benchmark,
        )
    )  # fmt: skip
    block = pd.factorize(units["region"])[0] if variance_by else np.zeros(len(units), int)
    errors = np.diag(np.atleast_1d(drawn["unit_variance"])[block])
    covariance = errors + drawn["area_variance"] * dense.outer[0]
    assert_matches(fit, units, dense.X @ drawn["coefficients"], covariance, benchmark)


@pytest.mark.parametrize("benchmark", BENCHMARKS.values(), ids=BENCHMARKS)
def test_the_measurement_error_model_against_dense_matrices(benchmark):
    rng = np.random.default_rng(0)
    area, truth = np.arange(80) // 8, rng.normal(0, 2, 10)
    units = pd.DataFrame({"area": area, "region": np.where(area % 2, "south", "north")})
    units["x"] = truth[area] + rng.normal(size=80)
    units["y"] = 54 + (truth + rng.normal(size=10))[area] + rng.normal(size=80)
    units["sampled"] = (np.arange(80) % 8 < 2 + area % 4) & (area != 9)
    population = units[["area", "region"]].drop_duplicates().assign(size=8)
    fit, drawn = first_draw(
        sae.measurement_error(
            "y ~ x", units[units["sampled"]], area="area", population=population, size="size",
            benchmark=benchmark,
        )
    )  # fmt: skip
    same, sampled = (area[:, None] == area).astype(float), units["sampled"].to_numpy()
    true_x, (intercept, slope) = drawn["covariate_variance"] * same, drawn["coefficients"]
    readings = true_x[sampled][:, sampled] + drawn["measurement_variance"] * np.eye(sampled.sum())
    gain = np.linalg.solve(readings, true_x[sampled]).T
    mu = drawn["covariate_mean"]
    mean = intercept + slope * (mu + gain @ (units["x"].to_numpy()[sampled] - mu))
    covariance = slope**2 * (true_x - gain @ true_x[sampled]) + drawn["area_variance"] * same
    assert_matches(fit, units, mean, covariance + drawn["unit_variance"] * np.eye(80), benchmark)


def areas():
    """Regions of four areas, so that a figure says much about each. One has no sample."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"area": range(24), "region": np.arange(24) // 4, "size": 100})
    table["se"] = rng.uniform(0.5, 1.2, 24)
    # An outlier itself is not left out below: a refit has too few draws that far in its tail.
    truth = 10 + rng.standard_normal(24) + 4 * (table["area"] == 9).to_numpy()
    table["y"] = truth + table["se"] * rng.standard_normal(24)
    table.loc[3, ["y", "se"]] = np.nan
    return table, pd.Series(truth).groupby(table["region"]).mean()


def assert_agrees_with_refits(fit, point, densities):
    """``densities`` are those of the left-out point under the draws of the fit without it."""
    expected, error = mean_and_error(densities)
    inverse, own_error = mean_and_error(np.exp(-fit.log_likelihood()[:, :, point]))
    allowed = MOST_ERRORS * np.hypot(error / expected, own_error / inverse)
    assert abs(fit.loo().elpd_i[point] - np.log(expected)) < allowed


@pytest.mark.parametrize(
    ("effects", "se"),
    [(None, None), (None, 0.2), ("mixture", 0.2), ("student_t", None), ("spike_slab", None)],
)
def test_area_level_models_against_fitting_without_each_area(effects, se):
    table, figures = areas()
    factory, more = sae.fay_herriot, {}
    if effects:
        factory, more = sae.robust_fay_herriot, {"effects": effects}

    def fitted(data):
        benchmark = sae.Benchmark(figures, by="region", se=se)
        model = factory(
            "y ~ 1", data, area="area", se="se", size="size", benchmark=benchmark, **more
        )
        return sae.fit(model, draws=500, seed=1)

    fit = fitted(table)
    for area in (0, 2) if effects is None else (0,):
        without = table.copy()
        without.loc[area, ["y", "se"]] = np.nan
        means = fitted(without)._record.posterior["area_mean"][:, :, area].to_numpy()
        y, sd = table.loc[area, ["y", "se"]]
        assert_agrees_with_refits(fit, area, stats.norm.pdf(y, means, sd))
        below, error = mean_and_error(stats.norm.cdf(y, means, sd))
        weights = special.softmax(-fit.log_likelihood()[:, :, area].to_numpy())
        replicates = fit.idata.posterior_predictive["y"][:, :, area].to_numpy()
        error = np.hypot(error, np.sqrt(np.sum(weights**2) / 4))
        assert abs(np.sum(weights * (replicates < y)) - below) < MOST_ERRORS * error
        assert abs(special.ndtr(loo_residuals(fit._record)[area]) - below) < MOST_ERRORS * error


ROW = [(i, i + 1) for i in range(23)]
FURTHER = {
    "bym2": {"formula": "y ~ bym2(area)", "neighbours": ROW},
    "a lone walk": {"formula": "y ~ rw1(area)"},
    "bym2, log": {"formula": "y ~ bym2(area)", "neighbours": ROW, "transform": "log"},
    "an exact area": {"formula": "y ~ s(area)", "zero_variance": "exact"},
    "an exact area, log": {"formula": "y ~ 1", "zero_variance": "exact", "transform": "log"},
    "robust, log": {"formula": "y ~ 1", "effects": "student_t", "transform": "log"},
}


@pytest.mark.parametrize(
    ("name", "se"),
    [("a lone walk", None), ("an exact area", None)]
    + [
        pytest.param(name, 0.3, marks=[pytest.mark.slow] if "log" in name else [])
        for name in FURTHER
    ],
)
def test_terms_exact_areas_and_transforms_against_fitting_without_an_area(name, se):
    (table, figures), options = areas(), FURTHER[name]
    factory = sae.robust_fay_herriot if "effects" in options else sae.fay_herriot
    if "zero_variance" in options:
        table.loc[2, "se"] = 0

    def fitted(data):
        common = {"area": "area", "se": "se", "size": "size"}
        benchmark = sae.Benchmark(figures, by="region", se=se)
        return sae.fit(factory(data=data, **common, benchmark=benchmark, **options), seed=1)

    without, (y, sd) = table.copy(), table.loc[0, ["y", "se"]]
    without.loc[0, ["y", "se"]] = np.nan
    means = fitted(without)._record.posterior["area_mean"][:, :, 0].to_numpy()
    densities = stats.norm.pdf(y, means, sd)
    if "transform" in options:
        densities = stats.norm.pdf(np.log(y), np.log(means), sd / y) / y
    assert_agrees_with_refits(fitted(table), 0, densities)


@pytest.mark.parametrize(("categories", "se"), [(2, None), (2, 0.02), (3, None)])
def test_count_models_against_fitting_without_each_area(categories, se):
    """The first outcome is rare, so that its shares are far from normal."""
    rng, names = np.random.default_rng(0), ["a", "b", "c"][:categories]
    counts = rng.multinomial(60, rng.dirichlet([1, 15, 10][:categories], 8))
    figures = {0: 0.04, 1: 0.07}
    if categories == 3:
        figures = {0: {"a": 0.03, "b": 0.6, "c": 0.37}, 1: {"a": 0.05, "b": 0.55, "c": 0.4}}

    def fitted(counts):
        table = pd.DataFrame(counts, columns=names).assign(n=counts.sum(1), area=range(8))
        table = table.assign(region=table["area"] % 2, size=500 + 100 * table["area"])
        common = {"area": "area", "size": "size"}
        common["benchmark"] = sae.Benchmark(figures, by="region", se=se)
        if categories == 2:
            return sae.fit(sae.beta_binomial(table, successes="a", trials="n", **common), seed=1)
        return sae.fit(sae.dirichlet_multinomial(table, counts=names, **common), seed=1)

    fit = fitted(counts)
    for area in (0, counts[:, 0].argmax()):
        without = counts * (np.arange(8) != area)[:, None]
        shares = fitted(without)._record.posterior["area_mean"][:, :, area].to_numpy()
        if categories == 2:
            shares = np.stack([shares, 1 - shares], axis=-1)
        shares = shares / shares.sum(-1, keepdims=True)
        assert_agrees_with_refits(fit, area, stats.multinomial.pmf(counts[area], 60, shares))


@pytest.mark.parametrize("se", [0.02, 0.5])
def test_a_transformed_model_against_adaptive_quadrature(se):
    """Any values of the variables will do, so an unbenchmarked fit stands in for NUTS."""
    table, figures = areas()
    table["y"], figures = np.exp(table["y"] / 4), np.exp(figures / 4)
    common = {"area": "area", "se": "se", "size": "size", "transform": "log"}
    plain = sae.fit(sae.fay_herriot("y ~ 1", table, **common), draws=5, chains=1, seed=1)
    drawn = {name: values[0, 0].to_numpy() for name, values in plain.idata.posterior.items()}
    figures = pd.Series(drawn["area_mean"]).groupby(table["region"]).mean() + se
    benchmark = sae.Benchmark(figures, by="region", se=se)
    model = sae.fay_herriot("y ~ 1", table, benchmark=benchmark, **common)
    found = sae.Fit(model, plain.idata).log_likelihood()[0, 0]
    for area in (0, 9):
        y, sd, own = *table.loc[area, ["y", "se"]], drawn["latent_mean"][area]

        def prior(theta, own=own):
            of_figure = stats.norm.pdf(se, (np.exp(theta) - np.exp(own)) / 4, se)
            centre, variance = drawn["coefficients"][0], drawn["area_variance"]
            return of_figure * stats.norm.pdf(theta, centre, np.sqrt(variance))

        def joint(theta, y=y, sd=sd):
            return prior(theta) * stats.norm.pdf(np.log(y), theta, sd / y) / y

        near = {"a": own - 4, "b": own + 4, "points": own + np.array([-0.1, -0.01, 0, 0.01, 0.1])}
        expected = np.log(integrate.quad(joint, **near)[0] / integrate.quad(prior, **near)[0])
        assert found.sel(sampled_area=area) == pytest.approx(expected, abs=1e-4)


def test_a_whole_year_is_left_out_given_the_figures():
    table, figures = areas()
    table = table.assign(area=table["area"] // 2, year=table["area"] % 2)
    model = sae.fay_herriot(
        "y ~ 1", table, area=["area", "year"], se="se", size="size",
        benchmark=sae.Benchmark(figures, by="region"),
    )  # fmt: skip
    fit, drawn = first_draw(model)
    sampled = table["y"].notna().to_numpy()
    seen = np.vstack([np.eye(24)[sampled], np.eye(6).repeat(4, axis=1) / 4])
    noise = np.concatenate([table["se"][sampled] ** 2, np.zeros(6)])
    covariance = drawn["domain_variance"] * seen @ seen.T + np.diag(noise)
    values = np.concatenate([table["y"][sampled], figures]) - drawn["coefficients"]

    def log_density(without):
        kept = np.concatenate([table["year"][sampled] != without, np.ones(6, bool)])
        return stats.multivariate_normal.logpdf(values[kept], cov=covariance[kept][:, kept])

    expected = [log_density(None) - log_density(year) for year in (0, 1)]
    np.testing.assert_allclose(fit.log_likelihood(leave_out="year")[0, 0], expected)


@pytest.mark.parametrize(
    "arguments", [{"benchmark": "sample"}, {"benchmark": 10.0, "transform": "log"}]
)
def test_the_samples_own_figure_and_an_adjustment_are_refused(arguments):
    table = areas()[0].dropna()
    fit = sae.fit(sae.fay_herriot("y ~ 1", table, area="area", se="se", size="size", **arguments))
    with pytest.raises(sae.InputError, match="without the benchmark"):
        fit.loo()
    replicates = fit.idata.posterior_predictive
    np.testing.assert_array_equal(replicates["y"], replicates["y_same_area"])
