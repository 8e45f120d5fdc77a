"""``clusters=`` in every model of units, and the warnings when it is missing."""

import re

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests import dense_terms
from tests.surveys import area_table, errors, in_each_area, in_villages, model, outcome, population

OF_UNITS = ["nested_error", "mixed_model", "binomial", "poverty_map"]


@pytest.fixture(scope="module")
def villages():
    units = population(clusters=0.8)
    return in_villages(units), units


@pytest.mark.parametrize("factory", [*OF_UNITS, "fay_herriot"])
def test_unnamed_clusters_are_found_and_naming_them_mends_the_intervals(factory, villages):
    first, said = outcome(lambda: model(factory, *villages))
    name = re.search(r"clusters='(\w+)'", said)[1]
    second, said = outcome(lambda: model(factory, *villages, clusters=name))
    assert not said
    before, after = (errors(fit, villages[1])[1].mean() for fit in (first, second))
    assert before < 0.85
    assert after >= 0.88


def test_the_papers_models_point_to_one_that_takes_their_advice(villages):
    assert "give them to sae.direct" in outcome(lambda: model("measurement_error", *villages))[1]
    units = population(clusters=0.8, regions=0.5)
    made = model("nested_error", in_villages(units, 2), units, clusters="village")
    assert (
        "sae.mixed_model, and add (1 | area) + (1 | region)" in outcome(lambda: made, "region")[1]
    )


@pytest.mark.parametrize("factory", [*OF_UNITS, "poisson"])
def test_the_direct_error_is_that_between_the_clusters(factory, villages):
    sample, units = villages
    response = "yes" if factory in ("binomial", "poisson") else "y"
    if factory == "poisson":
        sample = sample.assign(y=sample["yes"])
    # Files often number the clusters afresh in each area.
    sample = sample.assign(psu=sample.groupby("area")["village"].rank("dense").astype(int))
    fit = outcome(lambda: model(factory, sample, units, clusters="psu"), draws=5)[0]
    expected = sample.groupby(["area", "psu"])[response].mean().groupby("area").sem()
    if factory in ("nested_error", "mixed_model"):
        expected *= np.sqrt(1 - 30 / units["area"].value_counts().sort_index())
    np.testing.assert_allclose(fit.estimates()["direct_se"], expected, atol=1e-12)
    assert "psu_variance" in fit.summary().index


def test_anonymous_clusters_agree_with_dense_matrices():
    """Each unit outside the sample has a cluster of its own, whatever the population says."""
    units = population(clusters=0.8, areas=4).groupby("area").head(40)
    sample = in_villages(units, 2).query("area < 3")
    ratios = {"area_variance": 0.5, "village_variance": 0.7}
    made = sae.mixed_model(
        "y ~ x + (1 | area)", sample, area="area", population=units.drop(columns="y"),
        clusters="village", variance_ratios=ratios,
    )  # fmt: skip
    taken = units.index.isin(sample.index)
    own = np.where(taken, units["village"], -1 - units.index)
    covariance = np.eye(len(units)) + 0.7 * np.equal.outer(own, own)
    covariance += 0.5 * np.equal.outer(*[units["area"].to_numpy()] * 2)
    design, rows = np.column_stack([np.ones(len(units)), units["x"]]), np.eye(len(units))[taken]
    _, mean, posterior = dense_terms.condition(design, covariance, rows, units["y"][taken], 0)
    table, averaging = sae.fit(made, seed=1).estimates(), np.kron(np.eye(4), np.full(40, 1 / 40))
    np.testing.assert_allclose(table["estimate"], averaging @ mean, rtol=1e-8)
    relative = table["sd"] ** 2 / np.diag(averaging @ posterior @ averaging.T)
    np.testing.assert_allclose(relative, relative.mean(), rtol=1e-6)


def test_mixed_model_averages_over_a_group_that_the_population_lacks(villages):
    by_term = outcome(lambda: model("mixed_model", *villages, "+ (1 | village)"))[0]
    by_name = outcome(lambda: model("nested_error", *villages, clusters="village"))[0]
    assert "average over them" in " ".join(str(by_term).split())
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(by_term.estimates()[columns], by_name.estimates()[columns], 1e-3)


@pytest.mark.parametrize("factory", OF_UNITS)
def test_clusters_of_one_unit_or_in_the_formula_add_no_term(factory, villages):
    sample, units = villages

    def variances(sample, *more, **options):
        fit = outcome(lambda: model(factory, sample, units, *more, **options), draws=5)[0]
        return [name for name in fit.summary().index if name.endswith("variance")]

    assert variances(sample.assign(row=sample.index), clusters="row") == variances(sample)
    if factory != "nested_error":
        term = "+ (1 | village)"
        assert variances(sample, term, clusters="village") == variances(sample, term)


@pytest.mark.parametrize(
    ("factory", "options", "message"),
    [
        ("mixed_model", {"clusters": "region"}, "No area has two sampled clusters"),
        ("binomial", {"clusters": "vilage"}, "village"),
        ("poverty_map", {"clusters": 3}, "clusters is the name of a column"),
        ("nested_error", {"clusters": "village", "variance_by": "area"}, "cannot go with"),
    ],
)
def test_refusals(factory, options, message, villages):
    with pytest.raises(sae.InputError, match=message):
        model(factory, *villages, **options)


@pytest.mark.parametrize("factory", ["nested_error", "fay_herriot"])
@pytest.mark.parametrize("count", [6, 50])
def test_villages_that_differ_are_no_clusters_of_a_simple_sample(factory, count):
    units = population(clusters=0.8)
    sample = in_each_area(units, count).assign(village=units["village"], rich=units["y"] > 10)
    assert "clusters=" not in outcome(lambda: model(factory, sample, units), draws=5)[1]


def test_a_cluster_of_next_to_no_weight_leaves_its_area_in_range():
    units = population(areas=10)
    sample = in_each_area(units, 40).assign(village=units["village"])
    sample["w"] = np.exp(3 * np.random.default_rng(0).normal(size=len(sample)))
    options = {"area": "area", "population": units.drop(columns="y"), "weights": "w"}
    clustered = outcome(lambda: sae.mixed_model("y ~ x + (1 | area/village)", sample, **options))
    plain = outcome(lambda: sae.nested_error("y ~ x", sample, **options))
    assert clustered[0].estimates()["sd"].max() < 1.5 * plain[0].estimates()["sd"].max()


def panel(returning):
    """Four years in which each area's truth moves a little. The villages keep their numbers."""
    rng, years = np.random.default_rng(0), []
    units = population(clusters=1.0, areas=200).query("area >= 80")
    for year in range(2020, 2024):
        units = units.assign(y=units["y"] + rng.normal(0, 0.1, 200)[units["area"]], year=year)
        sample = in_villages(units, 4, seed=0 if returning else year)
        sample["y"] += rng.normal(size=len(sample))
        sample["psu"] = sample.groupby("area")["village"].rank("dense").astype(int)
        sample["villages"] = sample["w"] * 4
        years.append((sample.drop(columns="village"), units))
    return [pd.concat(tables, ignore_index=True) for tables in zip(*years, strict=True)]


def panel_table(sample, units):
    table = sae.direct(
        sample, "y", area=["area", "year"], weights="w", strata="area", clusters="psu",
        fpc="villages", population=area_table(units),
    )  # fmt: skip
    return sae.smooth_variances(table, area=["area", "year"])


def coverage(fit, units):
    table = fit.estimates()
    truth = units.groupby(["area", "year"])["y"].mean().loc[table.index]
    return truth.between(table["lower"], table["upper"]).mean()


def test_returning_clusters_get_their_correlation_through_a_file(tmp_path):
    sample, units = panel(returning=True)
    panel_table(sample, units).to_csv(tmp_path / "direct.csv", index=False)
    options = {"area": ["area", "year"], "se": "smoothed_se"}
    table, formula = sae.read_table(tmp_path / "direct.csv"), "direct ~ x + (1 | area)"
    bare = table.drop(columns="sampling_correlation")
    first = outcome(lambda: sae.fay_herriot(formula, bare, **options))[0]
    lags = sae.sampling_correlation(
        sample, "y", area="area", over="year", strata="area", clusters="psu"
    )
    # The households stay, and a twelfth of the variance of a village's mean is new each year.
    np.testing.assert_allclose(lags["year"], [1.1 / 1.2] * 3, atol=0.05)
    said = outcome(lambda: sae.robust_fay_herriot("direct ~ x", table, **options))[1]
    assert "returns to the same clusters" in said
    second, said = outcome(lambda: sae.fay_herriot(formula, table, **options))
    assert not said
    assert coverage(first, units) < 0.88 <= coverage(second, units)


def test_returning_clusters_get_a_lasting_effect_in_a_model_of_units():
    sample, units = panel(returning=True)
    options = {"area": ["area", "year"], "population": units[["area", "year", "x"]]}
    formula = "y ~ x + (1 | area) + (1 | area:year)"
    first, said = outcome(lambda: sae.mixed_model(formula, sample, **options, clusters="psu"))
    formula += " + " + re.search(r"Add (\(.*?\))", said)[1]
    second, said = outcome(lambda: sae.mixed_model(formula, sample, **options, clusters="psu"))
    assert not said
    assert coverage(first, units) < 0.88 <= coverage(second, units)


def test_new_clusters_under_old_numbers_are_no_panel():
    assert "sampling_correlation" not in panel_table(*panel(returning=False))
