"""A survey's design: its strata, stages and sampling fractions, checked and numbered."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs import frames
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.labels import factorize
from sae_pymc.inputs.twins import check_levels
from sae_pymc.numerics.survey_stage import Stage, cross

LONELY_RULES = ("refuse", "certainty", "adjust", "average")


def names_in(columns: Columns | None, argument: str) -> list[str]:
    is_empty = columns is None or (isinstance(columns, str | list | tuple) and not columns)
    return [] if columns is None or is_empty else domain_columns(columns, argument)


def combinations(frame: pd.DataFrame, names: list[str]) -> IntArray:
    """Number the combinations of some columns."""
    codes = np.zeros(len(frame), dtype=np.intp)
    for name in names:
        codes = cross(codes, factorize(frame, name)[0])[0]
    return codes


def read_stages(
    frame: pd.DataFrame,
    strata: Columns | None,
    clusters: Columns | None,
    fpc: Columns | None,
    lonely_cluster: str,
) -> list[Stage]:
    """The stages that add to the variance: the first, and each later one that has an `fpc`."""
    strata, clusters = names_in(strata, "strata"), names_in(clusters, "clusters")
    sizes = names_in(fpc, "fpc")
    frames.require_columns(frame.columns, clusters, "data")
    if len(sizes) > max(len(clusters), 1):
        raise InputError(
            f"fpc= lists {len(sizes)} columns, one for each stage, so clusters= must list as many. "
            "The last may be a column that numbers the units."
        )
    stages: list[Stage] = []
    group = combinations(frame, strata)
    for name in strata:
        check_levels(factorize(frame, name)[1], "data")
    chance = np.ones(group.max() + 1)
    for depth in range(max(len(sizes), 1)):
        own = factorize(frame, clusters[depth])[0] if clusters else np.arange(len(frame))
        cluster, stratum, _ = cross(group, own)
        groups = _Groups(frame, group, [*strata, *clusters[:depth]], depth)
        fraction = np.zeros(len(chance))
        if sizes:
            fraction = _fraction(groups, sizes[depth], np.bincount(stratum))
        stage = Stage(cluster, stratum, fraction, chance)
        groups.refuse(
            stage.lonely & (lonely_cluster == "refuse"),
            "No variance can be estimated from the single sampled cluster or unit",
            "Give lonely_cluster='adjust' to measure it from the mean, lonely_cluster='average' to "
            "give it the variance of the area's other strata, or lonely_cluster='certainty' if it "
            "was certain to be chosen. Or merge it with a similar stratum.",
        )
        stages.append(stage)
        group, chance = cluster, (chance * fraction)[stratum]
    return stages


@dataclass(frozen=True, eq=False)
class _Groups:
    """The strata of one stage, with the columns that name them."""

    frame: pd.DataFrame
    codes: IntArray
    names: list[str]
    depth: int

    @property
    def first_rows(self) -> IntArray:
        return np.unique(self.codes, return_index=True)[1]

    def refuse(self, bad: Array, problem: str, advice: str) -> None:
        if not bad.any():
            return
        rows = self.frame[self.names].iloc[self.first_rows[bad]]
        kind = "cluster" if self.depth else "stratum"
        place = f"{kind} {listing(rows.itertuples(index=False))}" if self.names else "the sample"
        raise InputError(f"{problem} in {place}. {advice}")


def _fraction(groups: _Groups, fpc: str, count: IntArray) -> Array:
    """The share of each stratum's clusters that is in the sample. ``count`` is their number."""
    values = frames.nonnegative(groups.frame, fpc)
    size = values[groups.first_rows]
    advice = "It must hold the number of clusters, or else units, in the stratum's population."
    varies = np.bincount(groups.codes, values != size[groups.codes]) > 0
    groups.refuse(varies, f"Column '{fpc}' varies", advice)
    if size.max() <= 1:
        return size
    groups.refuse(size < count, f"Column '{fpc}' is less than the number sampled", advice)
    return count / size
