"""``sae-pymc estimate`` and ``sae-pymc validate``: from files to the tables that they take."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import sae_pymc as sae
from sae_pymc.cli.direct import response, used_rows
from sae_pymc.cli.job import OpenJob
from sae_pymc.cli.options import Benchmarking, Survey
from sae_pymc.cli.output import VALIDATION, check_writable, validation_text
from sae_pymc.cli.reading_options import Reading
from sae_pymc.cli.routes import parse_route
from sae_pymc.cli.tables import File, Kinds, column_list, kinds_of, open_files
from sae_pymc.errors import InputError, listing
from sae_pymc.files.atomic import write_together
from sae_pymc.files.writing import write_estimates
from sae_pymc.inputs.random_terms import spelled_out, split_terms
from sae_pymc.results.validation import Validation


def after_fitting(benchmarking: Benchmarking) -> Benchmarking:
    """The route is chosen without the figures, so they are always met afterwards."""
    return replace(benchmarking, benchmarked=True) if benchmarking.benchmark else benchmarking


def _read_survey(file: File, survey: Survey, more: Kinds) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The sample, and the arguments that name its columns."""
    area, strata = column_list(survey.area, file), column_list(survey.strata or (), file)
    clusters = [survey.clusters] if survey.clusters else file.likely_clusters
    frame = file.read(
        more | kinds_of([*area, *strata, *clusters], [survey.y], [survey.weights, survey.members])
    )
    rows = used_rows(frame, survey.weights)
    frame[survey.y] = response(frame, survey.y, survey.equals, rows, file)
    names = {"y": survey.y, "area": area[0] if len(area) == 1 else area}
    strata_given = strata[0] if len(strata) == 1 else strata or None
    return frame, names | {
        "weights": survey.weights,
        "strata": strata_given,
        "clusters": survey.clusters,
        "members": survey.members,
    }


def _executor(name: str) -> str | None:
    return "serial" if name == "serial" else None


def run_estimate(
    opened: OpenJob,
    survey: Survey,
    covariates: Iterable[str] | None,
    regions: Iterable[str] | None,
    executor: str,
) -> None:
    if opened.job.output.ratio is not None:
        raise InputError(
            "--ratio is for a fit of several categories or outcomes, and this has one."
        )
    job, sample, population = opened.job, opened.files["data"], opened.files["population"]
    check_writable([job.output.out.expanduser() / VALIDATION], [sample.path, population.path])
    names = column_list(covariates or (), population)
    names = spelled_out(
        [x if x == "..." else population.require(x) for x in names], population.table.names
    )
    groups = column_list(regions or (), population)
    data, design = _read_survey(sample, survey, kinds_of(either=[x for x in names if x in sample]))
    areas = population.read(opened.area_kinds(groups, names))
    levels, sampling = opened.benchmark_levels(), job.sampling
    with opened.fitting():
        fit = sae.estimate(
            data, **design, population=areas, size=job.size, covariates=names, regions=groups,
            neighbours=opened.neighbours(""), seed=sampling.seed, progress=sampling.progress,
            draws=sampling.draws, executor=_executor(executor),
        )  # fmt: skip
        fit = fit.benchmarked(levels) if levels else fit
    opened.finish(fit, "")


def run_validate(
    survey: Survey,
    texts: list[str],
    population: Path | None,
    size: str | None,
    executor: str,
    out: Path | None,
    reading: Reading,
    options: dict[str, Any],
) -> None:
    routes = [parse_route(text) for text in texts]
    if len({route.name for route in routes}) < len(routes):
        raise InputError(f"Two routes have one name, among {listing(x.name for x in routes)}.")
    if (population is None) == (options["se"] is None):
        raise InputError(
            "For a file of units, give --population, which lists all areas. For a file of direct "
            "estimates, give --se instead."
        )
    paths = [] if out is None else [out.expanduser() / x for x in (VALIDATION, "validation.png")]
    check_writable(paths, [survey.data, population])
    files = open_files(reading, data=survey.data, population=population)

    def in_use(file: File) -> Kinds:
        """The routes' columns that a file has."""
        words, groups = {word for route in routes for word in route.words}, []
        for route in routes:
            has_run = "..." in route.words and all(
                name in file.table.names or name == "..."
                for term in split_terms(route.formula)[1]
                for name in term.covariates
            )
            terms = split_terms(route.formula, file.table.names if has_run else None)[1]
            words.update(name for term in terms for name in term.covariates)
            groups += [name for term in terms if term.role != "time" for name in term.groups]
        kinds = kinds_of(either=sorted(words)) | kinds_of(groups, numbers=[size, options["se"]])
        return {name: kind for name, kind in kinds.items() if name in file}

    data, design = _read_survey(files["data"], survey, in_use(files["data"]))
    areas = None
    if file := files.get("population"):
        areas = file.read(in_use(file) | kinds_of(column_list(survey.area, file), numbers=[size]))
    shared = design | {"size": size, "se": options["se"]}
    table = sae.validate(
        {x.name: partial(x.model, population=areas, shared=shared) for x in routes}, data,
        **design, **options, executor=_executor(executor),
    )  # fmt: skip
    print(validation_text(table))
    if paths:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        write_together({paths[0]: partial(write_estimates, table), paths[1]: partial(_draw, table)})
        print(f"Wrote {', '.join(path.name for path in paths)} to {out}")


def _draw(table: Validation, path: Path) -> None:
    from matplotlib.figure import Figure  # without pyplot, which would want a display

    from sae_pymc.results.plotting.routes import size_for

    figure = Figure(figsize=size_for(table), layout="constrained")
    table.plot_excess(ax=figure.add_subplot())
    figure.savefig(path, format="png", dpi=150)
