"""Draws that share a factorisation have the distribution of those that do not."""

import numpy as np
from scipy import stats

import sae_pymc as sae
from sae_pymc.numerics.latent import gaussian, posterior
from tests.agreement import assert_fits_agree
from tests.dense_terms import PAIRS, panel


def test_a_stratified_sample_beats_an_independent_one_of_eight_times_the_size():
    rng, count = np.random.default_rng(0), 250
    errors = []
    for _ in range(20):
        first = rng.gamma(4, size=64 * count)
        pool = np.column_stack([first, first + rng.normal(size=len(first))])
        points = posterior.stratified(pool, count, rng)
        assert len(np.unique(points[:, 0])) == count
        errors.append(
            [points[:, 1].mean() - 4, np.mean(points[:, 0] < stats.gamma(4).median()) - 0.5]
        )
    independent = np.sqrt(np.array([5, 0.25]) / (8 * count))
    assert np.all(np.sqrt(np.mean(np.square(errors), axis=0)) < independent)


def test_shared_factors_give_the_same_posterior(monkeypatch):
    table = panel().query("year == 2005")
    model = sae.fay_herriot("y ~ bym2(area)", table, area="area", se="se", neighbours=PAIRS)
    each = sae.fit(model, seed=1)
    monkeypatch.setattr(gaussian, "_COSTLY", 0)
    shared = sae.fit(model, draws=999, seed=2)
    drawn = shared._record.samples
    assert len(np.unique(drawn["spatial_share"])) == 500
    assert len(np.unique(drawn["area_mean"][:, 0])) == 3996
    np.testing.assert_allclose(drawn["coefficients"] + drawn["spatial_effect"], drawn["area_mean"])
    assert_fits_agree(each, shared)
