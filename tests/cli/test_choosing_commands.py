"""``sae-pymc estimate`` and ``sae-pymc validate``, and the horseshoe on the command line."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.cli.small_fits import assert_same
from tests.surveys import area_table, in_villages, population

pytestmark = pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")  # the chains are short

SURVEY = "survey.csv --area area --weights w --clusters village --population areas.csv --size N"
VALIDATE = "validate --seed 1 --executor serial"


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units = population(clusters=0.5, areas=20)
    sample = in_villages(units).drop(columns="region")
    sample.assign(answer=sample["yes"].map({0: "no", 1: "yes"})).to_csv("survey.csv", index=False)
    areas = area_table(units).assign(a=np.arange(20) % 3, b=np.arange(20) % 7, c=np.arange(20))
    areas.to_csv("areas.csv", index=False)
    areas.assign(y=units.groupby("area")["y"].mean(), se=0.3).to_csv("direct.csv", index=False)
    return (
        sae.read_table("survey.csv", text=["area", "village"]),
        sae.read_table("areas.csv", text=["area", "region"]),
    )


def test_estimate_gives_what_the_function_does_and_meets_a_benchmark(run, tables, tmp_path):
    options = "--covariates x --regions region --benchmark sample --draws 50 --seed 1 --out out"
    printed = run(f"estimate {SURVEY} --y y {options}").out
    expected = sae.estimate(
        tables[0], "y", area="area", population=tables[1], size="N", covariates="x",
        regions="region", weights="w", clusters="village", seed=1, draws=50,
    ).benchmarked("sample")  # fmt: skip
    pd.testing.assert_frame_equal(sae.load("out/posterior.nc").estimates(), expected.estimates())
    written = pd.read_csv("out/validation.csv", index_col="route")
    np.testing.assert_allclose(written["excess"], expected.validation["excess"])
    assert "sae.mixed_model(" in printed
    assert "excess_se" in printed


def test_validate_sets_routes_by_area_beside_routes_by_unit(run, tables, tmp_path):
    routes = (
        "--route 'binomial: effective_successes ~ x; finite=true; name=counts' "
        "--route 'fay-herriot: direct ~ horseshoe(a + ... + c); transform=arcsine; name=arcsines' "
        "--route 'nested-error: answer ~ x; name=units' --route 'fay-herriot: direct ~ z'"
    )
    warnings.simplefilter("default", sae.FitWarning)
    printed = run(f"{VALIDATE} {SURVEY} --y answer --equals yes --folds 2 {routes} --out out")
    table = pd.read_csv("out/validation.csv", index_col="route")
    assert table.index[table["verdict"] == "failed"].tolist() == ["fay-herriot: direct ~ z"]
    assert "Route 'fay-herriot: direct ~ z' failed" in printed.err
    assert (tmp_path / "out" / "validation.png").read_bytes().startswith(b"\x89PNG")

    def units(sample):
        options = {"population": tables[1], "size": "N", "weights": "w", "clusters": "village"}
        return sae.nested_error("yes ~ x", sample, area="area", **options)

    design = {"area": "area", "weights": "w", "clusters": "village", "folds": 2, "seed": 1}
    expected = sae.validate({"units": units}, tables[0], "yes", **design, executor="serial")
    assert table.loc["units", "bias"] == pytest.approx(expected["bias"].item())


def test_validate_splits_a_table_of_estimates(run):
    routes = "--route 'fay-herriot: y ~ x' --route 'robust-fay-herriot: y ~ 1; effects=student_t'"
    printed = run(f"{VALIDATE} direct.csv --y y --se se --area area --folds 2 {routes}")
    assert "2 folds over 20 sampled areas" in printed.out
    assert "failed" not in printed.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--se se --route 'y ~ x'", "reads as 'fay-herriot: direct ~ x'"),
        ("--se se --route 'fay: y ~ x'", "must be one of"),
        ("--se se --route 'fay-herriot: y ~ x; transfrom=log'", "Did you mean 'transform'"),
        ("--se se --route 'fay-herriot: y ~ x' --route 'fay-herriot: y ~ x'", "one name"),
        ("--route 'fay-herriot: y ~ x'", "give --population"),
    ],
)
def test_a_route_that_cannot_be_read_is_explained(run, options, message):
    assert message in run(f"{VALIDATE} direct.csv --y y --area area {options}", 2).err


def test_a_horseshoe_takes_a_run_of_a_files_columns(fitted):
    fit = fitted(
        "fit fay-herriot direct.csv --area area --se se --formula 'y ~ horseshoe(a+...+c)'"
    )
    table = sae.read_table("direct.csv", text="area")
    assert_same(fit, sae.fay_herriot("y ~ horseshoe(a + b + c)", table, area="area", se="se"))
