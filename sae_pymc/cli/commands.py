"""The commands and the options that are each one's own."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from sae_pymc._version import __version__
from sae_pymc.cli.choosing_commands import estimate, validate
from sae_pymc.cli.count_commands import binomial, multinomial, poisson
from sae_pymc.cli.declaring import column, option, with_groups
from sae_pymc.cli.direct_command import correlation, direct
from sae_pymc.cli.options import (
    AddAreas,
    AreaLevel,
    Clusters,
    Job,
    SamplingCorrelation,
    Spatial,
    UnitLevel,
)
from sae_pymc.cli.poverty_command import poverty_map
from sae_pymc.cli.release_command import release

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
fit = typer.Typer(no_args_is_help=True, help="Fit a model to your files.")
app.add_typer(fit, name="fit")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sae-pymc {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian small area estimation. Start with: sae-pymc demo"""


@app.command()
def demo(
    out: Annotated[
        Path | None, option("Write the benchmarked fit's files to this folder.", "DIR", "Options")
    ] = None,
) -> None:
    """Estimate corn in 12 Iowa counties, beside the published table."""
    from sae_pymc.cli.demo import run_demo

    run_demo(out)


app.command()(estimate)
app.command()(validate)
app.command()(direct)
app.command("sampling-correlation")(correlation)
app.command()(release)


@fit.command()
@with_groups
def fay_herriot(
    *,
    model: AreaLevel,
    spatial: Spatial,
    sampling_correlation: SamplingCorrelation = None,
    job: Job,
) -> None:
    """A row per area: a direct estimate, its sampling error and covariates."""
    from sae_pymc.cli.fitting import fit_area_level

    fit_area_level("fay_herriot", model, job, spatial, sampling_correlation)


@fit.command()
@with_groups
def robust_fay_herriot(
    *,
    model: AreaLevel,
    effects: Annotated[
        Literal["mixture", "student_t", "spike_slab"],
        option("mixture, student_t or spike_slab.", "KIND"),
    ] = "mixture",
    degrees_of_freedom: Annotated[float | None, option("Fixes those of the t.", "N")] = None,
    spatial: Spatial,
    sampling_correlation: SamplingCorrelation = None,
    job: Job,
) -> None:
    """Fay-Herriot, allowing for outlying areas."""
    from sae_pymc.cli.fitting import fit_area_level

    own: dict[str, Any] = {"effects": effects, "degrees_of_freedom": degrees_of_freedom}
    fit_area_level("robust_fay_herriot", model, job, spatial, sampling_correlation, **own)


Weights = Annotated[str | None, column("The sample's survey weights.")]


@fit.command()
@with_groups
def nested_error(
    *,
    model: UnitLevel,
    variance_by: Annotated[
        str | None, column("Groups of areas that each have their own unit-level variance.")
    ] = None,
    weights: Weights = None,
    clusters: Clusters = None,
    job: Job,
) -> None:
    """A row per sampled unit, and a file of the population."""
    from sae_pymc.cli.fitting import fit_unit_level

    own: dict[str, Any] = {"variance_by": variance_by, "weights": weights, "clusters": clusters}
    fit_unit_level("nested_error", model, job, **own)


@fit.command()
@with_groups
def mixed_model(
    *,
    model: UnitLevel,
    relative_variance: Annotated[
        str | None, column("What each unit's error variance is proportional to.")
    ] = None,
    variance_ratios: Annotated[
        str | None, option("Known variance ratios, one per random term, such as 0.5,2.", "NUMBERS")
    ] = None,
    weights: Weights = None,
    clusters: Clusters = None,
    spatial: Spatial,
    job: Job,
) -> None:
    """A row per sampled unit, with any random terms, such as (1 | area:cluster)."""
    from sae_pymc.cli.fitting import fit_unit_level
    from sae_pymc.cli.values import numbers_in

    ratios = None if variance_ratios is None else numbers_in(variance_ratios, "--variance-ratios")
    own = {"relative_variance": relative_variance, "variance_ratios": ratios, "weights": weights}
    fit_unit_level("mixed_model", model, job, spatial, clusters=clusters, **own)


@fit.command()
@with_groups
def measurement_error(
    *,
    model: UnitLevel,
    predictor: Annotated[
        Literal["posterior", "paper"], option("'posterior', or 'paper' for its equation 3.", "KIND")
    ] = "posterior",
    job: Job,
) -> None:
    """A row per sampled unit, with one covariate that is measured with error."""
    from sae_pymc.cli.fitting import fit_unit_level

    fit_unit_level("measurement_error", model, job, predictor=predictor)


@fit.command()
@with_groups
def beta_binomial(
    *,
    successes: Annotated[str, column("The number of cases.")],
    trials: Annotated[str, column("The sample size.")],
    add_areas: AddAreas = False,
    job: Job,
) -> None:
    """A row per area: cases and sample size."""
    from sae_pymc.cli.fitting import fit_counts

    fit_counts("beta_binomial", job, add_areas, successes=successes, trials=trials)


@fit.command()
@with_groups
def dirichlet_multinomial(
    *,
    counts: Annotated[
        list[str], option("A column per category: a,b,c, or the option repeated.", "COLUMNS")
    ],
    add_areas: AddAreas = False,
    job: Job,
) -> None:
    """A row per area: its counts in several categories."""
    from sae_pymc.cli.fitting import fit_counts

    names = [name.strip() for name in counts[0].split(",")] if len(counts) == 1 else counts
    fit_counts("dirichlet_multinomial", job, add_areas, counts=names)


fit.command()(binomial)
fit.command()(poisson)
fit.command()(multinomial)
fit.command()(poverty_map)
