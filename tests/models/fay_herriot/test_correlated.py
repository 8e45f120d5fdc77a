"""Several outcomes in one Fay-Herriot model, against dense matrices, and through their checks."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import sae_pymc as sae
from sae_pymc.hierarchy.effects.lkj import CorrelationPrior
from sae_pymc.numerics.latent.correlations import Correlations, as_matrices
from tests import dense_terms, surveys
from tests.agreement import assert_fits_agree, assert_mean, assert_same_distribution

FORMULA, DOMAIN = "y ~ correlated(outcome, by=area)", ["area", "outcome"]
OF_ERRORS = pd.DataFrame([[1, -0.5], [-0.5, 1]], ["b", "a"], ["b", "a"])


def table(unit=1.0):
    """One area lacks a row of b, and another an estimate of a. ``unit`` is that of b."""
    rng = np.random.default_rng(3)
    means = rng.multivariate_normal([3, 5], [[1, 1.2], [1.2, 3]], 14)
    frame = pd.MultiIndex.from_product([range(14), ["a", "b"]], names=DOMAIN).to_frame(index=False)
    frame["se"] = rng.uniform(0.4, 1.2, len(frame))
    frame["y"] = rng.normal(means.ravel(), frame["se"])
    frame.loc[frame["outcome"] == "b", ["y", "se"]] *= unit
    frame.loc[4, "y"] = np.nan
    return frame.assign(region=frame["area"] % 2, size=100 + frame["area"]).drop(1)


def model(frame=None, **options):
    options = {"sampling_correlation": {"outcome": OF_ERRORS}, "size": "size"} | options
    return sae.fay_herriot(
        FORMULA, table() if frame is None else frame, area=DOMAIN, se="se", **options
    )


@pytest.fixture(scope="module")
def fit():
    return sae.fit(model(), seed=1)


def test_the_posterior_is_that_of_dense_matrices_on_a_grid(fit):
    frame = table()
    seen, which = frame["y"].notna().to_numpy(), (frame["outcome"] == "b").to_numpy(int)
    same, se = np.equal.outer(*[frame["area"].to_numpy()] * 2), frame["se"].to_numpy()
    noise = (same * OF_ERRORS.to_numpy()[np.ix_(which, which)] * np.outer(se, se))[
        np.ix_(seen, seen)
    ]
    scales, design = frame.groupby("outcome")["y"].std().to_numpy(), np.eye(2)[which]
    grid = np.meshgrid(*[np.linspace(0.1, 3.5, 18) * x for x in scales], np.arange(-0.95, 1, 0.1))
    points, logs, means = np.column_stack([x.ravel() for x in grid]), [], []
    for *sd, r in points:
        among = np.outer(sd, sd) * [[1, r], [r, 1]]
        evidence, mean, _ = dense_terms.condition(
            design,
            same * among[np.ix_(which, which)],
            np.eye(len(frame))[seen],
            frame["y"][seen],
            noise,
        )
        logs.append(evidence + stats.norm.logpdf(sd / scales).sum() + np.log(1 - r**2))
        means.append(mean)
    weights, posterior = special.softmax(logs), fit._record.posterior
    assert_mean(posterior["area_mean"], weights @ means, 0.003)
    assert_mean(posterior["outcome_b_variance"], weights @ points[:, 1] ** 2, 0.01)
    assert_mean(posterior["outcome_correlation"], weights @ points[:, 2], 0.003)


def test_each_outcome_may_have_its_own_unit(fit):
    scaled = sae.fit(model(table(1e7)), seed=2)
    unit = np.where(table()["outcome"] == "b", 1e7, 1)
    assert_same_distribution(
        fit._record.posterior["area_mean"], scaled._record.posterior["area_mean"] / unit
    )
    assert not scaled.warnings


@pytest.mark.parametrize("size", [2, 4])
def test_the_prior_of_the_correlations_is_lkj_in_both_forms(size):
    """The density of the points is the determinant, times a Jacobian by differences."""
    pairs = size * (size - 1) // 2
    parameter, points = (
        Correlations("r", (-1, 1), length=pairs),
        np.random.default_rng(0).normal(size=(3, pairs)),
    )
    values = parameter.value(points)
    np.testing.assert_allclose(parameter.point(values), points)
    steps = 1e-6 * np.eye(pairs)
    slopes = [(parameter.value(x + steps) - parameter.value(x - steps)) / 2e-6 for x in points]
    expected = np.linalg.slogdet(as_matrices(values))[1] + np.linalg.slogdet(slopes)[1]
    with pm.Model(coords={"pair": range(pairs)}) as prior:
        variable = CorrelationPrior("r", (-1, 1), 1, dimension="pair", length=pairs).build(None)
    density = prior.compile_logp(mode="FAST_COMPILE")
    for found in (
        parameter.log_prior(points).sum(1),
        [density({"r_partial__": x / 2}) for x in points],
    ):
        np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)
    drawn = pm.draw(variable, 2000, random_seed=1, mode="FAST_COMPILE")
    assert (
        stats.kstest(drawn[:, -1], stats.beta(1 + size / 2, 1 + size / 2, -1, 2).cdf).pvalue > 1e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nuts_agrees_where_an_area_lacks_a_row(fit):
    assert_fits_agree(fit, sae.fit(model(), method="nuts", seed=2))


def test_regions_and_releases_keep_the_outcomes_apart(tmp_path):
    fit = sae.fit(model(table(1e4)), seed=1)
    with pytest.warns(sae.FitWarning, match="add 'outcome' to by"):
        fit.aggregate("region")
    expected = fit.aggregate(["region", "outcome"])["estimate"]
    tables = fit.release(tmp_path, levels=["region"])
    np.testing.assert_allclose(
        tables["region"]["estimate"], expected[tables["region"].index], atol=0.006
    )
    alone = fit.release(tmp_path, levels=["region"], category="b")["region"]
    np.testing.assert_allclose(alone["estimate"], expected.xs("b", level=1)[alone.index], atol=0.6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ correlated(outcome)", {}, r"as in correlated\(outcome, by=area\)"),
        ("y ~ correlated(area, by=outcome)", {}, "takes 2 to 6 values of 'area'"),
        ("y ~ correlated(region, by=area)", {}, "No 'area' has data on two values"),
        (
            FORMULA,
            {"prior": {"outcome_correlation": pm.Uniform.dist()}},
            r"keeps its LKJ\(2\) prior",
        ),
        (FORMULA, {"sampling_correlation": {"outcome": 2 * OF_ERRORS}}, "not covariances"),
        (
            FORMULA,
            {"sampling_correlation": {"outcome": OF_ERRORS.iloc[:1, :1]}},
            "not found in the labels",
        ),
        (FORMULA, {"sampling_correlation": {"outcome": np.eye(2)}}, "a matrix with labels"),
        (FORMULA, {"area": "area"}, "Add 'outcome' to area"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.fay_herriot(formula, table(), **{"area": DOMAIN, "se": "se"} | options)


def test_one_survey_in_two_tables_warns_and_the_advice_works():
    units = surveys.population()
    sample = units.sample(900, random_state=0).drop(columns="village").assign(w=1.0)
    options = {"area": "area", "weights": "w"}
    apart = {x: sae.smooth_variances(sae.direct(sample, x, **options), area="area") for x in "yx"}

    def said(formula, frame, area):
        return surveys.outcome(
            lambda: sae.fay_herriot(formula, frame, area=area, se="smoothed_se")
        )[1]

    merged = apart["y"].merge(apart["x"], on="area", suffixes=("", "_x"))
    assert "'direct_x' is itself an estimate" in said("direct ~ direct_x", merged, "area")
    formula = "direct ~ correlated(outcome, by=area)"
    stacked = pd.concat(apart, names=["outcome", None]).reset_index(level=0)
    assert "as if from one survey" in said(formula, stacked, DOMAIN)
    together = sae.smooth_variances(sae.direct(sample, ["y", "x"], **options), area=DOMAIN)
    assert not said(formula, together, DOMAIN)
    together.loc[together["outcome"] == "y", ["direct", "smoothed_se"]] *= 100
    assert "gives the outcomes one variance" in said("direct ~ outcome", together, DOMAIN)


@pytest.mark.parametrize(("schools", "warns"), [(3, True), (15, False)])
def test_a_correlation_that_the_data_do_not_settle_warns_if_the_errors_are_alike(schools, warns):
    census = sae.datasets.california_population()
    census = census[census.groupby("cname")["cname"].transform("size") >= 20]
    sample = census.groupby("cname").sample(schools, random_state=1).assign(weight=1.0)
    area = ["cname", "outcome"]
    direct = sae.direct(sample, ["api00", "api99"], area="cname", weights="weight")
    made = sae.fay_herriot(
        "direct ~ correlated(outcome, by=cname)", sae.smooth_variances(direct, area=area),
        area=area, se="smoothed_se",
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore", category=sae.FitWarning):
        fit = sae.fit(made, draws=250, seed=1)
    assert any("do not settle" in text for text in fit.warnings) == warns
    scores, truth = fit.estimates().xs("api00", level=1), census.groupby("cname")["api00"].mean()
    assert (truth.between(scores["lower"], scores["upper"]).mean() < 0.85) == warns


@pytest.mark.filterwarnings("error:This takes the outcomes")
def test_every_figure_of_regions_warns_if_it_mixes_the_outcomes(fit):
    for call in (
        partial(fit.exceedance, 4),
        partial(fit.ranks, within=[]),
        partial(fit.change, "region", 0, 1),
    ):
        with pytest.warns(sae.FitWarning, match="add 'outcome' to by"):
            call(by=[] if call.func == fit.change else ["region"])
        assert len(call(by=["outcome"])) == 2
    assert len(fit.exceedance("whole")) == len(table())
