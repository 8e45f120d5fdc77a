"""PyMC and ArviZ on input that the contract's cases lack: fractional counts, unusual labels."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats import psense
from scipy import special

import sae_pymc as sae
from tests.agreement import assert_same_distribution
from tests.models.counts.cases import disease_counts
from tests.models.poverty_map.cases import country
from tests.models.predictive import (
    assert_survives_netcdf,
    drawn_in,
    plot_predictive,
    predict,
    uncompiled,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

SHARES = disease_counts().query("expected > 0").eval("k = 0.7 * cases\nn = 3.3 * expected")
SHARES["rest"] = SHARES["n"] - SHARES["k"]
FRACTIONAL = {
    "binomial": lambda: sae.binomial("k ~ x", SHARES, area="area", trials="n"),
    "poisson": lambda: sae.poisson("k ~ x", SHARES, area="area", exposure="n"),
    "beta": lambda: sae.beta_binomial(SHARES, area="area", successes="k", trials="n"),
    "dirichlet": lambda: sae.dirichlet_multinomial(SHARES, area="area", counts=["k", "rest"]),
}


def conditional_log_likelihood(idata, model):
    return pm.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False,
        compile_kwargs=uncompiled(),
    )  # fmt: skip


@pytest.mark.parametrize("name", FRACTIONAL)
def test_fractional_counts_have_replicates_and_a_likelihood(name):
    model = FRACTIONAL[name]()
    fit = sae.fit(model, seed=1, draws=400)
    theirs = predict(model, fit, ["y"], every=2)["y"].to_numpy()
    ours = fit.idata.posterior_predictive["y_same_area"]
    assert_same_distribution(theirs.round(6), ours.round(6))
    assert fit.idata.observed_data["y"].dtype == float

    idata, k, n = fit.idata.isel(draw=[0]), SHARES["k"].to_numpy(), SHARES["n"].to_numpy()
    mean = idata.posterior["area_mean"].to_numpy().reshape(4, 1, len(k), -1)[..., 0]
    if name == "poisson":
        expected = k * np.log(n * mean) - n * mean - special.gammaln(k + 1)
    else:
        expected = np.log(special.binom(n, k) * mean**k * (1 - mean) ** (n - k))
    np.testing.assert_allclose(conditional_log_likelihood(idata, model)["y"], expected, rtol=1e-7)


YEARS = range(2018, 2022)
LABELS = {
    "periods": pd.period_range("2018", periods=4, freq="Y"),
    "dates": [datetime.date(year, 1, 1) for year in YEARS],
    "stamps": pd.to_datetime([f"{year}-01-01" for year in YEARS]).as_unit("ns"),
    "zoned": pd.to_datetime([f"{year}-01-01" for year in YEARS]).tz_localize("Asia/Tokyo"),
    "intervals": pd.cut(YEARS, range(2017, 2022)),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("formula", ["y ~ rw1(t)", "y ~ 1"])
def test_draws_with_any_labels_are_saved_by_arviz_and_known_to_pymc(kind, formula, tmp_path):
    area = ["place", "t"] if "rw1" in formula else "t"
    data = pd.DataFrame({"t": LABELS[kind]}).merge(pd.DataFrame({"place": range(3)}), how="cross")
    data = data.assign(y=np.random.default_rng(0).normal(size=12), se=0.5)
    data = data if "rw1" in formula else data[data["place"] == 0]
    model = sae.fay_herriot(formula, data, area=area, se="se")
    fit = sae.fit(model, seed=1, draws=20)
    assert_survives_netcdf(fit.idata, tmp_path)
    assert fit.estimates().index.get_level_values("t").unique().tolist() == list(LABELS[kind])
    assert sae.Fit(model, fit.idata).estimates().index.equals(fit.estimates().index)
    # PyMC would draw afresh any effects whose labels it does not recognize.
    errors = predict(model, fit, ["y"], every=1)["y"].data - fit.idata.posterior["area_mean"].data
    assert errors.std() == pytest.approx(0.5, rel=4 / np.sqrt(2 * errors.size))


def test_the_new_sample_is_plotted_alone_as_the_manual_says():
    idata = sae.fit(FRACTIONAL["poisson"](), seed=1, draws=10).idata.copy()
    idata.observed_data["y_same_area"] = idata.observed_data["y"]
    assert drawn_in(plot_predictive, idata, var_names=["y_same_area"])


def test_nothing_can_be_observed_on_a_simulated_census_and_the_advice_works():
    model = sae.poverty_map("income ~ x", **country(), area="area", indicators=["mean"])
    published = sae.fit(model, seed=1, draws=20).benchmarked(200.0)
    assert published.aggregate(None)["estimate"].item() == pytest.approx(200)
    with model:
        pm.Normal("audit", model["area_mean"][0, 0], 5, observed=200)
    with pytest.raises(sae.InputError, match=r"no gradient.*fit\.benchmarked"):
        sae.fit(model)


def test_the_manuals_recipe_for_power_scaling_gives_the_likelihood_of_the_model():
    milk = sae.datasets.milk()
    model = sae.fay_herriot("spending ~ 1", milk, area="area", se="se")
    idata = sae.fit(model, seed=1, draws=100).idata.copy()
    idata["log_likelihood"] = conditional_log_likelihood(idata, model)
    errors = (milk["spending"].to_numpy() - idata.posterior["area_mean"]) / milk["se"].to_numpy()
    expected = -(errors**2) / 2 - np.log(np.sqrt(2 * np.pi) * milk["se"].to_numpy())
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)
    found = psense(idata, var_names=["area_variance"], group="likelihood")["area_variance"]
    assert 0 < found.item() < 1
