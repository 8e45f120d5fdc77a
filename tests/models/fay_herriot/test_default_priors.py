"""The terms under their default priors, against importance sampling with dense matrices."""

import numpy as np
import pandas as pd
from scipy import stats

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from tests import dense_terms
from tests.agreement import assert_mean
from tests.dense_terms import PAIRS
from tests.models.fay_herriot.cases import RING, SPACE_TIME, as_a_panel
from tests.models.fay_herriot.test_terms import model, table


def test_the_default_priors_are_half_normal_and_uniform():
    """Importance sampling from those priors, with dense matrices, gives the same posterior."""
    frame = table().query("year == 2005").reset_index(drop=True)
    fit = sae.fit(
        sae.fay_herriot("y ~ sar(area)", frame, area="area", se="se", neighbours=PAIRS), seed=1
    )
    term = origin_of(model("sar(area)")).specification.terms.each[0].call
    seen, links = frame["y"].notna().to_numpy(), dense_terms.adjacency(frame["area"])
    sd = frame["y"].std() * stats.halfnorm.ppf((np.arange(60) + 0.5) / 60)
    rho = (np.arange(40) + 0.5) / 20 - 1
    results = []
    for each in rho:
        shape = dense_terms.covariance(term, frame, seen, 1.0, each)
        results += [
            dense_terms.condition(
                np.ones((len(links), 1)), own**2 * shape, np.eye(len(links))[seen],
                frame["y"][seen].to_numpy(), np.diag(frame["se"][seen] ** 2),
            )
            for own in sd
        ]  # fmt: skip
    weights = np.exp([result[0] for result in results])
    weights /= weights.sum()
    posterior = fit.idata.posterior
    assert_mean(posterior["spatial_autocorrelation"], weights @ rho.repeat(len(sd)), 0.005)
    assert_mean(posterior["spatial_variance"] ** 0.5, weights @ np.tile(sd, len(rho)), 0.005)
    expected = weights @ [result[1] for result in results]
    np.testing.assert_allclose(fit.estimates()["estimate"], expected, atol=0.005)


def test_the_intercept_has_the_long_tail_of_autocorrelations_near_one():
    frame = as_a_panel()["data"].dropna(subset="spending")
    built = sae.fay_herriot(SPACE_TIME, frame, area="area", se="se", neighbours=RING)
    specification = origin_of(built).specification
    design, y = specification.data.design, frame["spending"].to_numpy()
    pairs = pd.DataFrame([(place, other) for place in RING for other in RING[place]])
    terms, seen = [part.call for part in specification.terms.each], np.ones(len(y), bool)

    # The spatial effect, the trend, the cycle and the area's own effect, at unit variance.
    rho = (np.arange(200) + 0.5) / 100 - 1
    spatial, cycle = (
        np.array([dense_terms.covariance(term, frame, seen, 1.0, each, pairs) for each in rho])
        for term in (terms[0], terms[2])
    )
    trend, own = dense_terms.covariance(terms[1], frame, seen, 1.0), np.eye(len(y))

    rng, evidence, means, sds = np.random.default_rng(0), [], [], []
    for _ in range(60):
        variance = (frame["spending"].std() * rng.normal(size=(4, 1000, 1, 1))) ** 2
        at = rng.integers(len(rho), size=(2, 1000))
        joint = variance[0] * spatial[at[0]] + variance[1] * trend + variance[2] * cycle[at[1]]
        joint += variance[3] * own + np.diag(frame["se"] ** 2)
        rows = np.column_stack([design, y])
        products = rows.T @ np.linalg.solve(joint, rows[None])
        inverse = np.linalg.inv(products[:, :-1, :-1])
        means.append((inverse @ products[:, :-1, -1:])[:, 0, 0])
        sds.append(np.sqrt(inverse[:, 0, 0]))
        # The determinant of the products is that of the information times the residual squares.
        squares = np.linalg.det(products) * np.linalg.det(inverse)
        determinants = np.linalg.slogdet(joint)[1] - np.linalg.slogdet(inverse)[1]
        evidence.append(-(determinants + squares) / 2)
    weights = np.exp(np.ravel(evidence) - np.max(evidence))
    weights /= weights.sum()

    intercept = sae.fit(built, draws=4000, seed=1).idata.posterior["coefficients"][..., 0]
    for cut in np.quantile(intercept, [0.02, 0.1, 0.9, 0.98]):
        below = stats.norm.cdf(cut, np.ravel(means), np.ravel(sds))
        expected = weights @ below
        error = np.sqrt(weights**2 @ (below - expected) ** 2)
        assert_mean(intercept <= cut, expected, error)
