"""The promises that every model keeps. A model joins through ``cases.py`` in its folder."""

import warnings
from functools import cache

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import sae_pymc as sae
from tests.agreement import assert_fits_agree, assert_same_distribution
from tests.models.cases import all_cases

CASES = {case.name: case for case in all_cases()}
# Each is benchmarked by the same code as a plainer case, and pm.sample checks its own hierarchy.
VARIANTS = (
    "binomial_finite", "fay_herriot_space_time", "mixed_spatial", "spatial_weighted",
    "nested_weighted", "poverty_map_terms", "poverty_map_weighted", "poverty_map_two_parts",
    "robust_student_t", "robust_spike_slab", "fay_herriot_correlated",
    "multinomial_weighted_cells", "robust_terms",
)  # fmt: skip
COLUMNS = ["n", "direct", "direct_se", "estimate", "sd", "cv", "lower", "upper", "reliability"]

pytestmark = pytest.mark.filterwarnings("error::sae_pymc.FitWarning")


def each_case(hierarchy_only=False, exhaustive=()):
    def marked(name):
        # A group keeps a case's tests, and so its cached fits, on one worker.
        more = [pytest.mark.exhaustive] if name in exhaustive else []
        return pytest.param(name, marks=[pytest.mark.xdist_group(name), *more])

    names = [name for name, case in CASES.items() if case.hierarchy or not hierarchy_only]
    return pytest.mark.parametrize("name", [marked(name) for name in names])


@cache
def plain(name):
    return sae.fit(CASES[name].model(), seed=1)


@cache
def figures(name):
    """A plausible figure for each region, or for each region and category."""
    table = plain(name).aggregate("region")
    values = table["estimate"] + 0.5 * table["sd"]
    if values.index.names[-1] != "category":
        return values
    return values / values.groupby(level=0, sort=False).transform("sum")


def benchmark(name):
    values = figures(name)
    if values.index.nlevels > 1:
        values = {region: dict(shares.droplevel(0)) for region, shares in values.groupby(level=0)}
    return sae.Benchmark(values, by="region")


@cache
def benchmarked(name):
    return sae.fit(CASES[name].model(benchmark=benchmark(name)), seed=2)


def means(fit):
    return fit._record.posterior["area_mean"]


def assert_every_draw_meets_the_figures(fit, name):
    areas = fit._record.areas
    region = areas.attributes["region"].to_numpy()
    for label in np.unique(region):
        weights = areas.default_weights * (region == label)
        drawn = np.tensordot(means(fit).to_numpy(), weights / weights.sum(), (2, 0))
        np.testing.assert_allclose(drawn / np.asarray(figures(name)[label]), 1, rtol=1e-9)


@each_case()
def test_table_and_posterior_have_the_promised_shape(name):
    fit, case = plain(name), CASES[name]
    table, tables = fit.estimates(), case.tables()
    area = case.arguments["area"]
    order = tables.get("population", tables["data"])[area].unique().tolist()
    assert table.columns[: len(COLUMNS)].tolist() == COLUMNS
    assert table.index.get_level_values(area).unique().tolist() == order
    assert fit.idata.posterior["area_mean"].dims[:3] == ("chain", "draw", "area")
    assert np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=None)
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


@each_case()
def test_a_seed_reproduces_whatever_the_thread_count(name, monkeypatch):
    monkeypatch.setenv("SAE_PYMC_THREADS", "3")
    expected = sae.fit(CASES[name].model(), seed=1)
    monkeypatch.setenv("SAE_PYMC_THREADS", "1")
    np.testing.assert_array_equal(means(sae.fit(CASES[name].model(), seed=1)), means(expected))
    np.testing.assert_array_equal(means(plain(name)), means(expected))


@each_case()
def test_row_order_and_label_type_do_not_matter(name):
    case = CASES[name]
    area, tables = case.arguments["area"], {}
    for role, table in case.tables().items():
        table = table.sample(frac=1, random_state=3)
        table[area] = "area " + table[area].astype(str)
        tables[role] = pl.DataFrame({column: table[column].to_numpy() for column in table})
    fit = sae.fit(case.model(tables), seed=3)
    renamed = [f"area {label}" for label in means(plain(name))["area"].to_numpy()]
    assert_same_distribution(means(plain(name)), means(fit).sel(area=renamed))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.units])
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_measurement_does_not_matter(name, unit):
    case = CASES[name]
    tables = case.tables()
    for table in tables.values():
        for column in set(case.units) & set(table):
            table[column] = table[column] * unit ** case.units[column]
    fit = sae.fit(case.model(tables), seed=4)
    assert_same_distribution(means(plain(name)), means(fit) / unit)


@each_case()
def test_the_factory_leaves_its_input_alone(name):
    tables = CASES[name].tables()
    CASES[name].model(tables)
    for role, table in CASES[name].tables().items():
        pd.testing.assert_frame_equal(tables[role], table)


@each_case()
def test_a_model_survives_pickling(name):
    model = cloudpickle.loads(cloudpickle.dumps(CASES[name].model()))
    np.testing.assert_array_equal(means(sae.fit(model, seed=1)), means(plain(name)))


@each_case()
def test_every_draw_meets_a_grouped_benchmark(name):
    fit = benchmarked(name)
    assert_every_draw_meets_the_figures(fit, name)
    table = fit.aggregate("region")
    np.testing.assert_allclose(table["estimate"], figures(name), rtol=1e-8)
    assert (table["sd"] == 0).all()
    if CASES[name].scored_when_benchmarked:
        given, without = fit.log_likelihood(), plain(name).log_likelihood()
        assert given.shape == without.shape
        assert np.isfinite(given).all()
    else:
        with pytest.raises(sae.InputError, match="benchmark"):
            fit.loo()


@each_case()
def test_a_benchmark_to_the_sample_leaves_no_score(name):
    # In an area-level model, the sample's own figure needs an estimate for every area.
    tables = {role: table.dropna() for role, table in CASES[name].tables().items()}
    warnings.simplefilter("ignore", sae.FitWarning)
    fit = sae.fit(CASES[name].model(tables, benchmark="sample"), draws=25, seed=1)
    with pytest.raises(sae.InputError, match="made from every observation"):
        fit.loo()


@each_case()
@pytest.mark.parametrize("scale", ["mean", "total"])
def test_benchmarked_estimates_meet_the_figures_and_keep_their_uncertainty(name, scale):
    fit = plain(name)
    published = fit.benchmarked(benchmark(name))
    size = 1.0
    if scale == "total":
        areas = fit._record.areas
        sizes = pd.Series(areas.size).groupby(areas.attributes["region"].to_numpy()).sum()
        size = sizes[figures(name).index.get_level_values(0)].to_numpy()
    regions = published.aggregate("region", scale=scale)
    np.testing.assert_allclose(regions["estimate"], figures(name) * size, rtol=1e-9)

    drawn = published._record.samples[published._record.description.total_of]
    low, high = fit._record.areas.bounds
    assert low <= drawn.min() <= drawn.max() <= high
    # The table's sd is the formula itself, and that of the draws and the regions is sampled. The
    # added noise has a sample correlation with the draws of about 1 / √4000.
    for before, after in (
        (fit.estimates(scale=scale), published.estimates(scale=scale)),
        (fit.aggregate("region", scale=scale), regions),
    ):
        error = np.hypot(before["sd"], after["estimate"] - before["estimate"])
        np.testing.assert_allclose(after["sd"], error, rtol=2 / np.sqrt(4000))
    shift = (published.estimates()["estimate"] - fit.estimates()["estimate"]).to_numpy()
    before, after = (means(x).std(["chain", "draw"]).to_numpy().ravel() for x in (fit, published))
    np.testing.assert_allclose(after, np.hypot(before, shift), rtol=2 / np.sqrt(4000))


@each_case()
def test_a_loaded_fit_is_benchmarked_to_its_sample_and_keeps_its_score(name, tmp_path):
    warnings.simplefilter("ignore")  # an influential observation is no fault of the model
    fit, levels = plain(name), [sae.Benchmark("sample", by="region"), "sample"]
    fit.save(tmp_path / "fit.nc", compact=True)
    sae.load(tmp_path / "fit.nc").benchmarked(levels).save(tmp_path / "fit.nc", compact=True)
    loaded, published = sae.load(tmp_path / "fit.nc"), fit.benchmarked(levels)
    assert repr(loaded) == repr(published)
    pd.testing.assert_frame_equal(loaded.estimates(), published.estimates())
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd, rel=1e-12)
    assert set(loaded.idata.posterior) > set(fit.idata.posterior)


@each_case(hierarchy_only=True)
def test_the_graph_can_be_drawn(name):
    assert "area_mean" in pm.model_to_mermaid(CASES[name].model(benchmark=benchmark(name)))


@each_case()
def test_totals_add_up(name):
    fit = plain(name)
    overall = fit.aggregate(None, scale="total")["estimate"].sum()
    assert fit.estimates(scale="total")["estimate"].sum() == pytest.approx(overall)


@each_case()
def test_arviz_takes_the_fit(name):
    fit = plain(name)
    warnings.simplefilter("ignore")  # an influential observation is no fault of the model
    assert len(az.summary(fit.idata, var_names=["area_mean"], kind="stats")) == len(fit.estimates())
    assert len(fit.summary())
    theirs = az.loo(fit.idata)
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert fit.loo().elpd == pytest.approx(elpd, abs=0.3)
    observed = fit.idata.observed_data["y"]
    assert fit.idata.posterior_predictive["y"].shape == (4, 1000, *observed.shape)


@each_case()
def test_diagnostics_report_and_saving(name, tmp_path):
    for fit in (plain(name), benchmarked(name)):
        assert fit.diagnostics().checks.loc["convergence", "status"] == "ok"
        fit.save(tmp_path / "fit.nc")
        loaded = sae.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    loaded.report(tmp_path / "report.html")
    assert str(fit.estimates().index.get_level_values(0)[-1]) in (
        tmp_path / "report.html"
    ).read_text("utf-8")


@each_case()
def test_a_changed_model_never_takes_a_fast_route(name):
    model = CASES[name].model()
    with model:
        pm.Potential("mine", -model["area_mean"].sum())
    with pytest.raises(sae.InputError, match="changed"):
        sae.fit(model, method=plain(name).method)


@pytest.mark.slow
@each_case(hierarchy_only=True, exhaustive=VARIANTS)
def test_nuts_on_the_benchmarked_hierarchy_agrees_with_the_fast_route(name):
    warnings.simplefilter("ignore")  # low ESS widens the allowance below instead
    fit = sae.fit(CASES[name].model(benchmark=benchmark(name)), method="nuts", seed=5)
    assert_every_draw_meets_the_figures(fit, name)
    assert_fits_agree(benchmarked(name), fit)


@pytest.mark.slow
@each_case(hierarchy_only=True)
def test_plain_pymc_sampling_agrees_with_the_fast_route(name):
    warnings.simplefilter("ignore")
    model = CASES[name].model()
    options = {"tune": 500, "chains": 2, "cores": 1} | CASES[name].sampling
    idata = pm.sample(model=model, random_seed=6, progressbar=False, **options)
    assert_fits_agree(plain(name), sae.Fit(model, idata))
