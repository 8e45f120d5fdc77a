"""Figures that erase the uncertainty, or cannot be meant."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.results.test_benchmarked import REGIONS, districts, fitted, in_pairs, means, quiet

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")


def in_the_model(table, figures, *arguments):
    return fitted(table, *arguments, benchmark=figures)


def afterwards(table, figures, *arguments):
    return fitted(table, *arguments).benchmarked(figures)


either_way = pytest.mark.parametrize("benchmarked", [in_the_model, afterwards])


def with_a_city():
    table = districts()
    table.loc[7, ["people", "se"]] = 2_000_000, 0.01
    return table


@pytest.mark.parametrize("as_numbers", [False, True])
def test_the_surveys_own_figure_warns_where_it_erases_an_areas_uncertainty(as_numbers):
    table = with_a_city()
    rounded = sae.Benchmark(means(table, "region").round(3), by="region")
    with pytest.warns(sae.FitWarning, match=r"uncertainty of '7': .*fit\.benchmarked"):
        fitted(table, benchmark=rounded if as_numbers else REGIONS)


def test_a_register_may_fix_an_area_and_the_survey_may_narrow_many_a_little():
    table = with_a_city()
    register = means(table, "region") + 0.012 * np.array([1, -1, 1, -1, 1, -1])
    assert not fitted(table, benchmark=sae.Benchmark(register, by="region")).warnings
    assert not fitted(districts(), benchmark=REGIONS).warnings


@quiet
def test_a_count_model_and_an_indicator_warn_too():
    table = with_a_city().assign(n=200, cases=lambda x: (200 * x["y"]).round())
    counts = sae.binomial(
        "cases ~ 1", table, area="area", trials="n", size="people", benchmark=REGIONS
    )
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(8), [6000, *[100] * 7])})
    census = census.assign(region=census["area"] // 2, income=rng.lognormal(size=len(census)))
    incomes = sae.poverty_map(
        "income ~ 1", census.groupby("area").head(20), area="area", population=census,
        benchmark={"headcount": REGIONS},
    )  # fmt: skip
    for model, name in ((counts, "'7'"), (incomes, "'0'")):
        found = sae.fit(model, draws=100, seed=1).warnings
        assert any(f"uncertainty of {name}" in text for text in found)


def test_a_fixed_region_or_change_says_so_and_has_no_probability(tmp_path):
    table = in_pairs("year", [2022, 2023])
    figures = means(table, ["region", "year"]).drop((5, 2023))
    fit = in_the_model(
        table, sae.Benchmark(figures, by=["region", "year"]), "y ~ (1 | area)", ["area", "year"]
    )
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sae.load(tmp_path / "fit.nc")):
        change = each.change("year", 2022, 2023, by="region")
        assert change["probability_of_increase"].isna().tolist() == [True] * 5 + [False]
        assert "The benchmark fixes the change for '0', '1', '2' and 2 more" in str(change)
        assert "The benchmark fixes the estimate for '2022', so" in str(each.aggregate("year"))
    assert fit.change("year", 2022, 2023)["probability_of_increase"].notna().all()


@quiet
def test_a_change_between_full_counts_keeps_its_probability_and_a_fixed_one_is_reported(tmp_path):
    table = in_pairs("year", [2022, 2023])
    table.loc[table["area"] == 0, "se"] = 0
    table.loc[table["area"] == 1, "region"] = 9
    figures = sae.Benchmark("sample", by=["region", "year"])
    fit = fitted(table, area=["area", "year"], zero_variance="exact", benchmark=figures)
    chance = fit.change("year", 2022, 2023)["probability_of_increase"]
    assert chance[0] in (0, 1)
    assert np.isnan(chance[1])
    page = fit.report(tmp_path / "report.html", change=("year", 2022, 2023))
    assert "1 fixed" in page.read_text("utf-8")


def many_regions():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"area": range(200), "region": np.arange(200) // 8, "se": 0.02})
    return table.assign(y=rng.normal(0.2, 0.03, 200), people=1000.0)


@either_way
@pytest.mark.parametrize(("ratio", "side"), [(1.07, "high"), (0.93, "low")])
def test_regions_that_are_each_plausible_and_all_off(benchmarked, ratio, side):
    table = many_regions()
    totals = 8000 * means(table, "region")
    assert not benchmarked(table, sae.Benchmark(totals, by="region", scale="total")).warnings
    with pytest.warns(sae.FitWarning, match=f"together too {side}: .* another year"):
        benchmarked(table, sae.Benchmark(ratio * totals, by="region", scale="total"))


@either_way
def test_regions_that_are_all_too_high_in_one_year(benchmarked):
    table = many_regions().merge(pd.DataFrame({"year": [2021, 2022, 2023]}), how="cross")
    figures = means(table, ["region", "year"]) * np.tile([1, 1.05, 1], 25)
    with pytest.warns(sae.FitWarning, match="together too high for year 2022"):
        benchmarked(table, sae.Benchmark(figures, by=["region", "year"]), "y ~ 1", ["area", "year"])


@either_way
@pytest.mark.parametrize(("column", "values"), [("year", [2022, 2023]), ("sex", ["F", "M"])])
def test_an_area_that_is_missing_from_its_region(benchmarked, column, values):
    table = in_pairs(column, values)
    figures = sae.Benchmark(means(table, ["region", column]), by=["region", column])
    model = ("y ~ 1", ["area", column])
    with pytest.warns(sae.FitWarning, match=f"missing from it for another: '4 in {values[1]}'"):
        benchmarked(table.drop(index=9), figures, *model)
    table.loc[9, "y"] = np.nan  # as the warning advises
    assert not benchmarked(table, figures, *model).warnings


@either_way
def test_counties_inside_states_are_not_missing_from_the_other_states(benchmarked):
    table = districts().drop(index=[3, 9, 10, 16, 17, 22]).eval("county = area % 6")
    assert not benchmarked(table, REGIONS, "y ~ 1", ["region", "county"]).warnings
