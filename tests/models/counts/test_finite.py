"""Shares among actual units, and counts that the family cannot fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sae_pymc as sae
from tests.agreement import assert_mean
from tests.surveys import outcome

OPTIONS = {"area": "area", "size": "N"}


def rare(seed=0, areas=80):
    """Many areas have no case. The first was counted in full, and the last not at all."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"area": range(areas), "N": rng.integers(30, 90, areas), "n": 20})
    table.loc[[0, areas - 1], "n"] = [table["N"][0], 0]
    chance = special.expit(rng.normal(-3.7, 1, areas))
    table["y"] = rng.binomial(table["n"], chance)
    return table.assign(
        truth=(table["y"] + rng.binomial(table["N"] - table["n"], chance)) / table["N"]
    )


def fitted(factory, table, **options):
    exposure = {"trials" if factory == "binomial" else "exposure": "n"}
    make = getattr(sae, factory)
    return outcome(lambda: make("y ~ 1", table, **exposure, **OPTIONS, **options), draws=500)


@pytest.mark.parametrize("factory", ["binomial", "poisson"])
def test_the_unsampled_units_follow_the_family(factory):
    table = rare()
    chance = fitted(factory, table)[0].idata.posterior["area_mean"].to_numpy()
    drawn = fitted(factory, table, finite=True)[0].idata.posterior["area_mean"].to_numpy()
    rest = (table["N"] - table["n"]).to_numpy()
    added = drawn * table["N"].to_numpy() - table["y"].to_numpy()
    np.testing.assert_allclose(added, added.round(), atol=1e-9)
    assert not added[..., 0].round().any()
    law = stats.binom(rest, chance) if factory == "binomial" else stats.poisson(rest * chance)
    for most in (0, 2):  # one seed gives both fits the same chances
        assert_mean(((added < most + 0.5) - law.cdf(most)).mean(-1), 0)


@pytest.mark.parametrize("factory", ["binomial", "poisson"])
def test_areas_without_cases_warn_and_finite_covers_them(factory):
    table = rare()
    (first, said), (second, later) = fitted(factory, table), fitted(factory, table, finite=True)
    assert "finite=True" in said
    assert not later
    before, after = (
        table["truth"].between(*fit.estimates()[["lower", "upper"]].to_numpy().T).mean()
        for fit in (first, second)
    )
    assert before < 0.85
    assert after >= 0.88


def test_a_benchmark_leaves_an_area_that_was_counted_in_full():
    table = rare().assign(y=lambda table: table["y"].mask(table["area"] == 0, 3))
    fit = fitted("binomial", table, finite=True, benchmark=0.04)[0]
    assert fit.aggregate(None)["estimate"].iloc[0] == pytest.approx(0.04)
    assert fit.estimates().loc[0, ["estimate", "sd"]].tolist() == pytest.approx(
        [3 / table["N"][0], 0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "Name their column with size="),
        ({"population": rare()}, "actual units already"),
        ({"withheld": (1, 2)}, "cannot go with withheld"),
        ({"finite": "yes"}, "True or False"),
        ({"size": "y"}, "smaller than its sample"),
        ({"clusters": "area"}, "need population="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.poisson("y ~ 1", rare(), exposure="n", **OPTIONS | {"finite": True} | options)


def spread_out(draw):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"area": np.repeat(range(40), 300)})
    units["x"] = (units["area"] / 40 + rng.normal(0, 0.15, len(units))).clip(0, 1).round(1)
    units["y"] = draw(rng, units["x"])
    options = {"area": "area", "population": units[["area", "x"]]}
    return (
        units.groupby("area").sample(25, random_state=1),
        options,
        units.groupby("area")["y"].mean(),
    )


def covered(fit, truth):
    table = fit.estimates()
    return truth.between(table["lower"].to_numpy(), table["upper"].to_numpy()).mean()


@pytest.mark.parametrize("digits", [0, 3])
def test_an_amount_with_zeros_is_sent_to_the_poverty_map_and_never_to_poisson(digits):
    sample, options, truth = spread_out(
        lambda rng, x: ((rng.random(len(x)) < x) * rng.gamma(1, 150 * x + 1)).round(digits)
    )
    linear = str(outcome(lambda: sae.nested_error("y ~ x", sample, **options))[0])
    assert "sae.poisson" not in linear
    assert "sae.poverty_map" in linear
    counts, said = outcome(lambda: sae.poisson("y ~ x", sample, **options))
    assert "times as much as Poisson" in said
    assert "sae.poverty_map" in said
    mapped = outcome(lambda: sae.poverty_map("y ~ x", sample, **options, indicators="mean"))[0]
    assert covered(counts, truth) < 0.5
    assert covered(mapped, truth) >= 0.88
    assert mapped.estimates()["lower"].min() >= 0


def test_overdispersed_counts_are_mended_by_an_effect_for_each_row():
    sample, options, truth = spread_out(lambda rng, x: rng.poisson(rng.lognormal(1 + x, 0.9)))
    first, said = outcome(lambda: sae.poisson("y ~ x", sample, **options))
    assert "(1 | row)" in said
    sample = sample.assign(row=range(len(sample)))
    second, said = outcome(lambda: sae.poisson("y ~ x + (1 | row)", sample, **options))
    assert not said
    assert covered(first, truth) < 0.8
    assert covered(second, truth) >= 0.88


def test_poisson_counts_are_not_called_overdispersed():
    sample, options, _ = spread_out(lambda rng, x: rng.poisson(np.exp(3 * x - 4)))
    assert not outcome(lambda: sae.poisson("y ~ x", sample, **options))[1]
