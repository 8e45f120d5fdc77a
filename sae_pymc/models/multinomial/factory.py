"""`multinomial`: shares of several categories, with covariates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy import priors, weighting
from sae_pymc.hierarchy.benchmark import BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.families import BinomialModel
from sae_pymc.hierarchy.recording import recorded
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import Columns
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.models.counts.data import CountData
from sae_pymc.models.counts.specification import count_data
from sae_pymc.models.multinomial.data import Categories, read_table
from sae_pymc.models.multinomial.specification import Multinomial, prior_of, step_names
from sae_pymc.numerics.likelihood import prefix_of


@recorded
def multinomial(
    formula: str,
    data: Table,
    *,
    area: Columns,
    counts: Sequence[str] | None = None,
    population: Table = None,
    size: str | None = None,
    weights: str | None = None,
    clusters: Columns | None = None,
    neighbours: Any = None,
    benchmark: BenchmarkLike = None,
    prior: Any = None,
) -> pm.Model:
    """Each area's shares of several categories, which add up to 1, with covariates and terms.

    The model is a chain of `binomial` models: the first category against the rest, the second
    against those left, and so on. Each step has the formula's coefficients and terms for itself,
    under its category's name, as in ``employed::area_variance``.

    The order is part of the model. It is that of ``counts``, of a categorical column or of a table
    from `direct`, and else sorted. Put first the category that differs most from the others, so
    that the last two are the most alike: inactive, then employed and unemployed. `compare` can
    rank two orders.

    The table has a row for each area and category. `Fit.ratio` gives rates such as unemployment.

    Parameters
    ----------
    formula : str
        The column of categories, the covariates, and any of `fay_herriot`'s random terms. With
        ``counts`` its left side is empty, as in ``"~ x + bym2(area)"``.
    data : DataFrame
        With ``population``, a row per sampled unit, or with ``counts`` per cluster. Without it, a
        row per domain with ``counts``; or the table that `direct` makes of the categories, whose
        column is ``outcome``.
    area : str or list of str
        The column or columns that name a domain.
    counts : list of str, optional
        A column for each category. A domain whose counts are all 0 is predicted. Counts may be
        fractional.
    population, size, weights, clusters, neighbours
        As in `binomial`.
    benchmark : "sample", mapping or Benchmark, optional
        Exact shares, as in `dirichlet_multinomial`. Each draw is adjusted to meet them. For the
        survey's own figures, use `Fit.benchmarked`.
    prior : dict, optional
        As in `binomial`. A plain name serves every step, and one such as
        ``"employed::area_variance"`` its own.

    Returns
    -------
    pymc.Model
        Pass it to `fit`, or to ``pm.sample()``.

    Examples
    --------
    >>> schools = sae.datasets.california_population()
    >>> bands = ["low", "middle", "high"]
    >>> schools["band"] = pd.cut(schools["api00"], [0, 600, 750, 1000], labels=bands)
    >>> model = sae.multinomial("band ~ meals", schools.sample(400, random_state=1), area="cname",
    ...                         population=schools)
    >>> sae.fit(model, seed=1).estimates().loc["Fresno", "estimate"].idxmax()
    'low'
    """
    table = read_table(formula, to_pandas(data), area, counts, weights, population is not None)
    checked = count_data(
        BinomialModel(), table.formula, table.frame, area, table.trials, population, size, weights,
        neighbours, None, clusters, False,
    )  # fmt: skip
    sampled = table.counts[table.counts.sum(1) > 0]
    if len(unseen := table.labels[sampled.sum(0) == 0]):
        raise InputError(f"No sampled unit is in {listing(unseen)}. Leave that category out.")
    areas = _with_categories(checked, table, sampled)
    checked = replace(checked, areas=areas, notes=(*table.notes, *checked.notes))
    names, steps = ["coefficients", *checked.terms.default_priors], step_names(checked)
    prior = priors.check_prior(
        prior, [*names, *(prefix_of(x) + name for x in steps for name in names)]
    )
    for step in steps if checked.observations.weight is not None else ():
        weighting.coefficient_prior(prior_of(prior, step), len(checked.columns))
    constraint = resolve_benchmark(benchmark, areas, pooled=True, proportions=True)
    if constraint is not None and (constraint.prior_size is not None or constraint.se.any()):
        raise InputError(
            "This model meets exact figures, and takes no se or prior_size. For figures from the "
            "survey, fit without benchmark=, and give them to fit.benchmarked()."
        )
    return Multinomial(
        areas=areas, constraint=constraint, prior=prior, formula=formula, response=table.response,
        data=checked, counts=sampled,
    ).model()  # fmt: skip


def _with_categories(data: CountData, table: Categories, counts: Array) -> AreaTable:
    areas, family = data.areas, BinomialModel.arrays
    each = [
        replace(data.observations, count=own).direct(family, len(areas), table.trials is None)
        for own in counts.T
    ]
    direct, direct_se = np.moveaxis(np.array(each), 0, -1)
    return replace(
        areas,
        direct=direct,
        direct_se=direct_se,
        attributes=areas.attributes.drop(columns=table.added, errors="ignore"),
        categories=table.labels,
        design_se=table.design_se,
    )
