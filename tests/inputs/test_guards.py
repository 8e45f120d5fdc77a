"""Samples and populations that cannot be what the user meant."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from tests.surveys import outcome

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def people(seed=0, areas=30):
    rng = np.random.default_rng(seed)
    area = np.repeat(range(areas), 400)
    census = pd.DataFrame({"area": area, "age": rng.choice(["young", "middle", "old"], len(area))})
    census["pay"] = 5 + rng.normal(size=areas)[area] + rng.normal(size=len(area))
    census["town"] = (rng.random(len(area)) < np.linspace(0.2, 0.8, areas)[area]).astype(int)
    census["y"] = census["pay"] + rng.normal(size=areas)[area] + rng.normal(size=len(area))
    return census.groupby("area").head(25), census


def said(formula, sample, population, factory=sae.nested_error, **options):
    made = factory(formula, sample, area="area", population=population, **options)
    return " ".join(origin_of(made).specification.warnings())


@pytest.mark.parametrize(
    ("column", "recode"),
    [
        ("pay", lambda x: 12 * x),
        ("pay", lambda x: 0.8 * x),
        ("pay", lambda x: 5 + (x - 5) / 10),
        ("pay", lambda x: 5 + (x - 5) * 10),
        ("town", lambda x: x + 1),
        ("town", lambda x: 1 - x),
    ],
)
def test_other_units_or_codes_name_the_column(column, recode):
    sample, census = people()
    found = said("y ~ pay + town", sample, census.assign(**{column: recode(census[column])}))
    assert f"'{column}'" in found
    assert f"'{({'pay', 'town'} - {column}).pop()}'" not in found


def test_chance_and_oversampling_are_no_mismatch():
    for seed in range(10):
        sample, census = people(seed)
        assert said("y ~ pay + town + age", sample, census) == ""
    twice = pd.concat([sample, census[census["town"] == 1].groupby("area").tail(12)])
    assert said("y ~ pay + town", twice, census) == ""


def test_a_code_for_missing_in_one_area_is_named():
    sample, census = people()
    means = census.groupby("area").agg(pay=("pay", "mean"), units=("y", "size")).reset_index()
    means.loc[3, "pay"] = -999
    assert "in '3'" in said("y ~ pay", sample[sample["area"] != 3], means, size="units")


@pytest.mark.parametrize("sampled", [True, False])
def test_a_code_for_missing_in_a_table_of_areas_is_named(sampled):
    milk = sae.datasets.milk().astype({"n": float})
    milk.loc[0, "n"] = -666666666
    if not sampled:
        milk.loc[0, ["spending", "se"]] = np.nan
    fit = sae.fit(sae.fay_herriot("spending ~ n", milk, area="area", se="se"), seed=1, draws=50)
    assert "-666,666,666" in fit.warnings[0]


@pytest.mark.parametrize(
    ("factory", "formula"),
    [(sae.nested_error, "poor ~ pay"), (sae.mixed_model, "poor ~ (1 | area)")],
)
def test_a_linear_model_of_zeros_and_ones_points_to_the_binomial(factory, formula):
    sample, census = people()
    assert "sae.binomial" in said(formula, sample.assign(poor=sample["y"] < 3), census, factory)


@pytest.mark.parametrize("factor", ["age", "town"])
def test_a_sampled_cell_that_the_population_lacks_is_named(factor):
    sample, census = people()
    cells = census.groupby(["area", factor]).size().rename("units").reset_index()
    assert said(f"y ~ {factor}", sample, cells, size="units") == ""
    found = said(f"y ~ {factor}", sample, cells.iloc[1:], size="units")
    assert factor in found
    assert "'0'" in found
    assert "more for '0'" in said(
        f"y ~ {factor}", sample, cells.iloc[[0, *cells.index]], size="units"
    )


def test_two_areas_of_one_name_are_named():
    segments, counties = (
        table.rename(columns={"county": "area"}) for table in sae.datasets.iowa_crops()
    )
    same = {"Worth": "Hardin"}
    found = said("corn ~ 1", segments.replace(same), counties.replace(same), size="segments")
    assert "'Hardin'" in found


def test_a_variance_for_each_area_warns_only_of_skewed_errors():
    for seed in range(5):
        sample, census = people(seed)
        rng = np.random.default_rng(seed)
        unequal = sample.assign(y=9 + rng.normal(0, np.exp(rng.normal(size=30))[sample["area"]]))
        assert said("y ~ pay", unequal, census, variance_by="area") == ""
        skewed = sample.assign(y=rng.lognormal(0, 0.8, len(sample)))
        assert "skewed" in said("y ~ pay", skewed, census, variance_by="area")


def test_small_areas_that_differ_from_large_ones_warn_until_size_is_a_covariate():
    rng = np.random.default_rng(0)
    sizes = np.geomspace(50, 5000, 40).astype(int)
    census = pd.DataFrame({"area": np.repeat(range(40), sizes), "size": np.repeat(sizes, sizes)})
    census["y"] = 20 + 3 * np.log(census["size"]) + rng.normal(0, 5, len(census))
    sample = census.sample(600, random_state=0)
    plain, mended = (
        outcome(partial(sae.nested_error, formula, sample, area="area", population=census))[1]
        for formula in ("y ~ 1", "y ~ log(size)")
    )
    assert "higher in large areas" in plain
    assert mended == ""


def test_a_transform_that_misses_the_tail_warns_of_the_mean():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(30), 200), "x": rng.normal(size=6000)})
    lognormal = census.assign(y=np.exp(0.3 * census["x"] + rng.normal(0, 0.6, 6000))).iloc[::3]
    longer = lognormal.assign(y=lognormal["y"] * np.where(rng.random(2000) < 0.01, 20, 1))
    for sample, warns in ((lognormal, False), (longer, True)):
        found = said("y ~ x", sample, census, sae.poverty_map, transform="log")
        assert ("national figures" in found) == warns
