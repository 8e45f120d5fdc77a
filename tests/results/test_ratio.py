"""`Fit.ratio`, against the draws of its parts."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.models.fay_herriot.test_correlated import OF_ERRORS, model, table
from tests.models.multinomial.cases import CATEGORIES, counted

RATE = ("unemployed", ["employed", "unemployed"])
pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")


@pytest.fixture(scope="module")
def frame():
    return counted()["data"].assign(
        place=lambda t: t["area"] // 2, year=lambda t: 2020 + t["area"] % 2
    )


@pytest.fixture(scope="module")
def fit(frame):
    made = sae.multinomial("~ x", frame, area=["place", "year"], counts=CATEGORIES, size="people")
    return sae.fit(made, seed=1)


def of_rows(fit, frame, rows):
    people = (fit._record.samples["area_mean"] * frame[["people"]].to_numpy())[:, rows].sum(1)
    return people[:, 2] / people[:, 1:].sum(1)


def assert_summary(row, draws):
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(row[["estimate", "sd", "lower", "upper"]].astype(float), expected)


def test_areas_regions_totals_and_changes_come_from_the_joint_draws(fit, frame):
    rate, years = fit.ratio(*RATE), [frame["year"] == year for year in (2020, 2021)]
    assert_summary(rate.estimates().iloc[3], of_rows(fit, frame, [3]))
    assert_summary(rate.aggregate("region").loc[1], of_rows(fit, frame, frame["region"] == 1))
    before, after = (of_rows(fit, frame, rows) for rows in years)
    assert_summary(rate.change("year", 2020, 2021, by=[]).iloc[0], after - before)
    totals = fit.estimates(scale="total").xs("unemployed", level="category")
    np.testing.assert_allclose(rate.estimates(scale="total")["estimate"], totals["estimate"])


def test_the_direct_ratio_of_categories_is_binomial(fit, frame):
    found, force = fit.ratio(*RATE).estimates(), frame["employed"] + frame["unemployed"]
    share = frame["unemployed"] / force
    np.testing.assert_allclose(found["direct"], share)
    np.testing.assert_allclose(found["direct_se"], np.sqrt(share * (1 - share) / force), atol=1e-9)


def test_a_benchmarked_ratio_is_saved_reported_and_released(fit, tmp_path):
    shares = dict(zip(CATEGORIES, [0.35, 0.52, 0.13], strict=True))
    rate = fit.benchmarked(sae.Benchmark({2020: shares, 2021: shares}, by="year")).ratio(*RATE)
    rate.save(tmp_path / "rate.nc")
    loaded = sae.load(tmp_path / "rate.nc")
    pd.testing.assert_frame_equal(loaded.estimates(), rate.estimates())
    assert "Benchmarked" in repr(loaded.aggregate("year"))
    loaded.report(tmp_path / "report.html")
    whole = loaded.release(tmp_path / "out", levels=[None], percent=True, decimals=0)["whole"]
    assert whole["estimate"].tolist() == [20, 20]
    with pytest.raises(sae.InputError, match="and then take their ratio"):
        rate.benchmarked(0.2)


def test_a_ratio_of_outcomes_allows_for_their_correlated_errors():
    fit = sae.fit(model(), seed=1)
    with pytest.warns(sae.FitWarning, match="leaves out '0'"):
        found = fit.ratio("a", "b").estimates()
    rows = table().set_index(["area", "outcome"])
    a, b = (fit._record.samples["area_mean"][:, rows.index.get_loc((5, x))] for x in "ab")
    assert_summary(found.loc[5], a / b)
    own = rows.loc[5]
    relative = (own["se"] / own["y"]).to_numpy() * [1, -1]
    expected = own["y"]["a"] / own["y"]["b"] * np.sqrt(relative @ OF_ERRORS @ relative)
    assert found.loc[5, "direct_se"] == pytest.approx(expected)


def test_a_denominator_that_may_be_zero_leaves_no_mean():
    fit = sae.fit(model(table().drop(0).assign(y=lambda t: t["y"] - 3)), seed=1)
    rate = fit.ratio("b", "a")
    assert np.isinf(rate.estimates()["sd"]).any()
    assert any("has no mean" in text for text in rate.warnings)


def test_a_tiny_population_may_have_no_unit_in_the_denominator(frame):
    cells = frame.assign(people=np.where(frame["area"] == 4, 2, 500))
    options = {"area": "area", "counts": CATEGORIES, "population": cells, "size": "people"}
    rate = sae.fit(sae.multinomial("~ 1", frame, **options), draws=100, seed=1).ratio(*RATE)
    assert "'4' has no unit in the denominator" in " ".join(repr(rate).split())
    assert set(rate._record.samples["area_mean"][:, 4]) <= {0, 0.5, 1}


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        (("retired", "employed"), "not found"),
        (([], "employed"), "on each side"),
        (("employed",) * 2, "it is 1"),
    ],
)
def test_bad_sides_are_refused(fit, sides, message):
    with pytest.raises(sae.InputError, match=message):
        fit.ratio(*sides)


@pytest.mark.slow
def test_chiles_clusters_go_to_a_release_of_unemployment_rates(tmp_path):
    folder = Path(os.environ.get("SAE_PYMC_DATA", ""))
    if not (path := folder / "chile_2020_labour_clusters.csv").exists():
        pytest.skip("set SAE_PYMC_DATA to the folder with chile_2020_labour_clusters.csv")
    clusters = sae.read_table(path, text="area")
    comunas = sae.read_table(folder / "chile_2020_areas.csv", text=["area", "region"])
    shares = clusters.assign(**{x: clusters[f"w_{x}"] / clusters["w"] for x in CATEGORIES})
    table = sae.direct(
        shares, CATEGORIES, area="area", weights="w", strata="stratum", clusters="cluster",
        lonely_cluster="adjust", population=comunas,
    )  # fmt: skip
    made = sae.multinomial(
        "outcome ~ log(size()) + (1 | region)", table, area="area", size="population_2017"
    )
    fit = sae.fit(made, seed=1)
    # The clusters' members are alike, and their weights unequal.
    assert 0.3 < fit.estimates()["n"].sum() / 3 / clusters["n"].sum() < 0.8
    tables = fit.ratio(*RATE).release(tmp_path, names="name", levels=["region", None], percent=True)
    assert [len(tables[x]) for x in ("areas", "region")] == [346, 16]
    surveyed = 100 * clusters["w_unemployed"].sum() / (clusters["w"] - clusters["w_inactive"]).sum()
    assert tables["whole"]["lower"].item() < surveyed < tables["whole"]["upper"].item()
