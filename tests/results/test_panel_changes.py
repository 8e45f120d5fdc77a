"""The warning on a panel's changes, on simulated panels whose true changes are known."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae

YEARS, LAGS = 8, 0.8 ** np.arange(8)


def panel(areas=60, movement=1.0, leap=0.0, **columns):
    """Errors have an sd of 1. In the last year every area takes a further step of sd ``leap``."""
    rng = np.random.default_rng(0)
    means = rng.normal(50, 3, (areas, 1)) + rng.normal(0, movement, (areas, YEARS))
    means[:, -1] += rng.normal(0, leap, areas)
    lag = np.abs(np.subtract.outer(range(YEARS), range(YEARS)))
    direct = means + rng.multivariate_normal(np.zeros(YEARS), LAGS[lag], areas)
    index = pd.MultiIndex.from_product([range(areas), range(YEARS)], names=["area", "year"])
    return index.to_frame(index=False).assign(
        y=direct.ravel(), se=1.0, truth=means.ravel(), **({"n": 50, "size": 10_000} | columns)
    )


def fitted(table):
    model = sae.fay_herriot(
        "y ~ (1 | area) + C(year)", table, area=["area", "year"], se="se", n="n", size="size",
        sampling_correlation={"year": LAGS[1 : table["year"].nunique()].tolist()},
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore", category=sae.FitWarning):
        return sae.fit(model, draws=250, seed=1)


def covered(table, change):
    truth = table.pivot(index="area", columns="year", values="truth")
    return (truth[7] - truth[6]).between(change["lower"], change["upper"]).mean()


@pytest.mark.filterwarnings("error::sae_pymc.FitWarning")
def test_a_sound_panel_gets_no_warning():
    table = panel()
    assert covered(table, fitted(table).change("year", 6, 7)) > 0.85


def test_a_year_unlike_the_others_warns_and_the_advice_mends_it(tmp_path):
    table = panel(movement=0.1, leap=1.0)
    fit = fitted(table)
    with pytest.warns(sae.FitWarning, match="fit those two periods alone"):
        assert covered(table, fit.change("year", 6, 7)) < 0.85
    with pytest.warns(sae.FitWarning, match="From 6 to 7"):
        fit.release(tmp_path)
    assert covered(table, fitted(table[table["year"] >= 6]).change("year", 6, 7)) > 0.85


@pytest.mark.parametrize(
    ("options", "message"), [({"size": 200}, "Give sae.direct the fpc"), ({"areas": 9}, "too few")]
)
def test_changes_that_are_mostly_shrunk_away_warn_where_that_cannot_be_trusted(options, message):
    with pytest.warns(sae.FitWarning, match=message):
        fitted(panel(movement=0.05, **options)).change("year", 6, 7)
