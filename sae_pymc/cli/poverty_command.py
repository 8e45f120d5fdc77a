"""``sae-pymc fit poverty-map``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from sae_pymc.cli.declaring import column, option, with_groups
from sae_pymc.cli.options import Clusters, Formula, Job, Spatial
from sae_pymc.errors import InputError


@dataclass(frozen=True)
class PovertyMap:
    formula: Formula
    population: Annotated[
        Path, option("The census, with a row per household. Parquet is read in pieces.", "FILE")
    ]
    line: Annotated[
        str | None,
        option(
            "The poverty line, or its column in both files. By default 60% of the median.", "VALUE"
        ),
    ] = None
    indicators: Annotated[
        list[str] | None,
        option(
            "Of mean, headcount, gap, severity, gini, quintile_share, median, q10 and the like. "
            "By default the first three.",
            "NAMES",
        ),
    ] = None
    transform: Annotated[
        Literal["normal_scores", "log_shift", "box_cox", "log", "none"],
        option("normal_scores, log_shift, box_cox, log or none.", "SCALE"),
    ] = "normal_scores"
    weights: Annotated[str | None, column("The survey's household weights.")] = None
    clusters: Clusters = None
    members: Annotated[str | None, column("Household sizes in both files, to count people.")] = None
    benchmark_indicator: Annotated[
        str | None,
        option(
            "The indicator that --benchmark is for. Or write --benchmark headcount=0.2.",
            "NAME",
            "Benchmark",
        ),
    ] = None


@with_groups
def poverty_map(*, model: PovertyMap, spatial: Spatial, job: Job) -> None:
    """A survey and a census of households: poverty and inequality in each area."""
    from sae_pymc.cli.fitting import streamed_or_read
    from sae_pymc.cli.job import OpenJob
    from sae_pymc.cli.tables import column_list, kinds_of

    if job.size is not None:
        raise InputError("A census has a row per household. Name their sizes with --members.")
    if model.benchmark_indicator is not None and not job.benchmarking.benchmark:
        raise InputError("--benchmark-indicator needs --benchmark, the figure to meet.")
    opened = OpenJob(job, model.population, spatial)
    survey, census = opened.files["data"], opened.files["population"]
    formula, line = opened.formula_columns(model.formula), _number_or_name(model.line)
    in_both = [model.members, line if isinstance(line, str) else None]
    numbers = [formula.response, *formula.slopes, model.weights, *in_both]
    labels = [*opened.area, *formula.groups, *opened.cluster_columns(model.clusters)]
    kinds = kinds_of(labels, formula.covariates, numbers)
    data = opened.covariates.read_with(survey, kinds)
    for name in formula.covariates:
        if name in survey and opened.covariates.lends(name, census):
            raise InputError(f"'{name}' varies by household, so {census.path.name} needs it too.")
    numbers = [*formula.slopes, *formula.averaged, *in_both]
    kinds = opened.area_kinds(opened.in_population(formula.groups), formula.covariates, numbers)
    population = streamed_or_read(opened, kinds)
    del survey, census  # they hold whole text files in memory
    chosen = {"indicators": column_list(model.indicators)} if model.indicators else {}
    opened.run(
        "poverty_map",
        benchmark_key=model.benchmark_indicator,
        formula=model.formula,
        data=data,
        population=population,
        line=line,
        transform=None if model.transform == "none" else model.transform,
        weights=model.weights,
        members=model.members,
        clusters=model.clusters,
        **chosen,
    )


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
