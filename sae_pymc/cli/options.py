"""The options that commands share, in groups."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

from sae_pymc.cli.declaring import column, option
from sae_pymc.cli.reading_options import Reading

DataFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS.")
]
Area = Annotated[str, column("The area's code or name, under the same name in every file.")]
Formula = Annotated[str, option('Such as "poverty ~ food_stamps + C(state)".', "TEXT")]

_Repeated = list[str] | None
_BENCHMARK = "Benchmark"


@dataclass(frozen=True)
class Benchmarking:
    benchmark: Annotated[
        _Repeated,
        option(
            "What the weighted mean of the areas must be: 'sample', a number, pairs such as "
            "'north=0.12,south=0.15', or a file with a row per region. With --benchmarked, repeat "
            "it for several levels.",
            "VALUE",
            _BENCHMARK,
        ),
    ] = None
    benchmarked: Annotated[
        bool,
        typer.Option(
            "--benchmarked",
            help="The figures are the survey's own: meet them after fitting, and keep their "
            "uncertainty. Without this they are taken as known, as from a register.",
            rich_help_panel=_BENCHMARK,
        ),
    ] = False
    benchmark_by: Annotated[
        _Repeated,
        option(
            "Each area's region; or several, as in region,year. With several levels, once for "
            "each that has regions, in their order.",
            "COLUMNS",
            _BENCHMARK,
        ),
    ] = None
    benchmark_weights: Annotated[
        str | None, column("Each area's weight; by default its size, else its trials.", _BENCHMARK)
    ] = None
    benchmark_column: Annotated[
        _Repeated, column("The figures, if the benchmark's file has a choice.", _BENCHMARK)
    ] = None
    benchmark_se: Annotated[
        str | None,
        option("The figure's standard error: a number, or a column of its file.", "SE", _BENCHMARK),
    ] = None
    benchmark_prior_size: Annotated[
        str | None,
        option("For counts, the trials that the figure is worth; as the se.", "SIZE", _BENCHMARK),
    ] = None
    benchmark_scale: Annotated[
        _Repeated,
        option("Whether the figure is a 'mean' (the default) or a 'total'.", "SCALE", _BENCHMARK),
    ] = None


_SAMPLING, _OUTPUT = "Sampling", "Output"


@dataclass(frozen=True)
class Sampling:
    method: Annotated[str, option("auto, exact, gibbs or nuts.", "ROUTE", _SAMPLING)] = "auto"
    draws: Annotated[int, option("Draws per chain.", "N", _SAMPLING)] = 1000
    chains: Annotated[int, option("Chains.", "N", _SAMPLING)] = 4
    seed: Annotated[int | None, option("Makes the run repeatable.", "N", _SAMPLING)] = None
    progress: Annotated[bool, option("Show a bar during long runs.", panel=_SAMPLING)] = True


@dataclass(frozen=True)
class Outcome:
    """What the report and the release call the estimates."""

    outcome: Annotated[
        str | None, option("What is estimated, such as 'People in poverty'.", "TEXT", _OUTPUT)
    ] = None
    percent: Annotated[
        bool, typer.Option("--percent", help="Show shares as percentages.", rich_help_panel=_OUTPUT)
    ] = False
    unit: Annotated[
        str | None, option("Such as euros, or % if they are percentages already.", "TEXT", _OUTPUT)
    ] = None


Ratio = Annotated[
    str | None,
    option("Of categories or outcomes, as in unemployed/employed,unemployed.", "A/B", _OUTPUT),
]
SamplingCorrelation = Annotated[
    str | None,
    option(
        "That of an area's errors at each lag, as in year=0.6,0.3, or a file from the command of "
        "this name. A table from the command direct has its own.",
        "LAGS",
    ),
]


@dataclass(frozen=True)
class Output:
    out: Annotated[
        Path, option("The folder for estimates.csv, posterior.nc and report.html.", "DIR", _OUTPUT)
    ]
    level: Annotated[float, option("The intervals' probability.", "P", _OUTPUT)] = 0.95
    interval: Annotated[
        Literal["eti", "hdi"], option("Equal tails, or highest density.", panel=_OUTPUT)
    ] = "eti"
    scale: Annotated[
        Literal["mean", "total"], option("What the table estimates.", panel=_OUTPUT)
    ] = "mean"
    reliability: Annotated[
        str | None, option("The CVs that part the grades, such as 0.165,0.333.", "CVS", _OUTPUT)
    ] = None
    columns: Annotated[
        _Repeated, column("Show it beside each area in the report, such as its name.", _OUTPUT)
    ] = None
    shapes: Annotated[
        Path | None, option("Outlines, such as GeoJSON, for a map in the report.", "FILE", _OUTPUT)
    ] = None
    on: Annotated[
        str | None, option("The property of the shapes that names the area.", "NAME", _OUTPUT)
    ] = None
    excel: Annotated[
        bool, typer.Option("--excel", help="Write estimates.xlsx too.", rich_help_panel=_OUTPUT)
    ] = False
    change: Annotated[
        str | None,
        option(
            "Add change.csv, and the change to the report: year=2019,2023, or year=2019 for the "
            "change since then.",
            "SPAN",
            _OUTPUT,
        ),
    ] = None
    ratio: Ratio = None
    title: Annotated[str | None, option("The report's heading.", "TEXT", _OUTPUT)] = None
    wording: Outcome = Outcome()
    names: Annotated[
        str | None, column("The areas' names, for the report and a later release.", _OUTPUT)
    ] = None
    compact: Annotated[
        bool,
        typer.Option(
            "--compact",
            help="Leave out of posterior.nc what sae.load works out again.",
            rich_help_panel=_OUTPUT,
        ),
    ] = False


@dataclass(frozen=True, kw_only=True)
class Job:
    """What every ``fit`` command takes."""

    data: DataFile
    area: Annotated[
        list[str],
        option(
            "The area's code or name, under the same name in every file; or several columns, as "
            "in county,year.",
            "COLUMNS",
        ),
    ]
    where: Annotated[
        _Repeated,
        option("Use only some rows: year=2023, year=2019,2023 or year=2014..2023.", "CONDITION"),
    ] = None
    size: Annotated[str | None, column("Population sizes.")] = None
    covariates: Annotated[
        Path | None, option("A file of further columns, with a row per area.", "FILE")
    ] = None
    prior: Annotated[
        _Repeated,
        option("Such as 'GammaPrior(0.005, 0)' or 'area_variance=InverseGamma(2, 1)'.", "PRIOR"),
    ] = None
    output: Output
    benchmarking: Benchmarking
    sampling: Sampling
    reading: Reading


@dataclass(frozen=True)
class Spatial:
    neighbours: Annotated[
        Path | None,
        option(
            "For bym2() and sar(): outlines, a table of pairs, a matrix, or a .gal, .gwt or .graph "
            "file. Outlines also give the report its maps.",
            "FILE",
        ),
    ] = None
    neighbours_on: Annotated[
        str | None,
        option(
            "The outlines' property that names the area, or a table's two columns. For a place of "
            "several columns, list them all with commas.",
            "NAME",
        ),
    ] = None
    snap: Annotated[
        float | None, option("The widest gap across which outlines still touch.", "DISTANCE")
    ] = None
    contiguity: Annotated[
        Literal["queen", "rook"], option("Outlines share a point (queen), or a border (rook).")
    ] = "queen"
    join_islands: Annotated[
        bool,
        typer.Option(
            "--join-islands",
            help="Make each island a neighbour of its nearest area.",
            rich_help_panel="Model",
        ),
    ] = False


AddAreas = Annotated[
    bool,
    typer.Option(
        "--add-areas",
        help="Predict the areas that only the file of covariates has.",
        rich_help_panel="Model",
    ),
]


@dataclass(frozen=True)
class AreaLevel:
    formula: Formula
    variance: Annotated[str | None, column("Sampling variances; or give --se or --moe.")] = None
    se: Annotated[str | None, column("Standard errors.")] = None
    moe: Annotated[str | None, column("Margins of error.")] = None
    moe_level: Annotated[float, option("The margins' confidence level.", "P")] = 0.9
    n: Annotated[str | None, column("Sample sizes.")] = None
    transform: Annotated[
        Literal["log", "logit", "arcsine"] | None, option("log, logit or arcsine.", "SCALE")
    ] = None
    zero_variance: Annotated[
        Literal["refuse", "unsampled", "exact", "smooth"],
        option(
            "For standard errors of zero: 'refuse' them, predict those areas as 'unsampled', take "
            "them as 'exact', or 'smooth' the standard errors by the sample sizes.",
            "CHOICE",
        ),
    ] = "refuse"
    smooth: Annotated[
        Literal["all", "unusable"] | None,
        option("Smooth 'all' standard errors (the default), or the 'unusable' ones.", "WHICH"),
    ] = None
    add_areas: AddAreas = False


@dataclass(frozen=True)
class UnitLevel:
    formula: Formula
    population: Annotated[
        Path,
        option("A row per area or cell, with --size and covariate means; or per unit.", "FILE"),
    ]


Clusters = Annotated[
    str | None, column("The survey's first-stage units. The population need not know them.")
]


SURVEY = "Survey"


@dataclass(frozen=True)
class Survey:
    """What ``estimate`` and ``validate`` are told of the sample."""

    data: DataFile
    y: Annotated[str, column("What to average.", SURVEY)]
    area: Annotated[
        list[str], column("The area's code or name, under the same name in every file.", SURVEY)
    ]
    equals: Annotated[
        str | None,
        option("Estimate the share of units with this code or label in --y.", "VALUE", SURVEY),
    ] = None
    weights: Annotated[str | None, column("Survey weights.", SURVEY)] = None
    strata: Annotated[_Repeated, column("Strata.", SURVEY)] = None
    clusters: Annotated[str | None, column("First-stage clusters.", SURVEY)] = None
    members: Annotated[
        str | None, column("Household sizes, to count people and not households.", SURVEY)
    ] = None
