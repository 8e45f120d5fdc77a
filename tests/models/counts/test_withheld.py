"""Counts that are published only as "under 10"."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.numerics.latent.counts import counts_of
from sae_pymc.numerics.latent.families import FAMILIES
from tests.agreement import assert_fits_agree, assert_mean
from tests.models.counts.dense import Grid, distribution

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")
each_family = pytest.mark.parametrize("family", FAMILIES)
EXPOSURE = {"binomial": "trials", "poisson": "exposure"}
# One area has fewer trials than the top of the range.
SMALL = pd.DataFrame(
    {
        "area": range(8),
        "y": [0, np.nan, np.nan, 14, np.nan, 11, 25, np.nan],
        "n": [30, 200, 5, 180, 90, 160, 400, 60],
    }
)


def model(family, table=SMALL, formula="y ~ 1", **more):
    options = {EXPOSURE[family]: "n", "withheld": (1, 9)} | more
    return getattr(sae, family)(formula, table, area="area", **options)


def log_probability(family, table, predictor):
    """Of each row's count or range, as (rows, predictors)."""
    given = distribution(family, table[["n"]].to_numpy(), predictor.clip(None, 30))
    ranges = special.logsumexp([given.logpmf(count) for count in range(1, 10)], axis=0)
    return np.where(table[["y"]].isna(), ranges, given.logpmf(table[["y"]].fillna(0).to_numpy()))


def counties(seed=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"area": range(300), "n": np.exp(rng.normal(8.8, 0.8, 300)).round()})
    table["rate"] = 1e-3 * np.exp(rng.normal(0, 0.4, 300))
    deaths = rng.poisson(table["n"] * table["rate"])
    return table.assign(y=np.where((deaths > 0) & (deaths < 10), np.nan, deaths))


@each_family
def test_the_derivatives_are_those_of_the_probability_of_the_range(family):
    counts = counts_of(FAMILIES[family], *SMALL[["y", "n"]].to_numpy(float).T, (1, 9))
    predictor, step = np.linspace(-7, 1, 9), 1e-3
    below, at, above = (log_probability(family, SMALL, predictor + k * step).T for k in (-1, 0, 1))
    slope, curvature = counts.derivatives(predictor[:, None].repeat(8, 1))
    np.testing.assert_allclose(slope, (above - below) / (2 * step), 1e-5, 1e-6)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / step**2, 1e-4, 1e-5)


@each_family
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_the_posterior_and_its_score_match_brute_force(family):
    built = model(family)
    centre = origin_of(built).specification.arrays.crude_predictor
    mean = special.expit if family == "binomial" else np.exp
    grid = Grid(lambda predictor: log_probability(family, SMALL, predictor), mean, centre)
    fit = sae.fit(built, draws=2000, seed=1)
    assert_mean(fit._record.posterior["area_mean"].to_numpy(), grid.area_means)
    np.testing.assert_allclose(fit.loo().elpd_i, grid.leave_one_out, atol=0.05)


@pytest.mark.slow
@each_family
def test_nuts_agrees_where_rows_of_one_cell_are_withheld_apart(family):
    rows = pd.concat([SMALL, SMALL.assign(y=SMALL["y"].where(SMALL["n"] != 180))])
    cells = SMALL[["area"]].assign(people=5000)
    prior = {"area_variance": pm.Gamma.dist(4, 10)}  # near zero, NUTS would be no judge
    built = model(family, rows, population=cells, size="people", prior=prior)
    assert_fits_agree(sae.fit(built, seed=1), sae.fit(built, method="nuts", seed=2))


def test_the_withheld_counties_come_out_right_and_survive_saving(tmp_path):
    table = counties()
    fit, hidden = sae.fit(model("poisson", table), seed=1), table["y"].isna()
    found = fit.estimates().reset_index()
    assert found["estimate"][hidden].mean() == pytest.approx(table["rate"][hidden].mean(), rel=0.1)
    assert table["rate"].between(found["lower"], found["upper"])[hidden].mean() > 0.9
    assert found["direct"].isna().equals(hidden)
    assert f"{hidden.sum()} of the 300 counts are withheld" in repr(fit)
    assert fit.diagnostics().checks.loc["bias", "status"] == "not run"

    fit.save(tmp_path / "fit.nc")
    scores = sae.compare({"new": fit, "loaded": sae.load(tmp_path / "fit.nc")})
    assert scores["elpd_diff"].tolist() == pytest.approx([0, 0])


def test_a_missing_count_is_refused_with_advice_that_works():
    counts = {"area": "area", "trials": "n"}
    with pytest.raises(sae.InputError, match=r"too high.*sae.binomial.*withheld=\(1, 9\)"):
        sae.beta_binomial(SMALL, successes="y", **counts)
    with pytest.raises(sae.InputError, match=r"too high.*withheld=\(1, 9\)"):
        sae.binomial("y ~ 1", SMALL, **counts)
    assert "withheld" in sae.binomial("y ~ 1", SMALL, **counts, withheld=(1, 9)).named_vars


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"withheld": 10}, "least and the greatest"),
        ({"withheld": (9, 1)}, "least and the greatest"),
        ({"withheld": (0.5, 9)}, "least and the greatest"),
        ({"withheld": (0, 5000)}, "200 counts at most"),
        ({"withheld": (6, 9)}, "at least 6, but 'n' is less"),
        ({"table": SMALL.assign(y=np.nan)}, "no count but withheld ones"),
        ({"benchmark": "sample", "size": "n"}, "own total is unknown"),
        ({"weights": "n", "population": SMALL}, "cannot go with withheld"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        model("binomial", **options)
