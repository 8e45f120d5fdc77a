"""Hard data are fitted, and impossible data are refused by name."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from tests.agreement import assert_mean
from tests.models.counts.cases import DISEASE, POLL, disease_counts, poll

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")
X = np.linspace(-2, 2, 20)


def table(y, n):
    return pd.DataFrame({"area": range(20), "x": X, "g": np.arange(20) % 2, "y": y, "n": n})


def estimates(formula, frame):
    return sae.fit(sae.binomial(formula, frame, area="area", trials="n"), seed=1).estimates()


def specification(model):
    return origin_of(model).specification


def test_separation_and_a_level_without_cases():
    found = estimates("y ~ x + C(g)", table(20 * (X > 0) * (np.arange(20) % 2), 20))
    assert ((found["estimate"] - found["direct"]).abs() < 0.15).all()
    assert (found["sd"] > 0).all()


@pytest.mark.parametrize("trials", [1e6, 1e11])
def test_with_very_many_trials_the_counts_speak_for_themselves(trials):
    frame = table(np.rint(trials * (0.2 + 0.1 * np.sin(7 * X))), trials)
    fit = sae.fit(sae.binomial("y ~ x", frame, area="area", trials="n"), seed=1)
    found, values = fit.estimates(), fit._record.posterior["area_mean"]
    direct, se = found["direct"].to_numpy(), found["direct_se"].to_numpy()
    assert_mean(values, direct, 0.02 * se)
    assert_mean((values - direct) ** 2, se**2)


def test_no_case_at_all_is_fitted_with_a_warning():
    with pytest.warns(sae.FitWarning, match="0 in every row"):
        assert (estimates("y ~ 1", table(0, 50))["upper"] < 0.01).all()


def test_the_units_of_exposure_and_covariates_do_not_matter():
    frame = disease_counts()
    other = frame.assign(expected=frame["expected"] * 1e5, x=frame["x"] * 1e-3 + 1e3)
    one, two = (sae.fit(sae.poisson(data=each, **DISEASE), seed=1) for each in (frame, other))
    np.testing.assert_allclose(one.estimates()["sd"], two.estimates()["sd"] * 1e5, rtol=1e-3)
    assert one.estimates().loc[4, ["n", "direct"]].fillna(-1).tolist() == [0, -1]


def test_the_default_prior_is_as_described():
    frame = table(3, 20).assign(x=10 + X)
    prior = specification(sae.binomial("y ~ x", frame, area="area", trials="n")).arrays.weak_prior
    centring = np.array([[1, 10], [0, 1]]) @ prior.cholesky
    np.testing.assert_allclose(centring @ centring.T, np.diag([25, 6.25 / X.var()]), atol=1e-9)
    np.testing.assert_allclose(prior.mean, [np.log(60.5 / 340.5), 0])
    # Without an intercept, a factor's levels are centred on the sample's rate, not on 1.
    model = sae.poisson("y ~ 0 + C(g)", frame.assign(n=1e7), area="area", exposure="n")
    np.testing.assert_allclose(specification(model).arrays.weak_prior.mean, np.log(60.5 / 2e8))


def changed(frame, column, row, value):
    frame = frame.astype({column: float})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("factory", "frame", "options", "message"),
    [
        ("binomial", changed(table(3, 9), "y", 7, 10), {}, r"exceed the trials.* area '7'"),
        ("binomial", changed(table(3, 9), "y", 7, -1), {}, "negative in area '7'"),
        ("binomial", changed(table(3, 9), "y", 7, None), {}, "missing values in area '7'"),
        ("binomial", table(0, 0), {}, "No row has a sample"),
        ("binomial", table(1, 9), {"trials": None}, "trials="),
        ("binomial", table(3, 9), {"size": "y"}, "smaller than its sample"),
        ("binomial", table(3, 9), {"weights": "n"}, "need population="),
        ("binomial", table(3, 9), {"area": "g"}, "Without population="),
        ("binomial", table(3, 9), {"neighbours": {0: [1]}}, "no spatial term"),
        ("binomial", table(3, 9), {"benchmark": 30}, "percentage"),
        ("binomial", table(3, 9), {"benchmark": sae.Benchmark(0.3, prior_size=9)}, "an se"),
        ("poisson", changed(table(3, 9), "n", 7, 0), {}, r"no exposure.* area '7'"),
        ("poisson", changed(table(3, 9), "n", 7, None), {}, "missing values in area '7'"),
    ],
)
def test_impossible_counts_are_refused(factory, frame, options, message):
    arguments = {"area": "area", "trials" if factory == "binomial" else "exposure": "n"}
    with pytest.raises(sae.InputError, match=message):
        getattr(sae, factory)("y ~ x", frame, **arguments | options)


SAMPLE, CELLS = poll().values()
CENSUS = CELLS.loc[CELLS.index.repeat(CELLS["people"])]
MEANS = CELLS.groupby(["area", "age"], as_index=False).agg(
    {"x": "mean", "female": "mean", "people": "sum"}
)
WITHOUT_A_CELL = "area != 3 or age != 'old'"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": CELLS.query(WITHOUT_A_CELL)}, "lacks: age 'old' in '3'"),
        ({"population": CELLS.drop(index=1)}, "lacks: age 'young', female '1' in '0'"),
        (
            {"population": CENSUS.query(WITHOUT_A_CELL), "size": None, "formula": "yes ~ age"},
            "lacks: age 'old' in '3'",
        ),
        ({"population": CELLS.eval("area = area + 50")}, "Sampled areas not found.*'1'"),
        ({"population": MEANS}, r"'female' is 0 or 1 in the sample, but 0\.5"),
        ({"data": SAMPLE.assign(x=np.arange(len(SAMPLE)))}, "'x' varies within"),
        ({"population": changed(CELLS, "x", 7, None)}, "'x' of the population has missing values"),
        ({"population": CELLS.assign(people=1 / 6)}, "smaller than its sample"),
        ({"data": changed(SAMPLE, "yes", 4, 2)}, "neither 0 nor 1 in row 5"),
        ({"data": changed(SAMPLE, "yes", 4, None)}, "missing values in row 5"),
        ({"data": changed(SAMPLE, "weight", 4, -1), "weights": "weight"}, "negative in row 5"),
        (
            {"prior": {"coefficients": pm.Laplace.dist(0, 1)}, "weights": "weight"},
            "must be flat or pm.Normal",
        ),
        ({"formula": "yes ~ rw1(cluster)"}, r"no column 'cluster', which rw1\(cluster\) needs"),
        (
            {"data": SAMPLE.assign(state=SAMPLE["area"] // 3), "formula": "yes ~ (1 | state)"},
            "Add 'state' to the population",
        ),
    ],
)
def test_a_population_that_does_not_hold_the_sample_is_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.binomial(**{"data": SAMPLE, "population": CELLS} | POLL | options)


def test_a_sampled_cell_of_size_zero_is_named():
    model = sae.binomial(data=SAMPLE, population=changed(CELLS, "people", 1, 0), **POLL)
    assert "size is 0: age 'young', female '1' in '0'" in specification(model).warnings()[0]


def test_a_census_and_its_cells_are_one_population(tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet")
    cells = specification(sae.binomial(data=SAMPLE, population=CELLS, **POLL)).data.targets
    arguments = POLL | {"size": None, "population": tmp_path / "census.parquet"}
    census = specification(sae.binomial(data=SAMPLE, **arguments)).data.targets
    np.testing.assert_array_equal(census.size, cells.size)
    np.testing.assert_array_equal(census.predictor.design, cells.predictor.design)


def test_a_rate_needs_the_exposure_of_the_population():
    arguments = POLL | {"size": None, "exposure": "years", "data": SAMPLE.assign(years=2.0)}
    with pytest.raises(sae.InputError, match="per unit of 'years'"):
        sae.poisson(**arguments, population=CENSUS)
    areas = specification(sae.poisson(**arguments, population=CENSUS.assign(years=0.5))).areas
    np.testing.assert_allclose(areas.size, CELLS.groupby("area")["people"].sum() / 2)
