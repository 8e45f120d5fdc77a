"""The pointwise likelihood against dense matrices and plain integration."""

import numpy as np
import pytest
from scipy import special, stats

import sae_pymc as sae
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.families import FAMILIES
from tests import dense_terms
from tests.models.counts.cases import PAIRS

SCORES = np.linspace(-9, 9, 60_001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
LINKS = dense_terms.adjacency(range(12), PAIRS)


def distribution(family, exposure, predictor):
    if family == "binomial":
        return stats.binom(exposure, special.expit(predictor))
    return stats.poisson(exposure * np.exp(predictor))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("count", "exposure", "mean", "sd"),
    [(0, 50, -4, 0.3), (0, 50, -4, 2.5), (1, 1, 0, 1), (3, 20, -1, 0.5), (9, 2000, -7, 1.5),
     (30_000, 100_000, -1.5, 0.3), (5, 40, -2, 0.01)],
)  # fmt: skip
def test_a_count_with_its_effect_integrated_out(family, count, exposure, mean, sd):
    given = distribution(family, exposure, mean + sd * SCORES)
    own, row = FAMILIES[family], np.array([[count], [exposure]], dtype=float)
    moments = np.full((1, 1), float(mean)), np.full((1, 1), float(sd))
    found = count_integrals.log_integral(
        Counts(own, *row), moments[0], moments[1] ** 2
    ) + own.log_constant(*row)
    assert found.item() == pytest.approx(np.log(given.pmf(count) @ WEIGHTS), abs=1e-3)
    mid_p = (given.cdf(count) - given.pmf(count) / 2) @ WEIGHTS
    score = count_integrals.normal_scores(own, *row, *moments).item()
    assert score == pytest.approx(special.ndtri(mid_p), abs=0.01)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_it_compares_with_the_beta_binomial_on_the_same_counts():
    table = sae.datasets.nhanes_obesity()
    counts = {"area": "domain", "trials": "n"}
    fits = {
        "logistic": sae.fit(sae.binomial("obese ~ 1", table, **counts), seed=1),
        "beta": sae.fit(sae.beta_binomial(table, successes="obese", **counts), seed=1),
    }
    assert sorted(sae.compare(fits).index) == ["beta", "logistic"]
    # The two differ only in their priors, which matter to the one outlying domain.
    assert np.median(np.abs(np.subtract(*(fit.loo().elpd_i for fit in fits.values())))) < 0.15
