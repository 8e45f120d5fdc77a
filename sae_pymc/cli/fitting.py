"""``sae-pymc fit``: from files to the tables that each kind of factory takes."""

from pathlib import Path
from typing import Any

import pandas as pd

import sae_pymc as sae
from sae_pymc.cli.correlation import parse_correlation
from sae_pymc.cli.job import OpenJob
from sae_pymc.cli.options import AreaLevel, Job, Spatial, UnitLevel
from sae_pymc.cli.tables import Kinds, kinds_of
from sae_pymc.cli.where import NarrowedFile
from sae_pymc.errors import InputError
from sae_pymc.files.typed import ParquetTable
from sae_pymc.inputs.domains import Columns


def fit_area_level(
    factory: str, model: AreaLevel, job: Job, spatial: Spatial, correlation: str | None, **own: Any
) -> None:
    if correlation is not None:
        own["sampling_correlation"] = parse_correlation(correlation)
    if model.smooth is not None and model.zero_variance != "smooth":
        raise InputError("--smooth applies only with --zero-variance smooth.")
    opened = OpenJob(job, spatial=spatial)
    file, formula = opened.files["data"], opened.formula_columns(model.formula)
    errors = {name: getattr(model, name) for name in ("variance", "se", "moe", "moe_level")}
    counts = [model.n]
    if model.zero_variance == "smooth":
        # With these columns of `sae-pymc direct`, smoothing allows for the survey's design.
        counts += [name for name in ("effective_n", "n_clusters") if name in file]
    numbers = [formula.response, *formula.slopes, model.variance, model.se, model.moe, *counts]
    times = [k for k, x in own.get("sampling_correlation", {}).items() if not isinstance(x, dict)]
    either = [*formula.covariates, *times]
    kinds = opened.area_kinds(
        [*formula.groups, *opened.correlation_column()], either, [*numbers, *formula.averaged]
    )
    data = opened.covariates.read_with(file, kinds, model.add_areas)
    del file  # it holds a whole text file in memory
    zero_variance, notes = model.zero_variance, []
    if zero_variance == "smooth":
        data, remark = _smoothed(data, model, opened.area_argument, formula.response, errors)
        errors, zero_variance, notes = {"se": "smoothed_se"}, "refuse", [remark]
    own |= {**errors, "n": model.n, "transform": model.transform, "zero_variance": zero_variance}
    opened.run(factory, notes, formula=model.formula, data=data, **own)


def _smoothed(
    data: pd.DataFrame, model: AreaLevel, area: Columns, response: str, errors: dict[str, Any]
) -> tuple[pd.DataFrame, str]:
    """The table with ``smoothed_se``, and a sentence that says so."""
    from_direct = model.se == "direct_se" and {"effective_n", "n_clusters"} <= set(data.columns)
    sizes, which = "effective_n" if from_direct else model.n, model.smooth or "all"
    scale: dict[str, Any] = (
        {"transform": model.transform, "estimate": response} if model.transform else {}
    )
    data = sae.smooth_variances(data, area=area, n=sizes, replace=which, **errors, **scale)
    subject = "All standard errors" if which == "all" else "Zero and missing standard errors"
    return data, f"{subject} of direct estimates were predicted from the sample sizes ({sizes})."


def fit_counts(factory: str, job: Job, add_areas: bool, **columns: Any) -> None:
    opened = OpenJob(job)
    names = columns.get("counts") or list(columns.values())
    kinds = opened.area_kinds(opened.correlation_column(), numbers=names)
    data = opened.covariates.read_with(opened.files["data"], kinds, add_areas, names)
    opened.run(factory, data=data, **columns)


def fit_unit_level(
    factory: str, model: UnitLevel, job: Job, spatial: Spatial | None = None, **own: Any
) -> None:
    opened = OpenJob(job, model.population, spatial)
    sample, population = opened.files["data"], opened.files["population"]
    formula, covariates = opened.formula_columns(model.formula), opened.covariates
    terms, numbers = formula.covariates, [*formula.slopes, own.get("relative_variance")]
    of_the_sample = [formula.response, *numbers, own.get("weights")]
    labels = [*opened.area, *formula.groups, *opened.cluster_columns(own.get("clusters"))]
    data = covariates.read_with(sample, kinds_of(labels, terms, of_the_sample))
    if factory == "measurement_error":
        terms = []  # it needs only sizes
    for name in terms if job.size is None else ():
        if name in sample and covariates.lends(name, population):
            raise InputError(
                f"'{name}' varies by unit, and without --size each row of {population.path.name} "
                "is a unit, so that file needs the column too."
            )
    groups = [*opened.in_population(formula.groups), own.get("variance_by")]
    kinds = opened.area_kinds(groups, terms, [*numbers, *formula.averaged])
    cells = streamed_or_read(opened, kinds)
    opened.run(factory, formula=model.formula, data=data, population=cells, **own)


def streamed_or_read(opened: OpenJob, kinds: Kinds) -> Path | pd.DataFrame:
    """The population's path if a factory can read it piece by piece, else its columns ``kinds``."""
    population = opened.files["population"]
    streams = (
        isinstance(population.table, ParquetTable)
        and not isinstance(population, NarrowedFile)
        and not (population.options or population.periods)
        and kinds.keys() <= set(population.table.names)
    )
    return population.path if streams else opened.covariates.read_with(population, kinds)
