"""The command line, against the same requests made in Python."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import typer

import sae_pymc as sae
from sae_pymc.cli.commands import fit as fit_commands
from tests import ROOT
from tests.cli.small_fits import RUN, assert_same
from tests.files.forms import FORMS

MILK = sae.datasets.milk().assign(area=lambda frame: frame["area"].map("{:05d}".format))
SEGMENTS, COUNTIES = sae.datasets.iowa_crops()
COUNTIES["block"] = np.repeat(["a", "b", "c", "d"], 3)
NHANES = sae.datasets.nhanes_obesity().assign(rest=lambda frame: frame["n"] - frame["obese"])
SCHOOLS, ALL_COUNTIES = sae.datasets.california_schools()

AREA_LEVEL = "milk.csv --formula 'spending ~ C(region)' --area area --se se"
FAY_HERRIOT = f"fit fay-herriot {AREA_LEVEL}"
UNIT_LEVEL = "segments.csv --area county --population counties.csv --size segments"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = {"milk": MILK, "segments": SEGMENTS, "counties": COUNTIES, "nhanes": NHANES}
    for name, frame in {**tables, "schools": SCHOOLS, "all": ALL_COUNTIES}.items():
        frame.to_csv(f"{name}.csv", index=False)


def milk_model(data=MILK, factory="fay_herriot", **options):
    options = {"area": "area", "se": "se"} | options
    return getattr(sae, factory)("spending ~ C(region)", data, **options)


def iowa_model(factory, formula="corn ~ corn_pixels", data=SEGMENTS, cells=COUNTIES, **options):
    make = getattr(sae, factory)
    return make(formula, data, area="county", population=cells, size="segments", **options)


def test_help_needs_no_heavy_import():
    command = [sys.executable, "-X", "importtime", "-m", "sae_pymc", "fit", "mixed-model", "--help"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout
    assert "typer" in imported
    assert not imported & {"pymc", "numpy", "pandas"}


def test_every_argument_of_every_factory_is_an_option_with_its_default():
    commands = typer.main.get_command(fit_commands).commands
    assert len(commands) == 11
    for name, command in commands.items():
        options = {option.name: option for option in command.params}
        factory = getattr(sae, name.replace("-", "_"))
        for argument in inspect.signature(factory).parameters.values():
            option = options[argument.name]
            assert option.required == (argument.default is argument.empty)
            # A list that is left out is not passed on, so the factory's own default applies.
            expected = None if isinstance(argument.default, tuple) else argument.default
            assert option.required or option.default == expected


def test_demo_meets_the_published_table(run):
    lines = run("demo").out.splitlines()
    for county in COUNTIES["county"]:
        line = next(line for line in lines if line.startswith(county))
        ours, published = np.reshape(line.split()[-8:], (2, 2, 2)).astype(float).swapaxes(0, 1)
        np.testing.assert_allclose(ours, published, atol=0.3)


def test_a_fit_writes_its_files(run):
    run(f"{FAY_HERRIOT} --size n --scale total --level 0.9 --interval hdi --excel {RUN}")
    assert set(os.listdir("out")) == {
        "estimates.csv",
        "estimates.xlsx",
        "posterior.nc",
        "report.html",
    }
    fit = sae.load("out/posterior.nc")
    assert_same(fit, milk_model(size="n"))
    for name in ("estimates.csv", "estimates.xlsx"):
        table = sae.read_table(f"out/{name}").set_index("area")
        assert table.index[0] == "00001"
        np.testing.assert_allclose(table["lower"], fit.estimates(0.9, "hdi", "total")["lower"])


REQUESTS = {
    "transform": (
        f"{FAY_HERRIOT} --transform log --n n",
        lambda: milk_model(transform="log", n="n"),
    ),
    "margins": (
        FAY_HERRIOT.replace("--se", "--moe-level 0.95 --moe"),
        lambda: milk_model(se=None, moe="se", moe_level=0.95),
    ),
    "prior": (
        f"{FAY_HERRIOT} --prior 'area_variance=InverseGamma(3, beta=0.1)'",
        lambda: milk_model(prior={"area_variance": pm.InverseGamma.dist(3, 0.1)}),
    ),
    "uncertain figure": (
        f"{FAY_HERRIOT} --benchmark 1.02 --benchmark-se 0.01 --benchmark-weights n",
        lambda: milk_model(benchmark=sae.Benchmark(1.02, se=0.01, weights="n")),
    ),
    "pairs": (
        f"{FAY_HERRIOT} --size n --benchmark 4=0.75,1=1,2=1.1,3=1.2 --benchmark-by region",
        lambda: milk_model(
            size="n", benchmark=sae.Benchmark({1: 1, 2: 1.1, 3: 1.2, 4: 0.75}, by="region")
        ),
    ),
    "nested error": (
        f"fit nested-error {UNIT_LEVEL} --formula 'corn ~ corn_pixels' --benchmark sample "
        "--prior 'GammaPrior(0.005, 0)'",
        lambda: iowa_model("nested_error", benchmark="sample", prior=sae.GammaPrior(0.005, 0)),
    ),
    "beta-binomial": (
        "fit beta-binomial nhanes.csv --area domain --successes obese --trials n",
        lambda: sae.beta_binomial(NHANES, area="domain", successes="obese", trials="n"),
    ),
}
SLOW_REQUESTS = {
    "robust": (
        f"fit robust-fay-herriot {AREA_LEVEL} --effects student_t --degrees-of-freedom 4",
        lambda: milk_model(factory="robust_fay_herriot", effects="student_t", degrees_of_freedom=4),
    ),
    "mixture prior": (
        f"fit robust-fay-herriot {AREA_LEVEL} --prior 'MixturePrior(outlier_share=(1, 9))'",
        lambda: milk_model(
            factory="robust_fay_herriot", prior=sae.MixturePrior(outlier_share=(1, 9))
        ),
    ),
    "unequal variances": (
        f"fit nested-error {UNIT_LEVEL} --formula 'corn ~ corn_pixels' --variance-by block",
        lambda: iowa_model("nested_error", variance_by="block"),
    ),
    "mixed": (
        f"fit mixed-model {UNIT_LEVEL} --formula 'corn ~ corn_pixels + (1 | county)' "
        "--variance-ratios 0.5 --relative-variance soybean_pixels",
        lambda: iowa_model(
            "mixed_model",
            "corn ~ corn_pixels + (1 | county)",
            variance_ratios=0.5,
            relative_variance="soybean_pixels",
        ),
    ),
    "measurement error": (
        f"fit measurement-error {UNIT_LEVEL} --formula 'corn ~ soybeans' --predictor paper",
        lambda: iowa_model("measurement_error", "corn ~ soybeans", predictor="paper"),
    ),
    "prior size": (
        "fit beta-binomial nhanes.csv --area domain --successes obese --trials n "
        "--benchmark 0.136 --benchmark-prior-size 959",
        lambda: sae.beta_binomial(
            NHANES,
            area="domain",
            successes="obese",
            trials="n",
            benchmark=sae.Benchmark(0.136, prior_size=959),
        ),
    ),
    "multinomial": (
        "fit dirichlet-multinomial nhanes.csv --area domain --counts obese,rest "
        "--benchmark rest=0.86,obese=0.14",
        lambda: sae.dirichlet_multinomial(
            NHANES, area="domain", counts=["obese", "rest"], benchmark={"obese": 0.14, "rest": 0.86}
        ),
    ),
}


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
@pytest.mark.parametrize(
    "name", [*REQUESTS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_REQUESTS)]
)
def test_a_command_is_the_same_request_as_in_python(name, fitted):
    line, model = (REQUESTS | SLOW_REQUESTS)[name]
    assert_same(fitted(line), model())


def test_regional_figures_from_a_file(fitted):
    Path("regions.csv").write_text("Region;mean;se\n04;0,75;0,01\n01;1;0,02\n02;1,1;0\n03;1,2;0\n")
    options = "--benchmark regions.csv --benchmark-by region --benchmark-se se --size n"
    figures, errors = {1: 1, 2: 1.1, 3: 1.2, 4: 0.75}, {1: 0.02, 2: 0, 3: 0, 4: 0.01}
    benchmark = sae.Benchmark(figures, by="region", se=errors)
    assert_same(fitted(f"{FAY_HERRIOT} {options}"), milk_model(size="n", benchmark=benchmark))


def test_covariates_join_by_area_in_any_order_and_spelling(fitted):
    MILK[:-2].drop(columns="region").to_csv("milk.csv", index=False)
    regions = MILK[["area", "region"]].assign(area=MILK["area"].astype(float), broken="x")
    FORMS["Excel with a cover and titles"](regions[::-1].rename(columns=str.upper), Path("regions"))
    line = f"{FAY_HERRIOT} --covariates regions.xlsx --sheet covariates:Data"
    assert_same(fitted(line), milk_model(MILK[:-2]))
    assert "left out 2 area(s) that only regions.xlsx has" in fitted.notes
    table = fitted(f"{line} --add-areas").estimates()
    unsampled = MILK.assign(spending=MILK["spending"][:-2])
    expected = sae.fit(milk_model(unsampled), draws=2).estimates()
    np.testing.assert_allclose(table["estimate"], expected["estimate"].iloc[[*range(41), 42, 41]])


def test_added_areas_have_no_trials(fitted):
    NHANES[:-1].to_csv("part.csv", index=False)
    line = "fit beta-binomial part.csv --area domain --successes obese --trials n --add-areas"
    assert fitted(f"{line} --covariates nhanes.csv").estimates()["n"].iloc[-1] == 0


def test_covariates_of_areas_reach_the_sample_and_the_population(fitted):
    extra = COUNTIES[["county"]].assign(rain=np.sqrt(np.arange(12)))
    extra[::-1].to_csv("rain.csv", index=False)
    formula = "corn ~ corn_pixels + rain"
    fit = fitted(f"fit nested-error {UNIT_LEVEL} --formula '{formula}' --covariates rain.csv")
    joined = SEGMENTS.merge(extra), COUNTIES.merge(extra)
    assert_same(fit, iowa_model("nested_error", formula, *joined))


def test_a_parquet_population(fitted):
    COUNTIES.to_parquet("counties.parquet")
    files = UNIT_LEVEL.replace("counties.csv", "counties.parquet")
    fit = fitted(f"fit nested-error {files} --formula 'corn ~ corn_pixels'")
    assert_same(fit, iowa_model("nested_error"))


def test_column_names_with_spaces_and_dots(fitted):
    names = {"spending": "Milk spending", "region": "region.code", "se": "s.e. (1)"}
    MILK.rename(columns=names).to_csv("milk.csv", index=False)
    options = "--formula 'Milk spending ~ C(region.code)' --area area --se 's.e. (1)'"
    assert_same(fitted(f"fit fay-herriot milk.csv {options}"), milk_model())


def test_from_a_survey_file_through_smoothing(run, fitted):
    design = "--area cname --weights pw --strata stype --fpc fpc --population all.csv"
    assert "are zero" in run(f"direct schools.csv --y api00 {design} --out direct.csv").err
    table = sae.direct(
        SCHOOLS, "api00", area="cname", weights="pw", strata="stype", fpc="fpc",
        population=ALL_COUNTIES,
    )  # fmt: skip
    pd.testing.assert_frame_equal(sae.read_table("direct.csv"), table, check_dtype=False)
    line = "fit fay-herriot direct.csv --formula 'direct ~ api99' --area cname --se direct_se"
    refusal = run(f"{line} {RUN}", 2).err
    assert all(f"--zero-variance {way}" in refusal for way in ("smooth", "unsampled", "exact"))

    def model(data, se="direct_se", **options):
        return sae.fay_herriot("direct ~ api99", data, area="cname", se=se, **options)

    for way in ("unsampled", "exact"):
        assert_same(fitted(f"{line} --zero-variance {way}"), model(table, zero_variance=way))
    for which, option in (("all", ""), ("unusable", "--smooth unusable")):
        fit = fitted(f"{line} --zero-variance smooth {option}")
        smoothed = sae.smooth_variances(table, area="cname", replace=which)
        assert_same(fit, model(smoothed, "smoothed_se"))
        assert "predicted from the" in repr(fit)


def test_direct_shares(run):
    line = "direct schools.csv --y sch.wide --area cname --weights pw --out shares.xlsx"
    assert "for the outcomes 'No', 'Yes'" in run(line).out
    run(f"{line} --equals Yes")
    met = SCHOOLS.assign(met=SCHOOLS["sch.wide"] == "Yes")
    expected = sae.direct(met, "met", area="cname", weights="pw")
    np.testing.assert_allclose(sae.read_table("shares.xlsx")["direct"], expected["direct"])
    SCHOOLS.assign(**{"sch.wide": ["NA", *SCHOOLS["sch.wide"][1:]]}).to_csv("schools.csv")
    assert "missing values" in run(f"{line} --equals Yes", 2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--se sd", "no column 'sd'"),
        ("--variance n", "exactly one of the columns --variance, --se and --moe"),
        ("--formula 'spending ~ regoin'", "Did you mean 'region'"),
        ('--formula \'spending ~ open("made", "w")\'', "A formula cannot use"),
        ("--formula 'spending ~ n.__class__'", "no column"),
        ("--formula 'spending ~ bym2(area)'", "neighbours"),
        ('--prior \'area_variance=HalfNormal(open("made", "w"))\'', "a name and numbers"),
        ("--prior 'area_variance=sample(1)'", "no prior 'sample'"),
        ("--prior 'area_variance=HalfNormal(1, 2, 3)'", "cannot be used"),
        ("--benchmark 1", "--benchmark-weights"),
        ("--benchmark 0,15", "none of these"),
        ("--benchmark-by region", "need --benchmark"),
        ("--benchmark milk.csv --benchmark-by region", "--benchmark-column"),
        ("--covariates nhanes.csv --n obese", "nhanes.csv: there is no column 'area'"),
        ("--add-areas", "--covariates"),
        ("--zero-variance smooth", "--n"),
        ("--smooth all", "only with --zero-variance smooth"),
        ("--sheet population:2020", "applies to no file"),
        ("--header-row two", "not the number of a row"),
        ("--decimal ,", "not a number with --decimal ,"),
        ("--level 95", "such as 0.95"),
        ("--scale total", "--size"),
        ("--shapes absent.geojson", "no file of shapes"),
        ("--draws 0", "whole number"),
        ("--out milk.csv", "is a file, not a folder"),
    ],
)
def test_bad_input_is_one_message_and_leaves_nothing_behind(options, message, run):
    before = set(os.listdir())
    printed = run(f"{FAY_HERRIOT} {RUN} {options}", 2)
    assert printed.err.startswith("Error: ")
    assert printed.err.count("\n") == 1
    assert message in printed.err
    assert set(os.listdir()) == before


def test_labels_spelled_two_ways_get_a_warning(fitted):
    regions = np.array(["west", "West", "east", "south"])[MILK["region"] - 1]
    MILK.assign(region=regions).to_csv("milk.csv", index=False)
    fitted(FAY_HERRIOT)
    assert "Warning: Column 'region' of the data has the labels 'West', 'west'" in fitted.notes


def test_a_warning_reaches_standard_error(fitted):
    fitted(f"{FAY_HERRIOT} --size n --benchmark 100")
    assert fitted.notes.startswith("Warning: The benchmark is far")


def test_no_input_is_overwritten(run):
    os.link("milk.csv", "estimates.csv")
    assert "is an input" in run(f"{FAY_HERRIOT} --out .", 2).err
    line = "direct schools.csv --y api00 --area cname --weights pw --out ./schools.csv"
    assert "is an input" in run(line, 2).err


def test_a_late_failure_leaves_earlier_results_whole(run, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(sae.Fit, "report", full_disk)
    Path("out").mkdir()
    Path("out/estimates.csv").write_text("earlier")
    assert "No space left" in run(f"{FAY_HERRIOT} {RUN}", 1).err
    assert os.listdir("out") == ["estimates.csv"]
    assert Path("out/estimates.csv").read_text() == "earlier"


def test_untouched_exports_of_the_census_bureau(fitted, external_data):
    paths = [external_data / "raw" / f"acs_{name}_illinois.csv" for name in ("s1701", "s2201")]
    formula, margin = "S1701_C03_001E ~ S2201_C04_001E", "S1701_C03_001M"
    options = f"--formula '{formula}' --area GEO_ID --moe {margin} --covariates '{paths[1]}'"
    fit = fitted(f"fit fay-herriot '{paths[0]}' {options}")
    clean = pd.merge(*(pd.read_csv(path, skiprows=[1]) for path in paths), on="GEO_ID")
    assert len(clean) == 102
    assert_same(fit, sae.fay_herriot(formula, clean, area="GEO_ID", moe=margin))


@pytest.mark.slow
def test_the_examples_in_the_manual(run):
    root = ROOT
    shutil.copytree(root / "data", "data")
    pages = (root / "docs" / f"{name}.md" for name in ("command-line", "release"))
    page = "".join(each.read_text("utf-8") for each in pages).replace("\\\n", "")
    blocks = re.findall(r"(?<!not run -->\n)```sh\n(.*?)```", page, re.DOTALL)
    commands = re.findall(r"sae-pymc (.*)", "".join(blocks))
    assert len(commands) > 5
    for command in [*commands, "demo --out results/demo"]:
        run(command)
    fitting = [command for command in commands if command.startswith(("fit", "estimate"))]
    assert len(list(Path("results").glob("*/report.html"))) == len(fitting) + 1  # and the demo's
    assert "withheld: confidential" in Path("public/areas.csv").read_text("utf-8")


@pytest.mark.slow
def test_all_us_counties(run, external_data):
    options = "--formula 'poverty ~ food_stamps' --area fips --variance variance --columns name"
    shapes = f"--shapes '{external_data / 'us_counties_2013.geojson'}' --on GEOID"
    run(f"fit fay-herriot '{external_data / 'us_county_poverty.csv'}' {options} {shapes} {RUN}")
    lines = Path("out/estimates.csv").read_text().splitlines()
    assert len(lines) == 1 + 3141
    assert lines[1].startswith("01001,")
    assert "Autauga County" in Path("out/report.html").read_text("utf-8")
