"""The table of areas that every model estimates and every fit reports on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.inputs.domains import factorize_domains, flat_labels
from sae_pymc.inputs.labels import with_value_labels
from sae_pymc.inputs.outcomes import OUTCOME, rows_by_outcome

_PER_AREA = (
    "n", "direct", "direct_se", "size", "default_weights", "survey_weight", "survey_weight_squares",
    "n_clusters", "adjusted_direct", "design_se",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class AreaTable:
    """What is known about each area before a model is fitted.

    Attributes
    ----------
    labels
        The areas in the user's order, named after the user's column.
    n
        Sample sizes; NaN where they are not given.
    direct, direct_se
        Direct estimates on the data's own scale, as (areas,) or (areas, categories). NaN where
        there is none.
    attributes
        The user's columns that have one value per area, a row per area. Regions and weights
        are looked up here.
    size
        Population sizes, if known.
    default_weights
        Weights for benchmarks and regions when the user names none: sizes, else trials.
    categories
        The categories of a multinomial model, or, under the name "indicator", the indicators of a
        poverty map, each in a unit of its own.
    bounds
        The range of an area mean.
    survey_weight
        In a weighted fit, the sum of each area's survey weights, on any scale; else None.
    averages
        The indicators that are averages, and so can be combined over areas. None means all.
    category_bounds
        The range of each category as (categories, 2), where they differ from ``bounds``.
    neighbours
        For each column that has a spatial term, the pairs of its labels that are neighbours. A
        place of several columns is under "state:district", with `flat_labels`.
    survey_weight_squares
        The sum of the squares of each area's survey weights, on the scale of ``survey_weight``.
    n_clusters
        Each area's sampled clusters, if a unit-level model was given them.
    adjusted_direct
        In a fit, ``direct`` corrected for how the sample's covariates differ from the population's.
    outside
        How many of the last areas are in the survey and not in the population. A model treats them
        as any other, with their samples for a population. Their means and sizes are never shown.
    design_se
        The design's own standard errors, if ``direct_se`` is a smoothed one. Only tables show it.
    outcome
        The domain column, if there is one, whose values may each have a unit of their own.
    """

    labels: pd.Index
    n: Array
    direct: Array
    direct_se: Array
    attributes: pd.DataFrame
    size: Array | None = None
    default_weights: Array | None = None
    categories: pd.Index | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    survey_weight: Array | None = None
    averages: tuple[str, ...] | None = None
    category_bounds: Array | None = None
    neighbours: dict[str, pd.DataFrame] = field(default_factory=dict)
    survey_weight_squares: Array | None = None
    n_clusters: Array | None = None
    adjusted_direct: Array | None = None
    outside: int = 0
    design_se: Array | None = None
    outcome: str = OUTCOME

    def only(self, rows: IntArray) -> "AreaTable":
        """The table of some of the areas."""
        arrays = {name: getattr(self, name) for name in _PER_AREA}
        return replace(
            self,
            labels=self.labels[rows],
            attributes=self.attributes.iloc[rows].reset_index(drop=True),
            **{name: values[rows] for name, values in arrays.items() if values is not None},
        )

    @property
    def covered(self) -> "AreaTable":
        """The table without the areas that are ``outside``, nor the types that they brought."""
        if not self.outside:
            return self
        table = self.only(np.arange(len(self) - self.outside))
        labels = factorize_domains(table.labels.to_frame(index=False), list(self.labels.names))[1]
        labels = with_value_labels(labels, self.labels)
        return replace(table, labels=labels, attributes=table.attributes.infer_objects(), outside=0)

    @property
    def is_covered(self) -> Mask:
        return np.arange(len(self)) < len(self) - self.outside

    @property
    def has_direct(self) -> Mask:
        """The areas with a direct estimate, of any category."""
        return np.asarray(~np.isnan(self.direct).reshape(len(self), -1).all(axis=1))

    @property
    def independent_n(self) -> Array:
        """The units or clusters behind each ``direct_se``."""
        return self.n if self.n_clusters is None else self.n_clusters

    @property
    def by_outcome(self) -> dict[object, IntArray]:
        return rows_by_outcome(self.labels, self.outcome)

    @property
    def has_indicators(self) -> bool:
        return self.categories is not None and self.categories.name == "indicator"

    @property
    def all_columns(self) -> pd.DataFrame:
        """``attributes`` with the columns of the labels."""
        labels = dict(self.labels.to_frame(index=False).items())
        return self.attributes.reset_index(drop=True).assign(**labels)

    @cached_property
    def coordinate(self) -> pd.Index:
        """The ``area`` coordinate of the draws: the labels, with several columns joined as text."""
        return flat_labels(self.labels)

    def __len__(self) -> int:
        return len(self.labels)
