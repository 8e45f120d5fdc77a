"""The checks on area size and on regions: each is heard in every model, and its advice works."""

import re

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.surveys import errors, in_each_area, model, outcome, population

TAKE_TERMS = ["fay_herriot", "mixed_model", "binomial", "binomial by area", "poverty_map"]
OTHERS = ["nested_error", "robust_fay_herriot", "beta_binomial", "measurement_error"]


def said_and_mended(factory, sample, units, by=None):
    """The first fit and its warnings; then those of the model that the first warning advises."""
    first, said = outcome(lambda: model(factory, sample, units), by)
    advice = re.search(r"(?:Add|add|with) (\S*\(.*?\)) (?:to|in) the formula", said)
    assert advice, said
    term = advice[1].removeprefix("(1 | area) + ")
    if other := re.findall(r"sae\.(\w+)", said[: advice.end()]):
        factory = "binomial by area" if other[-1] == "binomial" else other[-1]
    return first, said, *outcome(lambda: model(factory, sample, units, f"+ {term}"), by)


@pytest.mark.parametrize("factory", TAKE_TERMS + OTHERS)
def test_a_trend_with_size_is_mended_by_its_logarithm(factory):
    units = population(trend=0.45)
    small = units[units["area"] < 15].groupby("area").size().index
    sample = in_each_area(units)
    sample = sample[~sample["area"].isin(small[::3].union(small[1::3]))]  # as in any real survey
    first, said = outcome(lambda: model(factory, sample, units))
    assert "higher in large areas" in said
    assert "too high" in said
    assert "log(size())" in said
    instead = {"beta_binomial": "binomial by area", "measurement_error": "fay_herriot"}
    second, said = outcome(
        lambda: model(instead.get(factory, factory), sample, units, "+ log(size())")
    )
    assert "large areas" not in said
    before, after = (errors(fit, units)[0][small].mean() for fit in (first, second))
    assert abs(after) < before / 2


@pytest.mark.parametrize("factory", ["fay_herriot", "nested_error", "poverty_map"])
def test_a_variance_that_falls_with_size_is_mended_by_its_term(factory):
    units = population(small=2, areas=150)
    sample = units.drop(columns="village").sample(900, random_state=0).assign(w=1)
    first, said, second, later = said_and_mended(factory, sample, units)
    assert "smallest quarter will cover" in said
    assert "small areas" not in later
    before, after = (errors(fit, units)[1].sort_index().head(38).mean() for fit in (first, second))
    assert before < 0.85 <= after


@pytest.mark.parametrize("factory", TAKE_TERMS + OTHERS)
def test_regions_that_differ_are_mended_by_their_effect(factory):
    units = population(regions=0.5)
    first, said, second, later = said_and_mended(factory, in_each_area(units, 6), units, "region")
    assert "between the groups of 'region'" in said
    assert "groups" not in str(first)  # only those who ask for regions need to hear it
    assert not later
    with pytest.warns(sae.FitWarning, match="groups of 'region'"):
        before = errors(first, units, first.aggregate("region"), "region")[0]
    after = errors(second, units, second.aggregate("region"), "region")[0]
    assert np.std(after) < np.std(before)


def test_a_saved_fit_checks_regions_from_a_mapping_and_says_to_add_the_column(tmp_path):
    units = population(regions=0.5)
    outcome(lambda: model("fay_herriot", in_each_area(units, 6), units))[0].save(tmp_path / "f.nc")
    zones = units.groupby("area")["region"].first().rename("zone")
    with pytest.warns(sae.FitWarning, match=r"a column 'zone'. Add \(1 \| zone\)"):
        sae.load(tmp_path / "f.nc").aggregate(zones)


@pytest.mark.parametrize("factory", ["fay_herriot", "nested_error"])
def test_a_sound_model_seldom_hears_of_any(factory):
    alarms = 0
    for seed in range(40):
        units = population(seed)
        sample = in_each_area(units, 6, seed)
        alarms += bool(outcome(lambda: model(factory, sample, units), "region", 25)[1])  # noqa: B023
    assert alarms <= 4


def test_large_samples_make_different_regions_harmless():
    units = population(regions=0.5)
    assert not outcome(lambda: model("fay_herriot", in_each_area(units, 60), units), "region")[1]


@pytest.mark.parametrize("factory", ["fay_herriot", "robust_fay_herriot"])
def test_areas_of_few_units_need_no_residual_to_be_heard_of(factory):
    """The areas are alike, so a small one's mean strays by its own units alone."""
    rng = np.random.default_rng(0)
    area = np.repeat(range(200), np.geomspace(15, 1500, 200).astype(int))
    units = pd.DataFrame({"area": area, "region": 0, "x": rng.normal(size=200)[area]})
    units["y"] = 10 + units["x"] + rng.normal(size=len(area))
    sample = units.sample(4000, random_state=0).assign(w=1)
    first, said, second, _ = said_and_mended(factory, sample, units)
    assert "so few units" in said
    before, after = (errors(fit, units)[1].sort_index().head(50).mean() for fit in (first, second))
    assert before < 0.6
    assert after > before + 0.15


def test_a_regression_carried_far_on_few_cases_names_the_covariate_to_leave_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(60), "n": np.repeat([25, 0], 30), "x": rng.normal(size=60)})
    table["wild"] = rng.normal(size=60) * np.repeat([1, 4], 30)
    table["y"] = rng.binomial(table["n"], 0.03)

    def fitted(covariates):
        made = sae.binomial(f"y ~ {covariates}", table, area="area", trials="n")
        fit, said = outcome(lambda: made, draws=250)
        return fit.estimates()["estimate"].mean() / (table["y"].sum() / table["n"].sum()), said

    (before, said), (after, later) = fitted("x + wild"), fitted("x")
    assert "leave 'wild' out first" in said
    assert not later
    assert abs(after - 1) < (before - 1) / 2
