"""``sae-pymc fit binomial`` and ``sae-pymc fit poisson``."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sae_pymc.cli.declaring import column, option, with_groups
from sae_pymc.cli.options import AddAreas, Clusters, Formula, Job, Spatial
from sae_pymc.errors import InputError

if TYPE_CHECKING:
    from sae_pymc.cli.job import FormulaColumns, OpenJob


@dataclass(frozen=True)
class CountRegression:
    formula: Formula
    population: Annotated[
        Path | None,
        option(
            "A row per cell, with --size and its units' own covariates; or per unit. FILE then "
            "holds sampled units or clusters, and without it a row per area.",
            "FILE",
        ),
    ] = None
    weights: Annotated[str | None, column("Survey weights; they need --population.")] = None
    clusters: Clusters = None
    finite: Annotated[
        bool,
        typer.Option(
            "--finite",
            help="With --size and a row per area: estimate that of its actual units.",
            rich_help_panel="Model",
        ),
    ] = False
    withheld: Annotated[
        str | None, option("The range in which every missing count lies, as in 1,9.", "LOW,HIGH")
    ] = None
    add_areas: AddAreas = False


@with_groups
def binomial(
    *,
    model: CountRegression,
    trials: Annotated[str | None, column("The trials, unless each row is a 0 or a 1.")] = None,
    spatial: Spatial,
    job: Job,
) -> None:
    """Shares with covariates, from counts or 0/1 outcomes; poststratification."""
    _fit("binomial", model, job, spatial, "trials", trials)


@with_groups
def poisson(
    *,
    model: CountRegression,
    exposure: Annotated[str | None, column("People, person-years or expected counts.")] = None,
    spatial: Spatial,
    job: Job,
) -> None:
    """Rates and relative risks with covariates; disease maps."""
    _fit("poisson", model, job, spatial, "exposure", exposure)


def _fit(
    factory: str,
    model: CountRegression,
    job: Job,
    spatial: Spatial,
    keyword: str,
    exposure: str | None,
) -> None:
    """``keyword`` is the factory's name for the column ``exposure``."""
    from sae_pymc.cli.job import OpenJob
    from sae_pymc.cli.tables import kinds_of

    if model.add_areas and model.population is not None:
        raise InputError("--add-areas is for a row per area. --population lists the areas itself.")
    if model.add_areas and exposure is None:
        raise InputError(f"--add-areas needs --{keyword}, which is 0 in the areas that it adds.")
    opened = OpenJob(job, model.population, spatial)
    formula = opened.formula_columns(model.formula)
    counts = [formula.response] if exposure is None else [formula.response, exposure]
    numbers = [*counts, *formula.slopes, model.weights]
    given: dict[str, Any] = {"formula": model.formula, "weights": model.weights, keyword: exposure}
    given["withheld"] = None if model.withheld is None else _range(model.withheld)
    given |= {"clusters": model.clusters, "finite": model.finite}
    if model.population is None:
        labels = [*formula.groups, *opened.correlation_column()]
        if exposure == "effective_n" and "direct_se" in opened.files["data"]:
            numbers = [*numbers, "direct_se"]  # for the table to show
        kinds = opened.area_kinds(labels, formula.covariates, [*numbers, *formula.averaged])
        data = opened.covariates.read_with(opened.files["data"], kinds, model.add_areas, counts)
    else:
        labels = [*opened.area, *formula.groups, *opened.cluster_columns(model.clusters)]
        kinds = kinds_of(labels, formula.covariates, numbers)
        data = opened.covariates.read_with(opened.files["data"], kinds)
        own_exposure = exposure if factory == "poisson" and job.size is None else None
        given["population"] = _population(opened, formula, own_exposure)
    opened.run(factory, data=data, **given)


def _range(text: str) -> tuple[int, int]:
    if not (ends := re.fullmatch(r"\s*(\d+)\s*[,-]\s*(\d+)\s*", text)):
        raise InputError(
            f"--withheld is the least and the greatest count, as in 1,9, not '{text}'."
        )
    return int(ends[1]), int(ends[2])


def _population(opened: "OpenJob", formula: "FormulaColumns", exposure: str | None) -> Any:
    """The population's columns, or its path if the factory can read that piece by piece."""
    from sae_pymc.cli.fitting import streamed_or_read

    groups = opened.in_population(formula.groups)
    own = [name for name in opened.in_population([exposure]) if name == exposure]
    numbers = [*formula.slopes, *formula.averaged, *own]
    return streamed_or_read(opened, opened.area_kinds(groups, formula.covariates, numbers))
