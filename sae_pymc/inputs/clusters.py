"""The ``clusters`` argument of the unit-level models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError
from sae_pymc.inputs.cells import combined_codes, distinct_rows
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.frames import require_columns
from sae_pymc.inputs.labels import factorize
from sae_pymc.inputs.random_terms import RandomTerm, as_name


@dataclass(frozen=True, eq=False)
class SurveyClusters:
    """The first-stage units that the column ``name`` labels.

    ``code`` numbers each row's. A label is another cluster in each domain of the columns ``area``,
    since files often number them afresh.
    """

    name: str
    area: list[str]
    code: IntArray

    @property
    def count(self) -> int:
        return int(self.code.max()) + 1

    def by_area(self, area: IntArray, areas: int) -> Array:
        """How many each area has, given the rows' ``area``."""
        return np.bincount(area[np.unique(self.code, return_index=True)[1]], minlength=areas) * 1.0


def survey_clusters(
    frame: pd.DataFrame, clusters: Columns | None, area: Columns
) -> SurveyClusters | None:
    """Of several stages, as `direct` takes them, the first is the clusters."""
    if clusters is None:
        return None
    stages, columns = domain_columns(clusters, "clusters"), domain_columns(area)
    require_columns(frame.columns, [*columns, *stages], "data")
    domain = distinct_rows(frame, columns)
    code = combined_codes([domain, factorize(frame, stages[0])[0]])
    if code.max() == domain.max():
        raise InputError(
            f"No area has two sampled clusters of '{stages[0]}', so nothing tells a cluster's "
            "effect from its area's. If the first stage chose whole areas, name the next stage "
            "with clusters=. Otherwise use larger areas."
        )
    return SurveyClusters(stages[0], columns, code)


def with_cluster_effect(
    terms: Sequence[RandomTerm],
    clusters: SurveyClusters | None,
    frame: pd.DataFrame,
    rows_are_units: bool = True,
) -> list[RandomTerm]:
    """The terms and the clusters' effect, unless the formula has it or each cluster is one unit."""
    if clusters is None or (rows_are_units and clusters.count == len(frame)):
        return list(terms)
    for term in terms:
        if term.is_intercept and clusters.name in term.groups:
            require_columns(frame.columns, term.groups, "data")
            if distinct_rows(frame, term.groups).max() + 1 == clusters.count:
                return list(terms)
    groups = (*clusters.area, clusters.name)
    return [*terms, RandomTerm(groups, name=as_name([clusters.name]), anonymous=True)]
