"""The fast route against brute force, reference answers and NUTS."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.numerics.latent.families import FAMILIES
from sae_pymc.numerics.latent.laplace.chain import Chains
from tests import ROOT, dense_terms
from tests.agreement import assert_fits_agree, assert_mean, assert_same_distribution
from tests.models.counts.cases import DISEASE, PAIRS, POLL, disease_counts, poll
from tests.models.counts.dense import Grid

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")
REFERENCE = ROOT / "tests" / "reference"


def draws(fit, name="area_mean"):
    return fit._record.posterior[name].to_numpy()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_rare_trait_matches_brute_force(family):
    """So few cases make a posterior that is far from its normal approximation."""
    y, n = np.array([[0, 0, 0, 1, 0, 7, 2, 0], [30, 200, 5, 80, 0, 60, 400, 90]])
    table = pd.DataFrame({"area": range(8), "y": y, "n": n})
    if family == "binomial":
        model = sae.binomial("y ~ 1", table, area="area", trials="n")
        grid = Grid(
            lambda eta: stats.binom.logpmf(
                y[:, None], n[:, None], special.expit(eta.clip(None, 30))
            ),
            special.expit,
            np.log(10.5 / 855.5),
        )
    else:
        model = sae.poisson("y ~ 1", table, area="area", exposure="n")
        grid = Grid(
            lambda eta: stats.poisson.logpmf(y[:, None], n[:, None] * np.exp(eta)),
            np.exp,
            np.log(10.5 / 865),
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the unsampled area's rate has a long tail
        fit = sae.fit(model, draws=2000, seed=1)
        pointwise = fit.loo().elpd_i
    assert_mean(draws(fit)[..., n > 0], grid.area_means[n > 0])
    assert_mean(np.sqrt(draws(fit, "area_variance")), grid.posterior.sum(0) @ grid.sd)
    assert_mean(draws(fit, "coefficients")[..., 0], grid.posterior.sum(1) @ grid.intercept)
    # The area with seven cases sways the fit too much for importance sampling.
    expected = grid.leave_one_out[(n > 0) & (y < 7)]
    np.testing.assert_allclose(pointwise[y[n > 0] < 7], expected, atol=0.03)


def assert_meets(fit, mean, sd, accuracy):
    values, mean, sd = draws(fit), mean.to_numpy(), sd.to_numpy()
    assert_mean(values, mean, accuracy * sd)
    assert_mean((values - mean) ** 2, sd**2, 2 * accuracy * sd**2)


@pytest.mark.parametrize(("graph", "file"), [("connected", ""), ("islands", "_islands")])
def test_scottish_lip_cancer(external_data, graph, file):
    model = sae.poisson(
        "observed ~ aff_pct + bym2(area)", pd.read_csv(external_data / "scotland_lip.csv"),
        area="area", exposure="expected",
        neighbours=external_data / "neighbours" / f"scotland_lip{file}.csv",
    )  # fmt: skip
    fit, known = sae.fit(model, seed=1), pd.read_csv(REFERENCE / "scotland_lip.csv")
    assert_meets(fit, known[f"{graph}_mean"], known[f"{graph}_sd"], 0.01)
    if graph == "connected":
        assert_mean(draws(fit, "coefficients")[..., 1], 0.0384, 0.0002)
        assert_mean(np.sqrt(draws(fit, "spatial_variance")), 0.510, 0.002)
        assert_mean(draws(fit, "spatial_share"), 0.806, 0.002)


def test_the_polls_of_1988(external_data):
    states, people, cells = (
        pd.read_csv(external_data / f"election88_{name}.csv")
        for name in ("states", "persons", "poststrat")
    )
    model = sae.binomial(
        "bush ~ female + black + previous + (1 | state) + (1 | age) + (1 | edu)",
        people.dropna().merge(states), area="state", population=cells.merge(states), size="n",
    )  # fmt: skip
    fit = sae.fit(model, seed=1)
    estimates = fit.estimates()["estimate"]
    known = pd.read_csv(REFERENCE / "election88.csv", index_col=0).loc[estimates.index]
    assert_meets(fit, known["mean"], known["sd"], 0.05)
    error = (estimates - states.set_index("state")["result"]).abs().mean()
    assert error == pytest.approx(0.039, abs=0.001)


def space_and_time(formula):
    table = dense_terms.panel()
    table["n"] = np.where(table["y"].isna(), 0, 25)
    table["y"] = np.rint(table["n"] * special.expit(table["y"].fillna(0) - 4))
    return sae.binomial(
        formula, table, area=["area", "year"], trials="n", neighbours=dense_terms.PAIRS
    )


def weighted_with_figures():
    figures = sae.Benchmark({0: 0.3, 1: 0.35, 2: 0.3}, by="region", se=0.03)
    return sae.binomial(**poll(), **POLL, weights="weight", benchmark=figures)


@pytest.mark.parametrize(
    "model",
    [
        lambda: space_and_time("y ~ x + bym2(area) + rw2(year) + ar1(year, by=area)"),
        weighted_with_figures,
    ],
)
def test_the_chain_moves_by_the_gradient_and_keeps_its_place_when_retuned(model):
    mode = origin_of(model()).specification.arrays.posterior().mode
    chains = Chains(mode, np.random.default_rng(1))
    approximation, whitening, scores = chains.approximation, chains.whitening, chains.scores
    direction = 1e-5 * chains.rng.standard_normal(scores.shape)
    ahead, behind = (
        approximation.remainder(whitening.offsets(scores + sign * direction), whitening.parameters)
        for sign in (1, -1)
    )
    gradient = whitening.pulled_back(approximation.gradient(chains.offsets, whitening.parameters))
    np.testing.assert_allclose((gradient * direction).sum(0), (ahead - behind) / 2, atol=1e-8)

    before = chains.latent
    chains.retune(approximation, chains.proposal)
    np.testing.assert_allclose(chains.latent, before, atol=1e-7)
    np.testing.assert_allclose(approximation.model.field.constraints @ before, 0, atol=1e-9)


def test_a_variance_too_small_to_compute_with_cannot_trap_a_chain():
    model = sae.binomial(**poll(), **POLL)
    mode = origin_of(model).specification.arrays.posterior().mode
    points = mode.point - np.random.default_rng(1).uniform(20, 150, (400, 3))
    with np.errstate(all="ignore"):
        far_out = mode.approximation.log_marginal(points)
    assert not np.any(far_out > mode.approximation.log_marginal(mode.point[None]) - 10)


def test_an_uncertain_figure_reweights_the_plain_posterior():
    plain = draws(sae.fit(sae.poisson(data=disease_counts(), **DISEASE), draws=4000, seed=1))
    benchmark = sae.Benchmark(1.25, se=0.08)
    model = sae.poisson(data=disease_counts(), **DISEASE, benchmark=benchmark)
    people = disease_counts()["people"].to_numpy()
    # Rejection sampling from the plain posterior is exact.
    plain = plain.reshape(-1, len(people))
    chance = np.exp(-(((plain @ people / people.sum() - 1.25) / 0.08) ** 2) / 2)
    kept = plain[np.random.default_rng(2).random(len(plain)) < chance]
    assert len(kept) > 2000
    assert_same_distribution(kept[None], draws(sae.fit(model, seed=3)))


@pytest.mark.parametrize("sd", [0.0, 0.4, 2.0, 7.0])
def test_averaging_over_an_effect(sd):
    for predictor in (-12.0, -1.0, 3.0):
        expected = integrate.quad(
            lambda z, eta=predictor: special.expit(eta + sd * z) * stats.norm.pdf(z),
            -12, 12, epsabs=0, limit=200,
        )[0]  # fmt: skip
        found = FAMILIES["binomial"].averaged_mean(np.array(predictor), np.array(sd**2))
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_every_unit_of_the_population_is_simulated(family):
    """Against a simulation that goes person by person, each with a cluster effect of its own."""
    tables = poll()
    fit = sae.fit(getattr(sae, family)(**tables, **POLL), seed=1)
    cells, rng = tables["population"], np.random.default_rng(2)
    people = cells.loc[cells.index.repeat(cells["people"])].query("area in (0, 11)")
    posterior = fit._record.posterior
    eta = (
        draws(fit, "coefficients") @ np.array([np.ones(len(people)), people["x"], people["female"]])
        + posterior["age_effect"].sel(age_level=people["age"].to_numpy()).to_numpy()
        + draws(fit, "area_effect")[..., people["area"]]
    )
    eta += np.sqrt(draws(fit, "cluster_variance"))[..., None] * rng.standard_normal(eta.shape)
    y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    for area in (0, 11):
        own, found = y[..., people["area"] == area], draws(fit)[..., area]
        assert_mean(found - own.mean(-1), 0)
        assert_mean((found - found.mean()) ** 2 - (own.mean(-1) - own.mean()) ** 2, 0)
        np.testing.assert_allclose(found * own.shape[-1], np.rint(found * own.shape[-1]))


def test_people_and_their_totals_give_the_same_posterior():
    tables = poll()
    keys = ["area", "age", "female", "x", "cluster"]
    totals = tables["data"].groupby(keys, sort=False)["yes"].agg(yes="sum", n="size").reset_index()
    one = sae.fit(sae.binomial(**tables, **POLL), seed=1)
    two = sae.fit(sae.binomial(**tables | {"data": totals}, **POLL, trials="n"), seed=1)
    np.testing.assert_allclose(draws(one, "coefficients"), draws(two, "coefficients"), atol=1e-5)


def test_a_prior_of_another_family_is_left_to_nuts():
    prior = {"coefficients": pm.StudentT.dist(4, mu=0, sigma=2)}
    model = sae.poisson(data=disease_counts(), **DISEASE, prior=prior)
    with pytest.raises(sae.InputError, match="'nuts'"):
        sae.fit(model, method="gibbs")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda: sae.poisson(
            data=disease_counts().assign(cases=lambda table: 0.7 * table["cases"]),
            **DISEASE | {"formula": "cases ~ x + bym2(area)"},
            neighbours=PAIRS,
        ),
        lambda: space_and_time("y ~ x + sar(area) + rw1(year) + (0 + x | area)"),
        weighted_with_figures,
    ],
    ids=["fractional bym2", "space and time", "uncertain figures"],
)
def test_nuts_agrees(model):
    warnings.simplefilter("ignore")  # low ESS widens the allowance instead
    assert_fits_agree(sae.fit(model(), seed=1), sae.fit(model(), method="nuts", seed=2))
