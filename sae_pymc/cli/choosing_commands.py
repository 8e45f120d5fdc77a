"""The options of ``sae-pymc estimate`` and ``sae-pymc validate``."""

from pathlib import Path
from typing import Annotated, Literal

from sae_pymc.cli.declaring import column, option, with_groups
from sae_pymc.cli.options import SURVEY, Benchmarking, Job, Output, Sampling, Spatial, Survey
from sae_pymc.cli.reading_options import Reading

_AREAS, _RUNNING = "Areas", "Running"
_Repeated = list[str] | None
_POPULATION = "A row per area, with --size and the covariates' means; or a census of units."


Size = Annotated[str | None, column("Population sizes, in a table of areas.", _AREAS)]
Seed = Annotated[int | None, option("Makes the run repeatable.", "N", _RUNNING)]
Progress = Annotated[bool, option("Show a bar during long runs.", panel=_RUNNING)]
Executor = Annotated[
    Literal["serial", "processes"], option("Where the folds are fitted.", panel=_RUNNING)
]


@with_groups
def estimate(
    *,
    survey: Survey,
    population: Annotated[Path, option(_POPULATION, "FILE", _AREAS)],
    size: Size = None,
    covariates: Annotated[
        _Repeated,
        option("Columns of the population: a,b,c, or first,...,last for a run.", "COLUMNS", _AREAS),
    ] = None,
    regions: Annotated[_Repeated, column("The population's groups of areas.", _AREAS)] = None,
    spatial: Spatial,
    output: Output,
    benchmarking: Benchmarking,
    draws: Annotated[int, option("Draws per chain.", "N", _RUNNING)] = 1000,
    seed: Seed = None,
    executor: Executor = "serial",
    progress: Progress = True,
    reading: Reading,
) -> None:
    """From a survey and a table of areas to checked estimates. Start here."""
    from sae_pymc.cli.choosing import after_fitting, run_estimate
    from sae_pymc.cli.job import OpenJob

    job = Job(
        data=survey.data, area=survey.area, size=size, output=output, reading=reading,
        benchmarking=after_fitting(benchmarking),
        sampling=Sampling(draws=draws, seed=seed, progress=progress),
    )  # fmt: skip
    run_estimate(OpenJob(job, population, spatial), survey, covariates, regions, executor)


@with_groups
def validate(
    *,
    survey: Survey,
    route: Annotated[
        list[str],
        option(
            "A model, its formula and any further arguments, as in 'fay-herriot: direct ~ x; "
            "transform=log; name=logs'. Repeat it for each route. With a file of units, the "
            "response 'direct' or 'effective_successes' makes a route by area.",
            "TEXT",
        ),
    ],
    se: Annotated[
        str | None, column("Standard errors, if the file has direct estimates in --y.", SURVEY)
    ] = None,
    population: Annotated[Path | None, option(_POPULATION, "FILE", _AREAS)] = None,
    size: Size = None,
    folds: Annotated[int, option("How many parts to cut the survey into.", "N", _RUNNING)] = 5,
    seed: Seed = None,
    executor: Executor = "processes",
    progress: Progress = True,
    out: Annotated[
        Path | None, option("A folder for validation.csv and validation.png.", "DIR", _RUNNING)
    ] = None,
    reading: Reading,
) -> None:
    """Score any routes by the error of their area estimates, on your own survey."""
    from sae_pymc.cli.choosing import run_validate

    options = {"se": se, "folds": folds, "seed": seed, "progress": progress}
    run_validate(survey, route, population, size, executor, out, reading, options)
