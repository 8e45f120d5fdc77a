"""``sae-pymc fit binomial``, ``poisson`` and ``multinomial``."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sae_pymc.cli.declaring import column, option, with_groups
from sae_pymc.cli.options import AddAreas, Clusters, Formula, Job, Spatial
from sae_pymc.errors import InputError, listing

if TYPE_CHECKING:
    from sae_pymc.cli.job import FormulaColumns, OpenJob


_Population = Annotated[
    Path | None,
    option(
        "A row per cell, with --size and its units' own covariates; or per unit. FILE then "
        "holds sampled units or clusters, and without it a row per area.",
        "FILE",
    ),
]
_Weights = Annotated[str | None, column("Survey weights; they need --population.")]


@dataclass(frozen=True)
class Multinomial:
    formula: Formula
    counts: Annotated[
        list[str] | None,
        column("A column for each category, in their order. The formula is '~ x'."),
    ] = None
    categories: Annotated[
        str | None,
        option("The order of the categories in the formula's column, as in a,b,c.", "LABELS"),
    ] = None
    population: _Population = None
    weights: _Weights = None
    clusters: Clusters = None
    add_areas: AddAreas = False


@dataclass(frozen=True)
class CountRegression:
    formula: Formula
    population: _Population = None
    weights: _Weights = None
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


@with_groups
def multinomial(*, model: Multinomial, spatial: Spatial, job: Job) -> None:
    """Shares of several categories with covariates, from counts or from a column of categories."""
    from sae_pymc.cli.job import OpenJob
    from sae_pymc.cli.tables import column_list
    from sae_pymc.inputs.smoothed import DIRECT_COLUMNS

    opened = OpenJob(job, model.population, spatial)
    file = opened.files["data"]
    counts = column_list(model.counts or (), file)
    left, _, right = model.formula.rpartition("~")
    if not (counts or left.strip()) or (counts and (left.strip() or model.categories)):
        raise InputError(
            "Name the column of categories in --formula, as in 'status ~ x'. Or list a column for "
            "each in --counts, in their order, and write '~ x'."
        )
    if model.add_areas and not (counts and model.population is None):
        raise InputError("--add-areas is for a row per area, with --counts.")
    formula = opened.formula_columns(f"`{counts[0]}` ~ {right}" if counts else model.formula)
    numbers = [*counts, *formula.slopes, model.weights]
    if not counts and model.population is None:
        numbers += [name for name in ("direct", *DIRECT_COLUMNS) if name in file]
    given = _tables(opened, model, formula, [] if counts else [formula.response], numbers, counts)
    categories = None
    if not counts:
        values = given["data"][formula.response] = _ordered(given["data"][formula.response], model)
        categories = values.dropna().unique().tolist()
    given |= {"formula": model.formula, "weights": model.weights, "clusters": model.clusters}
    opened.run("multinomial", categories=categories, counts=counts or None, **given)


def _ordered(values: Any, model: Multinomial) -> Any:
    """A column of categories, in the order of ``--categories``."""
    import pandas as pd

    from sae_pymc.cli.direct import answered
    from sae_pymc.cli.values import labels_in

    values = answered(values)
    if model.categories is None:
        return values
    known = {str(label): label for label in values.dropna().unique()}
    if sorted(order := labels_in(model.categories)) != sorted(known):
        raise InputError(f"--categories must list each of {listing(sorted(known), 30)} once.")
    return values.astype(object).astype(pd.CategoricalDtype([known[text] for text in order]))


def _tables(
    opened: "OpenJob",
    model: CountRegression | Multinomial,
    formula: "FormulaColumns",
    labels: list[str],
    numbers: list[str | None],
    counts: list[str],
    own_exposure: str | None = None,
) -> dict[str, Any]:
    """The factory's ``data``, and any ``population``. An added area has zeros as ``counts``."""
    from sae_pymc.cli.tables import kinds_of

    file, labels = opened.files["data"], [*labels, *formula.groups]
    if model.population is None:
        labels += opened.correlation_column()
        kinds = opened.area_kinds(labels, formula.covariates, [*numbers, *formula.averaged])
        return {"data": opened.covariates.read_with(file, kinds, model.add_areas, counts)}
    labels += [*opened.area, *opened.cluster_columns(model.clusters)]
    data = opened.covariates.read_with(file, kinds_of(labels, formula.covariates, numbers))
    return {"data": data, "population": _population(opened, formula, own_exposure)}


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
    if (
        model.population is None
        and exposure == "effective_n"
        and "direct_se" in opened.files["data"]
    ):
        numbers = [*numbers, "direct_se"]  # for the table to show
    own_exposure = exposure if factory == "poisson" and job.size is None else None
    opened.run(
        factory, **given, **_tables(opened, model, formula, [], numbers, counts, own_exposure)
    )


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
