"""`Fit.benchmarked`. The contract suite has what holds for every model."""

import subprocess
import sys
import warnings
from functools import wraps

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import sae_pymc as sae
from tests.models.poverty_map.cases import country

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")
REGIONS = sae.Benchmark("sample", by="region")


def quiet(test):
    """For a test of the arithmetic, on figures or chains that rightly warn.

    A ``filterwarnings`` mark on the test would lose to that of the module.
    """

    @wraps(test)
    def without_warnings(*arguments, **keywords):
        warnings.simplefilter("ignore", sae.FitWarning)
        return test(*arguments, **keywords)

    return without_warnings


def districts(mean=0.2, spread=0.04, se=0.03):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(36), "region": np.arange(36) // 6, "se": se})
    table["zone"] = table["region"] // 3
    return table.assign(y=rng.normal(mean, spread, 36), people=rng.integers(500, 5000, 36))


def fitted(table, formula="y ~ 1", area="area", **options):
    model = sae.fay_herriot(formula, table, area=area, se="se", size="people", **options)
    return sae.fit(model, seed=1)


def in_pairs(column, values):
    """The districts twice, with errors of their own."""
    table = districts().merge(pd.DataFrame({column: values}), how="cross")
    rng = np.random.default_rng(1)
    table["y"] += rng.normal(0, 0.03, len(table))
    return table.assign(people=rng.integers(500, 5000, len(table)))


def means(table, by, column="y"):
    totals = table.assign(total=table[column] * table["people"]).groupby(by)[["total", "people"]]
    return totals.sum().eval("total / people")


def draws(fit):
    return fit._record.samples["area_mean"]


def notes(fit):
    return " ".join(fit._record.description.notes)


@pytest.fixture(scope="module")
def fit():
    return fitted(districts())


@pytest.fixture(scope="module")
def years():
    return fitted(in_pairs("year", [2022, 2023]), "y ~ C(year) + (1 | area)", ["area", "year"])


@pytest.fixture(scope="module")
def sexes():
    return fitted(in_pairs("sex", ["F", "M"]), "y ~ sex + (1 | area)", ["area", "sex"])


def test_amounts_move_by_one_ratio_in_each_region(fit):
    table, before = districts(), fit.estimates()["estimate"]
    ratio = means(table, "region") / means(table.assign(y=before), "region")
    after = fit.benchmarked(REGIONS).estimates()["estimate"]
    np.testing.assert_allclose(after, before * table["region"].map(ratio), 1e-10)
    pd.testing.assert_series_equal(fit.estimates()["estimate"], before)


def test_values_of_either_sign_move_by_one_amount():
    table = districts(mean=0)
    fit = fitted(table)
    before = fit.estimates()["estimate"]
    gap = means(table, "region") - means(table.assign(y=before), "region")
    after = fit.benchmarked(REGIONS).estimates()["estimate"]
    np.testing.assert_allclose(after, before + table["region"].map(gap), atol=1e-13)


@quiet
def test_shares_move_by_one_ratio_of_their_odds():
    table = districts(mean=0.9, spread=0.03, se=0.02)
    fit = fitted(table, transform="logit")
    logit = special.logit(fit.estimates()["estimate"])
    shift = optimize.brentq(
        lambda x: np.average(special.expit(logit + x), weights=table["people"]) - 0.97, 0, 5
    )
    published = fit.benchmarked(0.97)
    np.testing.assert_allclose(published.estimates()["estimate"], special.expit(logit + shift))
    assert draws(published).max() <= 1


@quiet
@pytest.mark.parametrize("top", [1, 100])
def test_a_linear_model_of_shares_keeps_its_estimates_under_the_top(top):
    table = districts(mean=0.92, spread=0.04, se=0.005).eval("y = y.clip(0, 0.995)")
    table[["y", "se"]] *= top
    published = fitted(table).benchmarked(0.96 * top)
    assert published.estimates()["estimate"].max() < top
    assert published.aggregate(None)["estimate"].item() == pytest.approx(0.96 * top, 1e-10)


@quiet
@pytest.mark.parametrize("ratio", [0.6, 0.8, 1.4, 2])
@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_draws_stay_in_range_and_keep_their_moments_under_a_large_move(transform, ratio):
    fit = fitted(districts(), transform=transform)
    published = fit.benchmarked(ratio * fit.aggregate(None)["estimate"].item())
    before, after, moved = fit.estimates(), published.estimates(), draws(published)
    assert moved.min() >= 0
    assert transform == "log" or moved.max() <= 1
    np.testing.assert_allclose(moved.mean(0), after["estimate"], 1e-9)
    wanted = np.hypot(before["sd"], after["estimate"] - before["estimate"])
    np.testing.assert_allclose(moved.std(0), wanted, 0.05)


@quiet
def test_categories_stay_shares_under_a_large_move():
    counts = np.random.default_rng(0).multinomial(30, [0.6, 0.3, 0.1], 20)
    table = pd.DataFrame(counts, columns=list("abc")).assign(area=range(20))
    fit = sae.fit(sae.dirichlet_multinomial(table, area="area", counts=list("abc")), seed=1)
    published = fit.benchmarked({"a": 0.75, "b": 0.2, "c": 0.05})
    moved, table = draws(published), published.estimates()
    assert moved.min() >= 0
    np.testing.assert_allclose(moved.sum(-1), 1, 1e-12)
    np.testing.assert_allclose(moved.mean(0).ravel(), table["estimate"], 1e-9)
    np.testing.assert_allclose(moved.std(0).ravel(), table["sd"], 0.15)
    np.testing.assert_allclose(published.aggregate(None)["estimate"], [0.75, 0.2, 0.05], 1e-10)


def test_an_area_that_dominates_its_region_keeps_its_sd():
    table = districts()
    table.loc[0, ["people", "se"]] = 2_000_000, 0.01
    fit = fitted(table)
    before, after = (x.estimates().loc[0] for x in (fit, fit.benchmarked(REGIONS)))
    assert 0.005 < before["sd"] <= after["sd"] < 0.0115
    move = after["estimate"] - before["estimate"]
    assert after["sd"] == pytest.approx(np.hypot(before["sd"], move), 1e-9)


def test_every_sum_and_difference_has_its_posterior_mean_squared_error(years):
    published = years.benchmarked(sae.Benchmark("sample", by=["region", "year"]))
    for table in (
        lambda fit: fit.aggregate(["zone", "year"]),
        lambda fit: fit.aggregate("year", scale="total"),
        lambda fit: fit.change("year", 2022, 2023),
        lambda fit: fit.change("year", 2022, 2023, by="region"),
    ):
        before, after = table(years), table(published)
        error = np.hypot(before["sd"], after["estimate"] - before["estimate"])
        np.testing.assert_allclose(after["sd"], error, 0.035)
        assert "Benchmarked. In each of 12 regions" in str(after)
    chance = published.change("year", 2022, 2023, by=[])["probability_of_increase"].item()
    assert 0.001 < chance < 0.999


def test_an_area_that_is_known_exactly_stays():
    table = districts()
    table.loc[3, "se"] = 0
    row = fitted(table, zero_variance="exact").benchmarked(REGIONS).estimates().loc[3]
    assert (row["estimate"], row["sd"]) == (pytest.approx(table.loc[3, "y"], 1e-12), 0)


def test_counts_are_the_rates_times_the_sizes_and_a_full_count_stays():
    table = districts().assign(n=40, cases=lambda x: (40 * x["y"]).round())
    table.loc[3, "people"] = 40
    model = sae.beta_binomial(table, area="area", successes="cases", trials="n", size="people")
    published = sae.fit(model, seed=1).benchmarked(REGIONS)
    rates, counts = published.estimates(), published.estimates(scale="total")
    np.testing.assert_allclose(counts["estimate"], rates["estimate"] * table["people"], 1e-9)
    assert counts.loc[3, "estimate"] == pytest.approx(table.loc[3, "cases"], 1e-12)
    assert counts.loc[3, "sd"] == 0


def test_sample_is_the_mean_over_the_sampled_areas_and_leaves_an_unsampled_region_free():
    table = districts()
    table.loc[[0, *range(30, 36)], "y"] = np.nan
    fit = fitted(table)
    published = fit.benchmarked(REGIONS)
    found = published.aggregate("region")["estimate"]
    np.testing.assert_allclose(found[:5], means(table.dropna(), "region"), 1e-10)
    np.testing.assert_array_equal(draws(published)[:, 30:], draws(fit)[:, 30:])
    assert "Left free, having no figure: '5'" in " ".join(str(published).split())


@quiet
def test_sample_is_what_direct_gives_for_the_region():
    tables = country()
    survey, census = tables["data"], tables["population"]
    areas = census.groupby(["area", "region"]).size().rename("people").reset_index()
    design = {"y": "income", "weights": "weight"}
    table = sae.direct(survey, area="area", population=areas, **design).assign(se=15)
    by_unit = sae.nested_error(
        "income ~ x", survey, area="area", population=census, weights="weight"
    )
    regions = sae.direct(survey, area="region", **design)
    for fit in (fitted(table, "direct ~ 1"), sae.fit(by_unit, seed=1)):
        for figures in (REGIONS, sae.Benchmark(regions, by="region")):
            found = fit.benchmarked(figures).aggregate("region")["estimate"].sort_index()
            np.testing.assert_allclose(found, regions["direct"], 1e-10)
        whole = sae.direct(survey, area=None, **design)
        found = fit.benchmarked(whole).aggregate(None)["estimate"]
        np.testing.assert_allclose(found, whole["direct"], 1e-10)


def test_nested_levels_that_agree_are_all_met_in_any_order_and_scale(fit):
    table = districts()
    totals = means(table, "zone") * table.groupby("zone")["people"].sum()
    nation = np.average(table["y"], weights=table["people"])
    levels = [REGIONS, nation, sae.Benchmark(totals, by="zone", scale="total")]
    published = fit.benchmarked(levels)
    assert "adjusted" not in notes(published)
    np.testing.assert_allclose(
        published.aggregate("zone", scale="total")["estimate"], totals, 1e-10
    )
    np.testing.assert_allclose(draws(published), draws(fit.benchmarked(levels[::-1])), 1e-9)
    np.testing.assert_allclose(draws(published), draws(fit.benchmarked(REGIONS)), 1e-8)


def test_a_level_that_misses_the_one_above_is_adjusted_first(fit):
    table = districts()
    regions, nation = means(table, "region"), np.average(table["y"], weights=table["people"])
    published = fit.benchmarked([sae.Benchmark(regions, by="region"), 1.01 * nation])
    np.testing.assert_allclose(published.aggregate("region")["estimate"], 1.01 * regions, 1e-10)
    assert "The figures by region were first adjusted" in notes(published)
    with pytest.warns(sae.FitWarning, match="first adjusted"):
        fit.benchmarked([sae.Benchmark(regions, by="region"), 1.08 * nation])
    with pytest.raises(sae.InputError, match=r"contradict.* by region gives 0\.19.* gives 0\.3"):
        fit.benchmarked([sae.Benchmark(regions, by="region"), 0.3])


def test_crossed_levels_are_met_together_by_a_ratio_for_each(sexes):
    table = in_pairs("sex", ["F", "M"])
    nation = 1.005 * np.average(table["y"], weights=table["people"])
    published = sexes.benchmarked([REGIONS, sae.Benchmark("sample", by="sex"), nation])
    for by in ("region", "sex"):
        found = published.aggregate(by)["estimate"]
        np.testing.assert_allclose(found, 1.005 * means(table, by), 1e-10)
    ratio = published.estimates()["estimate"] / sexes.estimates()["estimate"]
    assert np.linalg.matrix_rank(ratio.unstack(), 1e-9) == 1


def test_crossed_levels_are_reconciled_within_each_year():
    table = in_pairs("sex", ["F", "M"]).merge(pd.DataFrame({"year": [1, 2]}), how="cross")
    fit = fitted(table, area=["area", "sex", "year"])
    regions, sexes = means(table, ["region", "year"]), means(table, ["sex", "year"])
    drift = np.array([1.01, 0.99])
    levels = [
        sae.Benchmark(regions, by=["region", "year"]),
        sae.Benchmark(sexes * np.tile(drift, 2), by=["sex", "year"]),
    ]
    found = fit.benchmarked(levels).aggregate(["region", "year"])["estimate"]
    np.testing.assert_allclose(found, regions * np.tile(drift, 6), 1e-10)


def test_regions_without_a_figure_take_up_what_the_nation_needs(years):
    table = in_pairs("year", [2022, 2023])
    regions, nation = means(table, ["region", "year"]).drop((5, 2023)), means(table, "year")
    levels = [sae.Benchmark(regions, by=["region", "year"]), sae.Benchmark(nation, by="year")]
    found = years.benchmarked(levels).aggregate(["region", "year"])["estimate"]
    np.testing.assert_allclose(found, means(table, ["region", "year"]), 1e-9)


@quiet
def test_figures_that_only_impossible_estimates_could_meet_are_refused(years):
    regions = means(in_pairs("year", [2022, 2023]), ["region", "year"]).drop((5, 2023))
    levels = [sae.Benchmark(regions, by=["region", "year"]), sae.Benchmark({2023: 0.1}, by="year")]
    with pytest.raises(sae.InputError, match=r"No estimates .* by year, in '2023'.* by region"):
        years.benchmarked(levels)


@quiet
def test_each_indicator_has_its_own_figures():
    model = sae.poverty_map(
        "income ~ x", area="area", indicators=["mean", "headcount", "gini"], **country()
    )
    fit = sae.fit(model, draws=250, seed=1)
    rates = fit.aggregate("region", category="headcount")["estimate"].droplevel(1) * 1.1
    published = fit.benchmarked([{"headcount": sae.Benchmark(rates, by="region")}, {"mean": 170}])
    found = published.aggregate("region", category="headcount")["estimate"]
    np.testing.assert_allclose(found, rates, 1e-10)
    assert published.aggregate(None, category="mean")["estimate"].item() == pytest.approx(170)
    np.testing.assert_array_equal(draws(published)[..., 2], draws(fit)[..., 2])
    assert "and so is each of 'gini'" in notes(published)
    with pytest.raises(sae.InputError, match="'gini', which is no mean"):
        fit.benchmarked({"gini": 0.3})


def test_benchmarking_again_starts_afresh_and_says_so(fit):
    with pytest.warns(sae.FitWarning, match="replace those"):
        again = fit.benchmarked(0.2).benchmarked(REGIONS)
    np.testing.assert_array_equal(draws(again), draws(fit.benchmarked(REGIONS)))


def test_a_benchmark_of_the_model_is_not_passed_over():
    with pytest.raises(sae.InputError, match="nothing can bring it back"):
        fitted(districts(), benchmark=0.2).benchmarked(0.21)
    with pytest.warns(sae.FitWarning, match="benchmark of its own"):
        fitted(districts(), benchmark=0.2).benchmarked(REGIONS)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ([], "Give the figures"),
        (None, "Give the figures"),
        (sae.Benchmark(0.2, se=0.01), "take no se"),
        ([0.2, sae.Benchmark("sample", by="region", weights="se")], "different weights"),
        (sae.Benchmark({0: 0.2}, by="region"), "no figure for '1'"),
        (pd.DataFrame({"direct": [0.2, 0.3]}), "Name its column of regions"),
        (sae.Benchmark(pd.DataFrame({"direct": [0.2]}), by="region"), "no column 'region'"),
    ],
)
def test_bad_figures_are_refused(fit, figures, message):
    with pytest.raises(sae.InputError, match=message):
        fit.benchmarked(figures)


def test_one_figure_for_all_years_must_be_asked_for(years):
    with pytest.raises(sae.InputError, match="by='year'"):
        years.benchmarked(0.2)
    found = years.benchmarked(sae.Benchmark(0.2, by=[])).aggregate(None)["estimate"]
    assert found.item() == pytest.approx(0.2, 1e-10)


@quiet
def test_withheld_counts_give_no_figure_of_the_sample():
    table = districts().assign(n=60, cases=lambda x: (60 * x["y"]).round())
    table["cases"] = table["cases"].mask(table["cases"] < 10)
    model = sae.binomial("cases ~ 1", table, area="area", trials="n", withheld=(0, 9))
    with pytest.raises(sae.InputError, match="withheld"):
        sae.fit(model, draws=50, seed=1).benchmarked("sample")


def test_every_result_says_how_it_was_benchmarked(fit, tmp_path):
    published = fit.benchmarked([REGIONS, "sample"])
    for result in (published, published.ranks(), published.exceedance(0.2)):
        assert "squared adjustment" in " ".join(str(result).split())
    assert "Note" not in str(fit.ranks()) + str(fit.aggregate("region"))
    for ax in (published.plot_estimates(), published.plot_cv(), published.plot_posteriors()):
        assert any("for all areas and by region" in text.get_text() for text in ax.texts)
    page = published.report(tmp_path / "report.html").read_text("utf-8")
    assert "root mean squared error" in page
    assert "posterior standard deviation and" not in page


@quiet
def test_the_checks_and_the_predictions_are_those_of_the_model():
    fit = fitted(districts(), transform="log")
    published = fit.benchmarked(REGIONS)
    pd.testing.assert_frame_equal(published.diagnostics().checks, fit.diagnostics().checks)
    for group in ("log_likelihood", "posterior_predictive"):
        assert published.idata[group].equals(fit.idata[group])
    np.testing.assert_array_equal(
        published.idata.posterior["area_mean"].to_numpy().reshape(4000, -1), draws(published)
    )


def test_a_loaded_fit_is_benchmarked_without_pymc(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    code = (
        "import sys, sae_pymc as sae\n"
        "sae.load(sys.argv[1]).benchmarked(0.2).save(sys.argv[1])\n"
        "assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"], check=True)
    np.testing.assert_array_equal(draws(sae.load(tmp_path / "fit.nc")), draws(fit.benchmarked(0.2)))


def test_chilean_comunas_agree_with_the_surveys_regions_and_nation(external_data):
    households = sae.read_table(external_data / "chile_2020_households.csv")
    comunas = sae.read_table(external_data / "chile_2020_areas.csv")
    design = {
        "y": "poor", "members": "size", "weights": "weight", "strata": "stratum",
        "clusters": "cluster", "lonely_cluster": "adjust",
    }  # fmt: skip
    table = sae.direct(households, area="area", population=comunas, **design)
    table = sae.smooth_variances(table, area="area", transform="arcsine")
    model = sae.fay_herriot(
        "direct ~ log(size()) + (1 | region) + by_size(area)", table, area="area",
        se="smoothed_se", size="population_2017", transform="arcsine",
    )  # fmt: skip
    published = sae.fit(model, seed=1).benchmarked([REGIONS, "sample"])

    people = households.merge(comunas).eval("people = weight * size")
    nation = np.average(people["poor"], weights=people["people"])
    assert published.aggregate(None)["estimate"].item() == pytest.approx(nation, 1e-10)
    regions = published.aggregate("region")["estimate"].sort_index()
    np.testing.assert_allclose(regions, means(people, "region", "poor"), 0.006)
    arica = table.set_index("area").loc["15101"].copy()
    cv = published.estimates().loc["15101", "cv"]
    assert cv == pytest.approx(arica["direct_se"] / arica["direct"], 0.25)
    assert "17,574,003, which is 10.0% less than the survey's population" in notes(published)
    assert f"against the survey's {people['people'] @ people['poor'] // 1000 * 1000:,}" in notes(
        published
    )
