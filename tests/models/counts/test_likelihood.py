"""The pointwise likelihood against plain integration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import sae_pymc as sae
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.families import FAMILIES
from tests.models.counts.dense import distribution

SCORES = np.linspace(-9, 9, 60_001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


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
    score = count_integrals.normal_scores(own, (row[0], row[0]), row[1], *moments).item()
    assert score == pytest.approx(special.ndtri(mid_p), abs=0.01)


def two_rows_each():
    """Forty areas, with a large and a small row."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": np.arange(80) // 2, "year": [0, 1] * 40, "n": [300, 10] * 40})
    predictor = -1.5 + 0.5 * table["year"] + rng.normal(0, 0.6, 40)[table["area"]]
    return table.assign(y=rng.binomial(table["n"], special.expit(predictor)), people=10_000)


def over_the_effect(family, table, drawn):
    """Each row's probability at each node of its area's effect, as (areas, 2, nodes)."""
    intercept, slope = drawn["coefficients"]
    effect = np.sqrt(drawn["area_variance"]) * SCORES[::20]
    y, n, year = (table[[name]].to_numpy() for name in ("y", "n", "year"))
    return distribution(family, n, intercept + slope * year + effect).pmf(y).reshape(40, 2, -1)


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("layout", ["population", "row per domain"])
def test_an_effect_that_rows_share_is_integrated_out(family, layout):
    """The other rows act through normal observations, which are corrected at the medians."""
    table = two_rows_each()
    options = {"trials" if family == "binomial" else "exposure": "n", "area": "area"}
    formula = "y ~ year"
    if layout == "population":
        options |= {"population": table[["area", "year", "people"]], "size": "people"}
    else:  # a term for the domains takes the place of their own effect, and has no variance
        formula, options["area"] = "y ~ year + (1 | area) + (1 | area:year)", ["area", "year"]
        options["prior"] = {"domain_variance": pm.InverseGamma.dist(50, 1e-7)}
    fit = sae.fit(getattr(sae, family)(formula, table, **options), draws=100, seed=1)
    likelihood, weights = fit._record.likelihood, 20 * WEIGHTS[::20]
    first = {name: values[:1] for name, values in fit._record.samples.items()}
    for drawn, error in ((likelihood.medians, 2e-3), (first, 0.02)):
        rows = over_the_effect(family, table, {name: each[0] for name, each in drawn.items()})
        both, alone = np.log(rows.prod(1) @ weights), np.log(rows @ weights)
        expected = both[:, None] - alone[:, ::-1]
        each = likelihood.log_density(drawn, slice(None))[0]
        assert np.abs(each - expected.ravel()).mean() < error
        years = likelihood.group_log_density(drawn, table["year"].to_numpy())[0]
        np.testing.assert_allclose(years, expected.sum(0), atol=40 * error)
        areas = likelihood.group_log_density(drawn, table["area"].to_numpy())[0]
        assert np.abs(areas - both).mean() < error


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
def test_an_uncertain_figure_is_given_in_the_score_as_in_a_refit():
    table = two_rows_each().query("year == 1").head(12).assign(region=np.arange(12) // 3, n=25)
    figures = sae.Benchmark(dict(enumerate([0.15, 0.2, 0.1, 0.25])), by="region", se=0.02)

    def fitted(data):
        counts = {"area": "area", "trials": "n", "size": "people", "benchmark": figures}
        return sae.fit(sae.binomial("y ~ 1", data, **counts), seed=1)

    fit, first = fitted(table), np.arange(12) == 0
    without = fitted(table.assign(n=table["n"] * ~first, y=table["y"] * ~first))
    shares = without._record.samples["area_mean"][:, 0]
    expected = np.log(stats.binom.pmf(table["y"].iloc[0], 25, shares).mean())
    assert fit.loo().elpd_i[0] == pytest.approx(expected, abs=0.05)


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
