"""A census that lacks some of the survey's areas. They inform the model, and get no row."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.agreement import assert_same_distribution
from tests.models.test_contract import CASES, means, plain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

NAMES = [name for name, case in CASES.items() if "population" in case.tables()]
NAMES.remove("poverty_map_two_parts")  # its mean(x) is known for the census's areas alone
each_census = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in NAMES]
)


def tables(name):
    """The case, with a census that lacks its second, fifth and sixth sampled areas."""
    case = CASES[name]
    found, area = case.tables(), case.arguments["area"]
    lacking = found["population"][area].isin(np.sort(found["data"][area].unique())[[1, 4, 5]])
    if "variance_by" in case.arguments:
        found["data"] = found["data"].merge(found["population"][[area, "block"]])
    return found | {"population": found["population"][~lacking]}


@cache
def partial(name):
    return sae.fit(CASES[name].model(tables(name)), seed=7)


@each_census
def test_the_covered_areas_have_the_estimates_of_a_full_census(name):
    area, fit = CASES[name].arguments["area"], partial(name)
    covered = tables(name)["population"][area].unique().tolist()
    assert fit.estimates().index.unique(area).tolist() == covered
    assert "The population lacks 3 of the" in repr(fit)
    assert_same_distribution(means(fit), means(plain(name)).sel(area=covered))
    whole = plain(name).estimates().loc[fit.estimates().index]
    pd.testing.assert_frame_equal(fit.estimates()[["n", "direct"]], whole[["n", "direct"]])
    total = fit.aggregate(None, scale="total")["estimate"].sum()
    assert total == pytest.approx(fit.estimates(scale="total")["estimate"].sum())
    assert fit.loo().elpd == pytest.approx(plain(name).loo().elpd, abs=1)


@each_census
def test_everything_that_a_fit_does_works(name, tmp_path):
    fit, model = partial(name), CASES[name].model(tables(name))
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    assert loaded.idata.posterior.equals(fit.idata.posterior)
    drawn = loaded.idata.posterior["area_mean"]
    assert drawn.isel(area=slice(-3, None)).isnull().all()
    assert drawn.isel(area=slice(-3)).notnull().all()
    assert len(sae.Fit(model, fit.idata).estimates()) == len(fit.estimates())
    assert len(sae.compare({"loaded": loaded, "new": fit})) == 2
    assert loaded.diagnostics().checks.loc["convergence", "status"] == "ok"
    loaded.report(tmp_path / "report.html")
    published = loaded.benchmarked(["sample", sae.Benchmark("sample", by="region")])
    assert len(published.estimates()) == len(fit.estimates())
    assert published.idata.posterior.sizes["area"] == drawn.sizes["area"]


@each_census
@pytest.mark.parametrize("by", [None, "region"])
def test_a_benchmark_is_of_the_covered_areas(name, by):
    table = partial(name).aggregate(by)
    figures = table["estimate"] + table["sd"] / 2
    if "multinomial" in name:
        figures /= figures.groupby(level=0).transform("sum")
    if by is None:
        stated = figures.item() if len(figures) == 1 else figures.droplevel(0).to_dict()
    else:
        stated = sae.Benchmark(figures, by=by)
    fit = sae.fit(CASES[name].model(tables(name), benchmark=stated), seed=1, draws=50)
    np.testing.assert_allclose(fit.aggregate(by)["estimate"], figures, rtol=1e-8)


def test_the_samples_own_figure_leaves_the_other_areas_out():
    name = "binomial_weighted_cells"
    sample, cells = tables(name).values()
    sample, sizes = (
        sample[sample["area"].isin(cells["area"])],
        cells.groupby("area")["people"].sum(),
    )
    after = partial(name).benchmarked("sample").aggregate(None)["estimate"].item()
    assert after == pytest.approx(np.average(sample["yes"], weights=sample["weight"]))

    sums = sample.eval("yes = yes * weight").groupby("area")[["yes", "weight"]].sum()
    fit = sae.fit(CASES[name].model(tables(name), benchmark="sample"), seed=1, draws=50)
    expected = np.average(sums["yes"] / sums["weight"], weights=sizes[sums.index])
    assert fit.aggregate(None)["estimate"].item() == pytest.approx(expected)


def test_a_census_in_parquet_gives_the_same_draws(tmp_path):
    found = tables("poverty_map")
    found["population"].to_parquet(tmp_path / "census.parquet", row_group_size=100)
    model = CASES["poverty_map"].model(found | {"population": tmp_path / "census.parquet"})
    assert_same_distribution(means(sae.fit(model, seed=8)), means(partial("poverty_map")))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("poverty_map_two_parts", r"'1', '4', '5'. The formula has mean\(x\)"),
        ("unequal_variances", "the data must give their 'block'"),
    ],
)
def test_what_only_the_census_knows_is_refused(name, message):
    with pytest.raises(sae.InputError, match=message):
        CASES[name].model(tables(name) | {"data": CASES[name].tables()["data"]})


@pytest.mark.parametrize("factory", [sae.nested_error, sae.mixed_model, sae.measurement_error])
def test_the_plain_sample_mean_as_a_figure_leaves_the_variances_alone(factory):
    """With samples in proportion, the figure is the plain mean of the covered areas' units."""
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.arange(4000) % 20})
    census["x"] = rng.normal(rng.normal(size=20)[census["area"]])
    sample = census[:400].assign(y=rng.normal(census["x"][:400] + np.sin(census["area"][:400])))
    formula = "y ~ x + (1 | area)" if factory is sae.mixed_model else "y ~ x"
    free, tied = (
        sae.fit(
            factory(formula, sample, area="area", population=census.query("area < 8"), benchmark=b),
            seed=1,
        )
        for b in (None, "sample")
    )
    figure = sample.query("area < 8")["y"].mean()
    assert tied.aggregate(None)["estimate"].item() == pytest.approx(figure)
    before, after = (fit.summary().loc["unit_variance"] for fit in (free, tied))
    # One figure moves a variance of 400 units by a small part of its own uncertainty.
    assert after["mean"] == pytest.approx(before["mean"], abs=before["sd"] / 2)
