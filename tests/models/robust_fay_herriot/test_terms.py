"""The robust models beside random terms, against every labelling of a few domains."""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import sae_pymc as sae
from tests import dense_terms
from tests.agreement import assert_mean

DOMAIN, NARROW, WIDE, SHARE, LASTING, RHO = ["area", "year"], 0.1, 9.0, 0.2, 1.5, 0.8


def table(noise):
    frame = pd.MultiIndex.from_product([["a", "b"], range(2001, 2005)], names=DOMAIN).to_frame(
        index=False
    )
    return frame.assign(
        y=[0.2, 0.9, 3.6, 0.7, -1.1, -0.4, np.nan, 1.0], se=noise * np.linspace(1, 2, 8), size=1
    )


def near(value):
    return pm.LogNormal.dist(np.log(value), 1e-3)


def pinned(effects):
    """Priors that leave only the labels and the effects unknown."""
    prior = {
        "outlier_variance": near(WIDE),
        "outlier_share": pm.Beta.dist(SHARE * 1e6, (1 - SHARE) * 1e6),
    }
    prior |= {
        "local_trend_variance": near(LASTING),
        "local_trend_autocorrelation": pm.Uniform.dist(RHO - 1e-4, RHO + 1e-4),
    }
    return prior | ({"area_variance": near(NARROW)} if effects == "mixture" else {})


def enumerated(frame, narrow, lags=(), figure=None, without=None):
    """Each labelling, with the log of its weight and the domains' means given it."""
    same, lag = (
        np.equal.outer(*[frame["area"].to_numpy()] * 2),
        np.abs(np.subtract.outer(*[frame["year"].to_numpy()] * 2)),
    )
    seen = frame["y"].notna().to_numpy() & (np.arange(8) != without)
    errors = same * np.pad([1, *lags], (0, 4))[lag] * np.outer(frame["se"], frame["se"])
    rows, observed, noise = np.eye(8)[seen], frame["y"].to_numpy()[seen], errors[np.ix_(seen, seen)]
    if figure is not None:
        rows, observed, noise = (
            np.vstack([rows, same[0] / 4]),
            np.append(observed, figure),
            np.pad(noise, (0, 1)),
        )
    labels, logs, means = np.array(list(itertools.product([0, 1], repeat=8))), [], []
    for own in labels:
        covariance = LASTING * same * RHO**lag + np.diag(np.where(own, WIDE, narrow))
        evidence, mean, _ = dense_terms.condition(
            np.ones((8, 1)), covariance, rows, observed, noise
        )
        logs.append(evidence + stats.bernoulli.logpmf(own, SHARE).sum())
        means.append(mean)
    return labels, np.array(logs), np.array(means)


@pytest.mark.parametrize(
    ("effects", "noise", "lags", "figure"),
    [
        ("mixture", 0.4, (), None),
        ("mixture", 0.4, (0.6, 0.3), None),
        ("mixture", 0.4, (), 0.6),
        ("spike_slab", 0.01, (), None),  # so precise that the trend takes up any shock
    ],
)
def test_the_chain_agrees_with_a_sum_over_all_labels(effects, noise, lags, figure):
    frame, narrow = table(noise), NARROW * (effects == "mixture")
    model = sae.robust_fay_herriot(
        "y ~ ar1(year, by=area)", frame, area=DOMAIN, se="se", size="size", effects=effects,
        prior=pinned(effects), sampling_correlation={"year": lags} if lags else None,
        benchmark=figure and sae.Benchmark({"a": figure}, by="area"),
    )  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)  # the figure is far from the data
        fit = sae.fit(model, seed=1)
    labels, logs, means = enumerated(frame, narrow, lags, figure)
    weights = special.softmax(logs)
    assert_mean(fit._record.posterior["area_mean"], weights @ means)
    # Five Monte Carlo errors of an indicator with an effective size of 1,500.
    np.testing.assert_allclose(fit.estimates()["outlier_probability"], weights @ labels, atol=0.065)


def test_an_estimate_is_left_out_with_its_own_label():
    """The intercept is held, so that the dense scores need no constant."""
    frame, prior = table(0.4), pinned("mixture") | {"coefficients": pm.Normal.dist(0.5, 1e-4)}
    options = {"area": DOMAIN, "se": "se", "prior": prior, "sampling_correlation": {"year": [0.4]}}
    fit = sae.fit(sae.robust_fay_herriot("y ~ ar1(year, by=area)", frame, **options), seed=1)
    seen = frame.dropna()
    same, lag = (
        np.equal.outer(*[seen["area"].to_numpy()] * 2),
        np.abs(np.subtract.outer(*[seen["year"].to_numpy()] * 2)),
    )
    fixed = same * (
        LASTING * RHO**lag + np.array([1, 0.4, 0, 0])[lag] * np.outer(seen["se"], seen["se"])
    )
    labels = np.array(list(itertools.product([0, 1], repeat=7)))

    def evidence(kept):
        each = [
            stats.multivariate_normal.logpdf(
                seen["y"][kept] - 0.5,
                cov=(fixed + np.diag(np.where(own, WIDE, NARROW)))[np.ix_(kept, kept)],
            )
            for own in labels
        ]
        return special.logsumexp(each + stats.bernoulli.logpmf(labels, SHARE).sum(1))

    expected = [evidence(np.ones(7, bool)) - evidence(np.arange(7) != row) for row in range(7)]
    assert_mean(np.exp(-fit.log_likelihood()), np.exp(-np.array(expected)), 1e-3)


def test_a_shock_in_two_british_districts_is_kept_and_flagged():
    path = Path(os.environ.get("SAE_PYMC_DATA", "")) / "gb_employment.csv"
    if not path.exists():
        pytest.skip("set SAE_PYMC_DATA to the folder with gb_employment.csv")
    frame = pd.read_csv(path).query("area.str.startswith('S') and year > 2013").set_index(DOMAIN)
    hit = [("S12000033", 2020), ("S12000040", 2020)]

    def estimates(factory, shock):
        own = frame.assign(estimate=frame["estimate"] - shock * frame.index.isin(hit))
        formula = "estimate ~ (1 | area) + rw1(year) + ar1(year, by=area)"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.FitWarning)
            model = factory(
                formula, own.reset_index(), area=DOMAIN, se="se", zero_variance="unsampled"
            )
            return sae.fit(model, draws=400, seed=1).estimates()

    before, after = (estimates(sae.robust_fay_herriot, shock) for shock in (0, 20))
    shocked = before.loc[hit, "estimate"] - 20
    assert after.index[after["outlier_probability"] > 0.9].tolist() == hit
    assert shocked.between(after.loc[hit, "lower"], after.loc[hit, "upper"]).all()
    others = (after["estimate"] - before["estimate"]).loc[[area for area, _ in hit]].drop(hit)
    assert others.abs().max() < 1
    assert (estimates(sae.fay_herriot, 20).loc[hit, "lower"] > shocked).all()


def test_a_call_without_terms_keeps_the_papers_model():
    milk, options = sae.datasets.milk(), {"area": "area", "se": "se"}
    plain, same = (
        sae.fit(sae.robust_fay_herriot(f"spending ~ {terms}", milk, **options), seed=1)
        for terms in ("1", "(1 | area)")
    )
    pd.testing.assert_frame_equal(plain.estimates(), same.estimates())
    with pytest.raises(sae.InputError, match="add what the rows of an area share"):
        sae.robust_fay_herriot(
            "y ~ 1", table(1), area=DOMAIN, se="se", sampling_correlation={"year": [0.3]}
        )
