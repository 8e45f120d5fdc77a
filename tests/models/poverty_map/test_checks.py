"""Bad input is refused, and a doubtful fit says so."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.results.checks.guards import guarded
from tests.models.poverty_map.cases import country
from tests.models.poverty_map.test_poverty_map import fitted


def changed(role, **columns):
    tables = country(sizes=(100,) * 20, sampled=30)
    for table in tables.values():
        table["owner"] = (table["size"] > 2) * 1
    tables[role] = tables[role].assign(**columns)
    return tables


def one_row(name, value):
    return {name: lambda table: table[name].mask(np.arange(len(table)) == 5, value)}


@pytest.mark.parametrize(
    ("role", "columns", "options", "message"),
    [
        ("population", one_row("x", np.nan), {}, "'x' of the population has missing values"),
        ("population", one_row("size", 0), {"members": "size"}, "'size' of the population is zero"),
        (
            "population",
            one_row("size", 9),
            {"formula": "income ~ C(size)"},
            "not found in the data",
        ),
        ("population", {"size": 1}, {"formula": "income ~ C(size)"}, "not in the population"),
        ("data", {"area": lambda t: t["area"] + 99}, {}, "Sampled areas not found"),
        ("data", one_row("cluster", 999), {"formula": "income ~ x + (1 | cluster)"}, "rename"),
        ("data", one_row("weight", -1), {"weights": "weight"}, "negative in row 6"),
        ("data", {}, {"line": "weight"}, "population has no column 'weight'"),
        ("data", {}, {"line": 0}, "positive number"),
        ("data", {"income": lambda t: t["income"] - 1e4}, {}, "Give line="),
        ("data", {"income": lambda t: t["owner"]}, {}, "sae.binomial"),
        ("data", {"income": lambda t: t["x"] + 9}, {"transform": None}, "exactly"),
        ("data", {}, {"indicators": ["head_count"]}, "Did you mean 'headcount'"),
        ("data", {}, {"indicators": ["gap", "gap"]}, "twice"),
        ("data", {}, {"indicators": [np.mean]}, "mapping from a name"),
        ("data", {}, {"indicators": {"mine": lambda values: 1}}, "'mine' must take"),
        (
            "data",
            {"income": lambda t: t["income"] * t["owner"]},
            {"indicators": "quintile_share"},
            "no finite",
        ),
        (
            "data",
            {"code": lambda t: t["area"]},
            {"formula": "income ~ x + (1 | code)"},
            "cannot be told from the area's",
        ),
        ("data", {}, {"formula": "income ~ x + bym2(area)"}, "needs neighbours="),
        ("data", {}, {"transform": "sqrt"}, "must be one of"),
        ("data", {}, {"benchmark": 0.2}, "Say which indicator"),
        ("data", {}, {"benchmark": {"gini": 0.4}, "indicators": ["gap", "gini"]}, "no mean"),
        ("data", {}, {"benchmark": {"headcount": 20}}, "not a percentage"),
        (
            "data",
            {},
            {"prior": {"coefficients": pm.Laplace.dist(0, 1)}, "weights": "weight"},
            "Normal",
        ),
    ],
)
def test_bad_input_is_refused(role, columns, options, message):
    options = {"formula": "income ~ x"} | options
    with pytest.raises(sae.InputError, match=message):
        sae.poverty_map(**changed(role, **columns), area="area", **options)


@pytest.mark.parametrize(
    ("name", "coding"),
    [
        ("owner", lambda t: 1 - t["owner"]),
        ("owner", lambda t: 2 - t["owner"]),
        ("owner", one_row("owner", 9)["owner"]),
        ("x", lambda t: 100 * t["x"]),
        ("x", one_row("x", 999)["x"]),
    ],
)
def test_another_coding_in_the_census_is_named_before_the_fit(name, coding):
    tables = changed("population", **{name: coding})
    with pytest.warns(sae.FitWarning, match=f"'{name}' "):
        sae.poverty_map("income ~ x + owner", **tables, area="area")


def warnings_of(tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)
        fit = fitted(tables, draws=400, **options)
    return " ".join(fit.warnings), fit.diagnostics().checks["status"]


def test_a_sound_model_passes_its_checks():
    text, status = warnings_of(changed("data"), indicators=["mean", "headcount", "gini"])
    assert "intervals" not in text
    assert (status[["national figures", "normality", "covariates"]] == "ok").all()


def test_a_wrong_scale_fails_normality_and_the_national_figures():
    tables = country(sizes=(100,) * 20, sampled=50, sd=0.9)
    text, status = warnings_of(tables, transform=None, indicators=["headcount", "gap", "gini"])
    assert "far from normal" in text
    assert "does not reproduce" in text
    assert (status[["national figures", "normality"]] == "look").all()


def test_inequality_gets_a_warning_if_the_variance_depends_on_covariates():
    tables = changed("data", income=lambda t: (t["income"] / 150) ** (1 + t["owner"]))
    text, _ = warnings_of(tables, formula="income ~ x + owner", indicators=["mean", "gini"])
    assert "The intervals of 'gini' may be too short" in text


def test_a_ratio_that_a_tiny_area_sometimes_lacks_costs_a_warning_and_not_the_fit():
    tables = country(sizes=(2, *(60,) * 11))
    tables["data"]["income"] *= tables["data"]["income"] > 50
    text, _ = warnings_of(tables, indicators=["mean", "quintile_share"])
    assert "'quintile_share' has no finite value in up to" in text


def test_effects_that_follow_the_areas_sizes_get_a_warning_and_its_remedy_works():
    tables = country(sizes=(20, 400) * 15, sampled=400)
    tables["data"] = tables["data"].sample(frac=0.1, random_state=0)
    for table in tables.values():
        table["large"] = table["area"] % 2
        table["income"] *= 1 + table["large"]
    assert "higher in large areas" in warnings_of(tables)[0]
    assert "small ones" not in warnings_of(tables, formula="income ~ x + large")[0]


def test_a_trend_in_the_sizes_is_seen_behind_one_huge_income():
    tables = country(sizes=(20, 400) * 15, sampled=400)
    sample = tables["data"].sample(frac=0.1, random_state=0, ignore_index=True)
    sample["income"] *= 1 + sample["area"] % 2
    sample.loc[0, "income"] *= 1000
    assert "higher in large areas" in warnings_of(tables | {"data": sample})[0]


def test_a_long_tail_in_a_row_that_is_graded_unreliable_is_a_note():
    options = {"area": "area", "indicators": ["mean", "quintile_share"]}
    model = sae.poverty_map("income ~ x", **country(), **options)
    record = sae.fit(model, draws=100, seed=1)._record

    def with_one_draw_at(times):
        draws = record.posterior["area_mean"].copy()
        draws[:, :, 0, 1] = 5.0
        draws[0, 0, 0, 1] *= times
        moved = replace(record, posterior=record.posterior.assign(area_mean=draws))
        return guarded(moved, origin_of(model).specification)

    for times, is_note in ((1e4, True), (2, False)):
        checked = with_one_draw_at(times)
        assert any("long a tail" in text for text in checked.description.notes) == is_note
        assert any("long a tail" in text for text in checked.warnings) != is_note
