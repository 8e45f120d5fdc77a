"""`Benchmark`, and its translation into a `Constraint` on one table of areas."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import InputError, check_choice, listing, warn
from sae_pymc.hierarchy.benchmark_values import given_figures, uncertainty
from sae_pymc.hierarchy.sample_figure import sample_figure
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import Columns, flat_labels
from sae_pymc.inputs.outcomes import mixing_warning
from sae_pymc.inputs.regions import regions_of, weights_of
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.regions import Regions


@dataclass(frozen=True)
class Benchmark:
    """A figure that the weighted mean of the area means must meet, overall or by region.

    Give the survey's own figures to `Fit.benchmarked`, which keeps their uncertainty. Give an
    outside figure, as from a register, to a factory's ``benchmark``: every draw then meets an
    exact one. The posterior is conditioned on it, parameters included; on a transformed or link
    scale each draw is adjusted to it instead, and the fit says so.

    Parameters
    ----------
    value : "sample", float, mapping or DataFrame
        The figure. ``"sample"`` is the survey's own estimate, a weighted mean of the direct
        ones. With ``by``, a mapping or Series from each region to its figure. A table from
        `direct` serves for either. In `dirichlet_multinomial` a figure is a mapping from category
        to share.
    weights : str, optional
        A column of the area table. The default is the population size, else the trials.
    by : str or list of str, optional
        The column of the area table that holds each area's region. With several, such as region
        and year, the keys of ``value`` are tuples. With domains of several columns, regions that
        have no figure are left free.
    se : float or mapping, optional
        The standard error of an outside figure, or one for each region.
    prior_size : float or mapping, optional
        Makes a proportion uncertain, through a beta prior worth this many trials.
        ``Benchmark(0.5, prior_size=2)`` is the uniform prior.
    scale : {"mean", "total"}
        Whether ``value`` and ``se`` are of the region's mean, or of its total: the sum of each
        area's mean times its population size, or times its ``weights``.

    Examples
    --------
    >>> milk = sae.datasets.milk()
    >>> figures = {1: 1.0, 2: 1.1, 3: 1.2, 4: 0.75}
    >>> benchmark = sae.Benchmark(figures, by="region", weights="n")
    >>> model = sae.fay_herriot("spending ~ C(region)", milk, area="area", se="se",
    ...                         benchmark=benchmark)
    >>> sae.fit(model, seed=1).aggregate("region", "n")["estimate"].round(6).tolist()
    [1.0, 1.1, 1.2, 0.75]
    """

    value: Any
    _: KW_ONLY
    weights: str | None = None
    by: Columns | None = None
    se: Any = None
    prior_size: Any = None
    scale: str = "mean"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("mean", "total"))
        if isinstance(self.value, str) and self.value != "sample":
            raise InputError(
                f"A benchmark is 'sample', a number or a mapping of numbers, not '{self.value}'."
            )
        if self.se is not None and self.prior_size is not None:
            raise InputError("Give a benchmark either se or prior_size, not both.")
        if isinstance(self.value, str) and self.se is not None:
            raise InputError(
                "The sample's own estimate is no independent observation, so it takes no se."
            )


BenchmarkLike: TypeAlias = Benchmark | str | float | Mapping[Any, Any] | None


def resolve_benchmark(
    benchmark: BenchmarkLike,
    areas: AreaTable,
    *,
    pooled: bool,
    proportions: bool = False,
    known: Mask | None = None,
) -> Constraint | None:
    """Check a factory's ``benchmark`` argument against its areas.

    Parameters
    ----------
    pooled
        Whether the direct estimates are means of ``areas.n`` units or trials. See `sample_figure`.
    proportions
        Whether the model takes ``prior_size``. An ``se`` is then turned into one as well.
    known
        The areas whose mean is their direct estimate exactly.
    """
    if benchmark is None:
        return None
    if not isinstance(benchmark, Benchmark):
        benchmark = Benchmark(benchmark)
    if areas.outside:
        covered = None if known is None else known[areas.is_covered]
        own_areas = resolve_benchmark(
            benchmark, areas.covered, pooled=pooled, proportions=proportions, known=covered
        )
        return None if own_areas is None else own_areas.leaving_free(areas.outside)
    if areas.labels.nlevels > 1:
        require_regions(benchmark, areas, areas.labels.names[-1])
    own = partial(sample_figure, areas, pooled=pooled, proportions=proportions)
    return constraint_of(benchmark, areas, own, proportions, known)


def require_regions(benchmark: Benchmark, areas: AreaTable, column: str) -> None:
    """Refuse one figure for all the values of a domain column, such as all years."""
    if benchmark.by is None:
        raise InputError(
            f"The domains have the columns {listing(areas.labels.names)}, and one figure for all "
            f"of them is seldom meant. Say what each figure covers, as in "
            f"Benchmark(figures, by='{column}')."
        )


def constraint_of(
    benchmark: Benchmark,
    areas: AreaTable,
    own_figure: Callable[[Regions, pd.Index], tuple[Array, Array | None, str]],
    proportions: bool = False,
    known: Mask | None = None,
) -> Constraint:
    """The benchmark as arrays. ``own_figure`` says what "sample" is, as `sample_figure` does."""
    several = areas.labels.nlevels > 1
    region, labels, weights = regions_of(areas, benchmark.by, benchmark.weights)
    if doubt := mixing_warning(areas.labels, region):
        warn(doubt, depth=4)
    divisor = _divisor(benchmark, areas, region)
    share, source = None, ""
    if from_sample := isinstance(benchmark.value, str):
        figure, share, source = own_figure(Regions(region, weights), labels)
    else:
        figure = given_figures(benchmark.value, benchmark.by, areas, labels, divisor, gaps=several)

    has_figure = ~np.isnan(figure.reshape(len(labels), -1)[:, 0])
    if not has_figure.any():
        raise InputError("The benchmark has no figure for any region.")
    _check_range(figure[has_figure], labels[has_figure], areas, benchmark)
    region_weight = np.bincount(region, weights_of(areas, benchmark.weights))[has_figure]
    se, prior_size = uncertainty(
        benchmark.se,
        benchmark.prior_size,
        benchmark.by,
        labels,
        has_figure,
        figure,
        divisor,
        proportions,
    )
    text = _in_words(benchmark, areas, labels, figure[has_figure], se, divisor[has_figure], source)
    left_free = None
    if not has_figure.all():
        text += f" Left free, having no figure: {listing(labels[~has_figure])}."
        left_free = ~has_figure[region]
        if share is not None:
            share = np.where(left_free, 0, share)
        weights = np.where(left_free, 0, weights)
        region = np.where(left_free, 0, np.cumsum(has_figure)[region] - 1)
    names = tuple(map(str, flat_labels(labels[has_figure])))
    constraint = Constraint(
        region, weights, figure[has_figure], se, prior_size, from_sample, names, text, share,
        left_free, () if benchmark.by is None else tuple(labels.names), region_weight,
    )  # fmt: skip
    if known is not None and known.any():
        _check_attainable(constraint, areas, known)
    return constraint


def _divisor(benchmark: Benchmark, areas: AreaTable, region: IntArray) -> Array:
    """What turns each region's figure into a mean: its population for a total, else 1."""
    if benchmark.scale == "mean":
        return np.ones(region.max() + 1)
    if benchmark.weights is None and areas.size is None:
        raise InputError(
            "A benchmark with scale='total' needs population sizes. Give size= to the model, or "
            "name their column with weights=."
        )
    return np.bincount(region, weights_of(areas, benchmark.weights))


def _check_range(figure: Array, labels: pd.Index, areas: AreaTable, benchmark: Benchmark) -> None:
    low, high = areas.bounds
    outside = ~((figure > low) & (figure < high)).reshape(len(labels), -1).all(1)
    if not outside.any():
        return
    advice = ""
    if isinstance(benchmark.value, str):
        advice = " That is the sample's own estimate. Benchmark to larger regions, or not at all."
    elif benchmark.scale == "total":
        advice = " That is the total over the population size."
    elif high == 1 and figure.max() > 1:
        advice = " Give a proportion, not a percentage; or a count with scale='total'."
    raise InputError(
        f"The benchmark must lie strictly between {low} and {high}, but is "
        f"{figure[outside][0]} for {listing(labels[outside])}.{advice}"
    )


def _check_attainable(constraint: Constraint, areas: AreaTable, known: Mask) -> None:
    """Refuse an exact figure that the areas with a known mean rule out."""
    rest = constraint.figure - constraint.mean(np.where(known, areas.direct, 0))
    free = constraint.mean(~known)
    low, high = areas.bounds
    with np.errstate(divide="ignore", invalid="ignore"):
        attainable = np.where(
            free > 0,
            (rest / free > low) & (rest / free < high),
            np.abs(rest) <= 1e-10 * np.abs(constraint.figure),
        )
    if (impossible := ~attainable & (constraint.se == 0)).any():
        raise InputError(
            f"The benchmark cannot be met for {listing(np.array(constraint.labels)[impossible])}: "
            "the areas that are known exactly leave no room for that figure."
        )


def _in_words(
    benchmark: Benchmark,
    areas: AreaTable,
    labels: pd.Index,
    figure: Array,
    se: Array,
    divisor: Array,
    source: str,
) -> str:
    """``source`` says how the sample's own figure was found, and is empty for any other."""
    weights = benchmark.weights or ("population size" if areas.size is not None else "trials")
    subject = f"the {benchmark.scale} of the areas, weighted by {weights},"
    if benchmark.by is not None:
        columns = ", ".join(map(str, labels.names))
        value = f"the sample's own estimate ({source})" if source else "a given figure"
        uncertain = " with its uncertainty" if se.any() else ""
        return f"In each of {len(figure)} regions ({columns}), {subject} is {value}{uncertain}."
    digits = ".6g" if benchmark.scale == "mean" else ",.10g"
    shown = ", ".join(format(value, digits) for value in figure.ravel() * divisor[0])
    uncertain = f" with standard error {se[0] * divisor[0]:.3g}" if se.any() else ""
    own = f", as in the sample ({source})" if source else ""
    return f"Overall, {subject} is {shown}{uncertain}{own}."
