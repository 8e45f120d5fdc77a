"""`validate`: its folds, its scores against a known truth, and what it says of a bad route."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.choosing import folds
from sae_pymc.choosing.scores import Predictions, scores
from tests import surveys

UNITS = surveys.population(clusters=0.5)
SAMPLE = surveys.in_villages(UNITS, 4)
DESIGN = {"area": "area", "weights": "w", "clusters": "village"}


def by_area(sample, formula="direct ~ x", shift=0.0, population=surveys.area_table(UNITS)):  # noqa: B008
    sample = sample.assign(y=sample["y"] + shift)
    table = sae.direct(sample, "y", **DESIGN, population=population)
    table = sae.smooth_variances(table, area="area")
    return sae.fay_herriot(formula, table, area="area", se="smoothed_se")


def validated(routes, sample=SAMPLE, **options):
    options = DESIGN | {"seed": 1, "executor": "serial"} | options
    return sae.validate(routes, sample, "y", **options)


def cut(sample, strata=None, seed=0, count=5):
    rng = np.random.default_rng(seed)
    return folds.of_units(sample, "y", "area", "w", strata, "village", count, rng)


@pytest.mark.parametrize("strata", ["region", "area", "half"])
def test_whole_clusters_are_dealt_evenly_and_the_weights_make_up_for_them(strata):
    sample = surveys.in_villages(UNITS, 6).assign(w=2.0, row=lambda table: range(len(table)))
    sample["half"] = 2 * sample["area"] + sample.groupby("area").cumcount() // 30
    found = cut(sample, strata)
    sample["fold"] = -1
    for fold in range(5):
        rest = found.without(fold)
        left_out = ~sample["row"].isin(rest["row"])
        assert (sample.loc[left_out, "fold"] == -1).all()
        sample.loc[left_out, "fold"] = fold
        np.testing.assert_allclose(
            rest.groupby(strata)["w"].sum(), sample.groupby(strata)["w"].sum()
        )
        means = sample[left_out].groupby("area")["y"].mean()
        np.testing.assert_allclose(found.direct[fold], means.loc[found.labels])
    assert (sample.groupby("village")["fold"].nunique() == 1).all()
    for group in ("area", strata):
        counts = pd.crosstab(*(sample.drop_duplicates("village")[x] for x in (group, "fold")))
        assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 1


def test_the_parts_of_an_estimate_are_independent_and_have_the_errors_that_they_claim():
    rng, count = np.random.default_rng(0), 40_000
    table = pd.DataFrame({"area": range(count), "y": rng.normal(0, 2, count), "se": 2.0})
    found = folds.of_estimates(table.assign(variance=4.0, x=2.0), "y", "area", "se", 4, rng)
    rest = found.without(1)
    np.testing.assert_allclose(found.direct.mean(0), table["y"], atol=1e-12)
    assert rest[["se", "variance", "x"]].iloc[0].tolist() == pytest.approx([4 / 3**0.5, 16 / 3, 2])
    assert rest["y"].var() == pytest.approx(16 / 3, rel=5 * (2 / count) ** 0.5)
    assert abs(np.corrcoef(rest["y"], found.direct[1])[0, 1]) < 5 / count**0.5


def with_errors(found, truth, rng, sd, bias=0.0):
    """A route whose error in each area is known, and the same in every fold."""
    estimate = np.tile(truth + bias + rng.normal(0, sd, len(truth)), (len(found.direct), 1))
    return Predictions(estimate, np.full(estimate.shape, sd**2))


def simulated_folds(rng, areas):
    """Areas of one to six clusters with uneven weights, whose means are all 0."""
    area = np.repeat(np.arange(areas), rng.integers(1, 7, areas))
    sample = pd.DataFrame({"area": area, "village": range(len(area))})
    return cut(sample.assign(y=rng.normal(size=len(area)), w=rng.uniform(0.9, 1.1, len(area))))


def test_the_scores_estimate_the_true_errors():
    rng = np.random.default_rng(0)
    found, truth = simulated_folds(rng, 20_000), np.zeros(20_000)
    routes = {
        "off": with_errors(found, truth, rng, 0.4, 0.3),
        "good": with_errors(found, truth, rng, 0.4),
    }
    table = scores(found, routes)
    assert table["verdict"].to_dict() == {"good": "best", "off": "worse"}
    assert table.loc["off", "excess"] == pytest.approx(0.09, abs=4 * table.loc["off", "excess_se"])
    assert table.loc["off", "bias"] == pytest.approx(0.3, abs=4 * table.loc["off", "bias_se"])
    assert table["rmse"].tolist() == pytest.approx([0.4, 0.5], abs=0.03)


@pytest.mark.parametrize("count", [2, 5])
def test_equally_good_routes_are_seldom_called_worse(count):
    rng, alarms = np.random.default_rng(0), []
    for _ in range(200):
        found = simulated_folds(rng, 50)
        routes = {name: with_errors(found, np.zeros(50), rng, 0.4) for name in range(count)}
        alarms.append((scores(found, routes)["verdict"] == "worse").any())
    assert np.mean(alarms) <= 0.1


def test_the_level_is_blank_where_every_area_has_one_cluster():
    sample = surveys.in_villages(UNITS, 1)
    route = partial(sae.nested_error, "y ~ x", area="area", population=UNITS[["area", "x"]])
    table = validated({"units": route}, sample)
    assert table["rmse"].isna().all()
    assert np.isfinite(table["bias"]).all()
    assert "60 sampled areas" in repr(table)


@pytest.fixture(scope="module")
def table():
    census = UNITS[["area", "x"]]
    routes = {
        "high": partial(by_area, shift=0.5),
        "by area": by_area,
        "a fit": lambda sample: sae.fit(by_area(sample), draws=50, seed=2),
        "by unit": partial(sae.nested_error, "y ~ x", **DESIGN, population=census),
        "misspelt": partial(by_area, formula="direct ~ z"),
        "leaks": lambda sample: by_area(SAMPLE),
    }
    with pytest.warns(sae.FitWarning, match="failed, and has no score") as said:
        found = validated(routes)
    assert len(said) == 2
    return found


def test_routes_by_area_and_by_unit_are_ranked_and_a_bias_shows(table):
    assert list(table) == ["rmse", "excess", "excess_se", "bias", "bias_se", "verdict", "error"]
    assert table["excess"].dropna().is_monotonic_increasing
    assert table.loc["high", "verdict"] == "worse"
    assert table.loc["high", "bias"] - table.loc["by area", "bias"] == pytest.approx(0.5)
    assert table.loc["a fit", "excess"] == pytest.approx(table.loc["by area", "excess"])
    assert "'high' is biased: it runs high" in repr(table)
    assert repr(table).count("is biased") == 1


def test_a_route_that_fails_is_reported(table):
    assert table["verdict"].tail(2).to_dict() == {"misspelt": "failed", "leaks": "failed"}
    assert "In 5 of 5 folds" in table.loc["misspelt", "error"]
    assert "same data in every fold" in table.loc["leaks", "error"]


def test_the_figure_has_each_routes_difference_and_verdict(table):
    ax = table.plot_excess()
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert [text.get_text() for text in ax.texts[:-1]] == table["verdict"].tolist()
    (bar,) = ax.containers[3][2][0].get_segments()
    assert bar[:, 0] == pytest.approx(
        table["excess"].iloc[3] + table["excess_se"].iloc[3] * np.array([-2, 2])
    )


def test_a_route_that_loses_an_area_with_its_fold_is_told_how_to_keep_it():
    sample = SAMPLE[
        (SAMPLE["area"] != 7) | (SAMPLE["village"] == SAMPLE.query("area == 7")["village"].min())
    ]
    routes = {"all": by_area, "sampled": partial(by_area, formula="direct ~ 1", population=None)}
    with pytest.warns(sae.FitWarning, match=r"no estimate for '7'.*population="):
        assert validated(routes, sample).loc["sampled", "verdict"] == "failed"


def test_the_executor_does_not_matter():
    routes = {"x": by_area, "none": partial(by_area, formula="direct ~ 1")}
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(validated(routes, executor=executor), validated(routes))


def test_shares_near_zero_can_be_split_for_a_transform():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"area": range(80), "n": 20, "y": rng.binomial(20, 0.08, 80) / 20, "se": 0.06}
    )
    routes = {
        str(scale): partial(sae.fay_herriot, "y ~ 1", area="area", se="se", n="n", transform=scale)
        for scale in (None, "arcsine")
    }
    found = sae.validate(routes, table, "y", area="area", se="se", seed=1, executor="serial")
    assert "failed" not in set(found["verdict"])
    assert "moved back to its edge" in " ".join(found.attrs["notes"])


@pytest.mark.parametrize(
    ("routes", "options", "message"),
    [
        ([by_area], {}, "a dict from a name"),
        ({"model": by_area(SAMPLE)}, {}, "give a function"),
        ({"none": lambda sample: None}, {}, "Every route failed.*returns a NoneType"),
        ({"x": by_area}, {"folds": 1}, "folds must be"),
        ({"x": by_area}, {"folds": 200}, "400 sampled clusters"),
        ({"x": by_area}, {"se": "w"}, "Leave out the weights"),
        ({"x": by_area}, {"sample": SAMPLE.assign(y=SAMPLE["y"].shift())}, "leave those rows out"),
    ],
)
def test_bad_input_is_named(routes, options, message):
    with pytest.raises(sae.InputError, match=message):
        validated(routes, **options)


def test_own_standard_errors_on_real_incomes_show_as_biased(external_data):
    census = pd.read_csv(external_data / "chile_1990_households.csv").dropna()
    sample = census.sample(2000, random_state=0).assign(w=1.0, y=lambda table: table["income_pc"])
    areas = census.groupby("area", as_index=False)["head_school"].mean()

    def route(sample, se):
        table = sae.direct(sample, "y", area="area", weights="w", population=areas)
        table = sae.smooth_variances(table, area="area")
        options = {"area": "area", "se": se, "zero_variance": "unsampled"}
        return sae.fay_herriot("direct ~ head_school", table, **options)

    routes = {se: partial(route, se=se) for se in ("direct_se", "smoothed_se")}
    found = validated(routes, sample, clusters=None)
    score = found["bias"] / found["bias_se"]
    assert score["direct_se"] < -2.5
    assert abs(score["smoothed_se"]) < 2
