"""What a unit-level model was not told of its survey's clusters."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Table
from sae_pymc.errors import InputError
from sae_pymc.inputs.cells import distinct_rows
from sae_pymc.inputs.clusters import SurveyClusters
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.labels import factorize
from sae_pymc.inputs.panels import found_panel
from sae_pymc.inputs.population import first_rows, reduce_population
from sae_pymc.inputs.population_source import column_names
from sae_pymc.inputs.random_terms import RandomTerm, spelled, term_columns
from sae_pymc.inputs.time import is_time
from sae_pymc.inputs.unnamed_clusters import Suspect, suspects
from sae_pymc.numerics.cluster_totals import ClusterTotals
from sae_pymc.numerics.survey_stage import Stage

# Groups of which the sample has a larger share than this were not the survey's first stage.
_MOST_SAMPLED_SHARE = 0.6


def design_warnings(
    frame: pd.DataFrame,
    response: Array,
    design: Design,
    area: list[str],
    position: IntArray,
    terms: Sequence[RandomTerm],
    clusters: SurveyClusters | None,
    population: Table,
    also_used: Collection[str | None] = (),
) -> list[str]:
    """``position`` numbers each row's domain, which the columns ``area`` name."""
    if clusters is not None:
        return _returning(frame, response, position, terms, clusters)
    domains = np.count_nonzero(np.bincount(position))
    for term in (term for term in terms if term.is_intercept and set(term.groups) - set(area)):
        levels = distinct_rows(frame, term.groups).max() + 1
        if domains < levels == distinct_rows(frame, [*area, *term.groups]).max() + 1:
            return []  # the formula has its own clusters
    formula = design.formula
    used = {*area, formula.response, *formula.covariates, *term_columns(terms)}
    used |= {name for name in also_used if name is not None}
    found = suspects(frame, response, design.matrix, position, used)
    chosen = (each for each in found if _were_chosen(each, frame, area, population))
    return [] if (first := next(chosen, None)) is None else [first.warning()]


def _were_chosen(suspect: Suspect, frame: pd.DataFrame, area: list[str], population: Table) -> bool:
    """A population that has the column shows how many groups the sample left out."""
    if suspect.name not in column_names(population):
        return suspect.is_plain
    try:
        groups = len(reduce_population(population, area, None, None, [suspect.name]).area)
    except InputError:
        return suspect.is_plain
    return bool(distinct_rows(frame, [*area, suspect.name]).max() < _MOST_SAMPLED_SHARE * groups)


def _returning(
    frame: pd.DataFrame,
    response: Array,
    position: IntArray,
    terms: Sequence[RandomTerm],
    clusters: SurveyClusters,
) -> list[str]:
    if not any(is_time(pd.Index(frame[name].unique(), name=name)) for name in clusters.area):
        return []
    domain, label = pd.factorize(position)[0], factorize(frame, clusters.name)[0]
    count = np.bincount(domain)[domain]
    influence = (response - np.bincount(domain, response)[domain] / count) / count
    stage = Stage.with_replacement(label, np.zeros(label.max() + 1, np.intp))
    totals = ClusterTotals.of(stage, domain, label, influence[:, None], 1.0)
    domains = frame.iloc[first_rows(domain)]
    if (panel := found_panel(totals, domains, clusters.area, np.arange(len(domains)))) is None:
        return []
    time = panel.time
    if any(clusters.name in term.groups and time not in term.groups for term in terms):
        return []
    lasting = spelled([*(name for name in clusters.area if name != time), clusters.name])
    return [
        f"The survey returns to the same clusters of '{clusters.name}', and the model gives each a "
        f"new effect for every '{time}'. It then mistakes a cluster's lasting effect for its "
        f"area's. Add (1 | {lasting}) to the formula of sae.mixed_model, sae.binomial or "
        "sae.poisson."
    ]
