"""The chain of binomials against its steps fitted alone, and its three forms of input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_pymc as sae
from tests.agreement import assert_mean, assert_same_distribution
from tests.models.multinomial.cases import CATEGORIES, COUNTS, UNITS, answers, counted

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


def draws(fit):
    return fit._record.posterior["area_mean"].to_numpy()


def test_each_step_is_a_binomial_model_of_the_units_left():
    table = counted()["data"]
    fit = sae.fit(sae.multinomial(data=table, **COUNTS), seed=1)
    np.testing.assert_allclose(draws(fit).sum(-1), 1)
    rate = fit.ratio("employed", CATEGORIES[1:])
    for found, left in ((draws(fit)[..., 0], CATEGORIES), (draws(rate), CATEGORIES[1:])):
        own = table.assign(n=table[left].sum(axis=1))
        alone = sae.fit(sae.binomial(f"{left[0]} ~ x", own, area="area", trials="n"), seed=2)
        assert_same_distribution(found, draws(alone))


def test_the_hierarchy_has_the_multinomial_likelihood():
    table = counted()["data"]
    model = sae.multinomial(data=table, **COUNTS)
    rng = np.random.default_rng(0)
    point = {name: x + rng.normal(size=x.shape) for name, x in model.initial_point().items()}
    outputs = [model.observedlogp, *model.replace_rvs_by_values([model["area_mean"]])]
    found, shares = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    counts = table[CATEGORIES].to_numpy()
    expected = [
        stats.multinomial.logpmf(y, y.sum(), p) for y, p in zip(counts, shares, strict=True)
    ]
    assert found == pytest.approx(sum(expected))


def test_the_population_is_simulated_in_whole_units_around_its_cells_shares():
    tables = answers()
    fit, cells = sae.fit(sae.multinomial(**tables, **UNITS), seed=1), tables["population"]
    size, posterior = cells.groupby("area")["people"].sum().to_numpy(), fit._record.posterior
    counts = draws(fit) * size[:, None]
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-8)
    design, left, expected = np.column_stack([np.ones(len(cells)), cells[["x", "female"]]]), 1, []
    for name in ("employed", "inactive"):  # words are sorted
        log_odds = posterior[f"{name}::coefficients"].to_numpy() @ design.T
        chance = stats.logistic.cdf(
            log_odds + posterior[f"{name}::area_effect"].to_numpy()[..., cells["area"]]
        )
        expected, left = [*expected, left * chance], left * (1 - chance)
    in_area = pd.get_dummies(cells["area"]).to_numpy() * cells[["people"]].to_numpy()
    assert_mean(counts - np.stack([x @ in_area for x in [*expected, left]], -1), 0)


def test_clusters_of_counts_are_their_units():
    tables = answers()
    sample = tables["data"].assign(status=pd.Categorical(tables["data"]["status"], CATEGORIES))
    keys = ["area", "cluster", "x", "female"]
    counts = (
        pd.crosstab([sample[x] for x in keys], sample["status"]).rename(columns=str).reset_index()
    )
    options = {
        "area": "area",
        "size": "people",
        "population": tables["population"],
        "clusters": "cluster",
    }
    by_unit = sae.fit(sae.multinomial("status ~ x + female", sample, **options), seed=1)
    by_cluster = sae.fit(
        sae.multinomial("~ x + female", counts, counts=CATEGORIES, **options), seed=2
    )
    assert_same_distribution(draws(by_unit), draws(by_cluster))
    columns = ["n", "direct", "direct_se"]
    pd.testing.assert_frame_equal(by_unit.estimates()[columns], by_cluster.estimates()[columns])


def test_a_level_that_no_unit_left_has_keeps_its_prior():
    tables = answers()
    tables["data"].loc[tables["data"]["age"] == "old", "status"] = "employed"
    for weights in (None, "weight"):
        model = sae.multinomial(**tables, **UNITS | {"formula": "status ~ age", "weights": weights})
        summary = sae.fit(model, seed=1).summary()
        assert 2 < summary.loc["inactive::coefficients[age[T.old]]", "sd"] < 7


def test_the_table_of_direct_is_taken_as_it_is():
    tables = answers()
    areas = tables["population"].groupby("area").agg(x=("x", "first"), people=("people", "sum"))
    table = sae.direct(
        tables["data"], "status", area="area", weights="weight", clusters="cluster",
        population=areas.reset_index(),
    )  # fmt: skip
    fit = sae.fit(
        sae.multinomial("outcome ~ x", table[::-1], area="area", size="people"), draws=100, seed=1
    )
    found = fit.estimates().loc[list(zip(table["area"], table["outcome"], strict=True))]
    np.testing.assert_allclose(
        found[["direct", "direct_se"]], table[["direct", "direct_se"]], atol=1e-12
    )
    np.testing.assert_allclose(found["n"], table.groupby("area")["effective_n"].transform("min"))
    assert not any("correlated" in text for text in fit.warnings)
    with pytest.raises(sae.InputError, match="do not add up to 1"):
        sae.multinomial("outcome ~ x", table.query("outcome != 'inactive'"), area="area")


def test_curves_and_horseshoes_are_drawn_for_each_step():
    formula = "~ s(x, k=4) + horseshoe(region + people)"
    fit = sae.fit(sae.multinomial(**counted(), **COUNTS | {"formula": formula}), draws=20, seed=1)
    assert fit.plot_curve("employed::x").lines
    labels = {label.get_text() for label in fit.plot_covariates().get_yticklabels()}
    assert labels == {f"{step}::{x}" for step in CATEGORIES[:2] for x in ("region", "people")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "inactive ~ x"}, "leave that side empty"),
        ({"counts": None}, "Name the column of categories"),
        ({"counts": None, "formula": "region ~ x"}, "need population="),
        ({"counts": ["inactive", "none"]}, "No sampled unit is in 'none'"),
        ({"formula": "~ employed"}, "on both sides"),
        ({"weights": "people"}, "need population="),
        ({"prior": {"unemployed::area_variance": None}}, "has no parameter"),
        (
            {
                "benchmark": sae.Benchmark(
                    dict(zip(CATEGORIES, [0.4, 0.5, 0.1], strict=True)), se=0.01
                )
            },
            "exact figures",
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(sae.InputError, match=message):
        sae.multinomial(data=counted()["data"].assign(none=0), **COUNTS | change)


def test_two_orders_are_scored_on_the_same_counts():
    table = counted()["data"]
    fits = {
        order[0]: sae.fit(sae.multinomial(data=table, **COUNTS | {"counts": order}), seed=1)
        for order in (CATEGORIES, CATEGORIES[::-1])
    }
    found = sae.compare(fits)["elpd"]
    for name, fit in fits.items():
        assert found[name] == pytest.approx(fit.loo().elpd)
    assert np.ptp(found) < 3


@pytest.mark.parametrize("by", [None, "region"])
def test_a_table_from_direct_gives_the_figures_of_a_benchmark(by):
    table = counted()["data"]
    units = table.melt(["area", "region"], CATEGORIES, "status", "weight").query("weight > 0")
    figures = sae.direct(units, "status", area=by, weights="weight")
    fit = sae.fit(sae.multinomial(data=table, **COUNTS), draws=100, seed=1)
    found = fit.benchmarked(sae.Benchmark(figures, by=by)).aggregate(by or [])["estimate"]
    keys = ["region", "outcome"] if by else ["outcome"]
    expected = figures.set_index(keys)["direct"].sort_index()
    np.testing.assert_allclose(found.sort_index(), expected, atol=1e-6)


def test_shares_totals_and_codes_are_refused_with_their_cause():
    table = counted()["data"].dropna()
    shares = table[CATEGORIES].div(table[CATEGORIES].sum(axis=1), axis=0).fillna(0)
    with pytest.raises(sae.InputError, match="so they are shares"):
        sae.multinomial(data=table.assign(**shares), **COUNTS)
    units = answers()["data"].assign(code=lambda t: t["status"].factorize()[0])
    for y, statistic, message in [("status", "total", "not totals"), ("code", "mean", "codes")]:
        direct = sae.direct(units, y, area="area", weights="weight", statistic=statistic)
        with pytest.raises(sae.InputError, match=message):
            sae.multinomial("outcome ~ 1", direct, area="area")
