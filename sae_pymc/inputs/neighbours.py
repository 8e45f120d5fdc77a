"""Which areas are neighbours: read from any source, and matched to a table's areas by label."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, check_choice, listing, rounded, warn
from sae_pymc.files.adjacency import WEIGHTS_IGNORED, Links, read_adjacency
from sae_pymc.files.codes import plain
from sae_pymc.files.contiguity import contacts, nearest_shapes
from sae_pymc.files.outlines import Outlines, holds_shapes, read_outlines
from sae_pymc.inputs import neighbour_sources as sources
from sae_pymc.inputs.domains import domain_columns, flat_labels
from sae_pymc.inputs.graphs import Graph, adjacency_of, check_density, near_miss_warnings
from sae_pymc.inputs.neighbour_labels import check_labels, namesake_warnings, typo_warnings
from sae_pymc.inputs.shape_properties import likeliest_label
from sae_pymc.inputs.shapes import (
    ON_OF_NEIGHBOURS,
    find_labels,
    joined,
    match_property,
    require_property,
    with_joined_property,
)

_WITH_EXPONENT = re.compile(r"[1-9][eE]\+0\d")
# The Census Bureau's counties, Britain's districts and Chile's comunas have under 3% of islands.
_SUSPICIOUS_SHARE_OF_ISLANDS = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Neighbours:
    """What `neighbours` returns.

    Attributes
    ----------
    names
        A row per area or shape, and a column for each way to name it.
    links
        The rows of each pair, as (pairs, 2).
    complete
        Whether islands are named too, so that an area that is not named is unknown.
    notes, warnings
        Sentences on what was mended, and on what looks wrong.
    contact
        What shapes share to be neighbours. It is empty for any other source.
    on
        The column of ``names`` that is known to hold the labels.
    outlines
        The shapes, if each island is to be joined to its nearest area.
    """

    names: pd.DataFrame
    links: IntArray
    complete: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    contact: str = ""
    on: str | None = None
    outlines: Outlines | None = None

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair once, in the columns ``area`` and ``neighbour``."""
        return self._named_graph().pairs

    @property
    def islands(self) -> list[Any]:
        """The areas that have no neighbour."""
        graph = self._named_graph()
        return graph.labels[graph.is_island].tolist()

    def among(self, position: IntArray, labels: pd.Index) -> Graph:
        """The graph of some areas, given each row's ``position`` among their labels, or -1."""
        ends = position[self.links]
        graph, notes = Graph(labels, adjacency_of(ends, len(labels))), []
        rows = np.bincount(position[position >= 0], minlength=len(labels))
        if self.contact and (rows > 1).any():
            notes.append(f"Several shapes count as one area in {listing(labels[rows > 1], 5)}.")
        if self.outlines is not None and graph.is_island.any() and len(labels) > 1:
            islands = np.flatnonzero(graph.is_island)
            bridges = np.column_stack([islands, nearest_shapes(self.outlines, position, islands)])
            graph = Graph(labels, adjacency_of(np.vstack([ends, bridges]), len(labels)))
            shown = listing([f"{labels[island]} to {labels[other]}" for island, other in bridges])
            notes.append(f"Each island is joined to its nearest area: {shown}.")
        return replace(graph, notes=(*graph.described(), *self.notes, *notes))

    def _named_graph(self) -> Graph:
        if (on := self.on or likeliest_label(self.names)) is None:
            raise InputError(
                f"None of the properties {listing(self.names)} looks like a name or code of the "
                "shapes. Name the one that is with on=."
            )
        codes, labels = pd.factorize(self.names[on])
        return self.among(codes, pd.Index(labels.tolist()))

    def __repr__(self) -> str:
        if (on := self.on or likeliest_label(self.names)) is None:
            title = "Neighbours, counted from 0 since no property names the shapes"
            graph = self.among(np.arange(len(self.names)), pd.RangeIndex(len(self.names)))
        else:
            title = f"Neighbours, named by '{on}'" if self.contact else "Neighbours"
            graph = self._named_graph()
        return "\n".join([title, *graph.notes, *self.warnings])


def neighbours(
    source: Any,
    *,
    on: str | Sequence[str] | None = None,
    snap: float | None = None,
    contiguity: str = "queen",
    join_islands: bool = False,
) -> Neighbours:
    """Read which areas are neighbours, for the terms ``bym2`` and ``sar``.

    A model's ``neighbours=`` takes the result, or any ``source`` itself. Areas are matched to the
    model's by label, never by position. A pair that is stated from one side only counts for both,
    and an area is never its own neighbour; the fit's notes name what was mended.

    Parameters
    ----------
    source
        Polygons: a GeoDataFrame, GeoJSON, TopoJSON, a shapefile or a GeoPackage. A table with two
        columns of areas, or a square matrix with labels, in memory or in a file that `read_table`
        reads. A mapping from each area to a list. A libpysal graph. A ``.gal``, ``.gwt`` or INLA
        ``.graph`` file, or the US Census Bureau's county adjacency file.
    on
        For polygons, the property that holds the areas' labels; by default a model takes the one
        that fits its areas best. For a table with more than two columns, a list of the two to use.
        For a place of several columns, as in ``bym2(state:district)``, a list of the properties,
        or of the first place's columns and then the second's. Mappings and pairs use tuples.
    snap
        The widest gap across which polygons still touch, in the unit of their coordinates. The
        default is a ten-thousandth of the typical area's width, or what the rounding of the
        coordinates can cause if that is more.
    contiguity : {"queen", "rook"}
        Whether polygons are neighbours if they share a point, or only a stretch of border.
    join_islands
        Make each polygon that has no neighbour a neighbour of the nearest area.

    Returns
    -------
    Neighbours
        Printing it counts the areas and pairs. ``pairs`` is a table that you can edit and pass on,
        for example to bridge a river, and ``islands`` lists the areas with no neighbour.

    Examples
    --------
    >>> found = sae.neighbours({"Kent": ["Surrey"], "Surrey": ["Kent"], "Wight": []})
    >>> found.pairs
       area neighbour
    0  Kent    Surrey
    >>> found.islands
    ['Wight']
    """
    found = _read(source, on, snap, contiguity, join_islands)
    for message in found.warnings:
        warn(message)
    return found


def _read(
    source: Any,
    on: str | Sequence[str] | None = None,
    snap: float | None = None,
    contiguity: str = "queen",
    join_islands: bool = False,
) -> Neighbours:
    check_choice("contiguity", contiguity, ("queen", "rook"))
    check_choice("join_islands", join_islands, (False, True))
    if snap is not None and not (isinstance(snap, Real) and 0 <= float(snap) < np.inf):
        raise InputError(f"snap is a distance, 0 or more, not {snap!r:.40}.")
    needs_shapes = snap is not None or contiguity == "rook" or join_islands
    if isinstance(source, Neighbours):
        if on is None and not needs_shapes:
            return source
        raise InputError("These neighbours are read already. Give the options with their source.")
    if isinstance(source, str | os.PathLike):
        source = _opened(Path(source).expanduser())
    if _is_polygons(source):
        return _from_polygons(read_outlines(source), on, snap, contiguity == "rook", join_islands)
    if needs_shapes:
        raise InputError(
            "snap=, contiguity= and join_islands= need polygons. These neighbours have labels only."
        )
    return _from_links(_links(source, on))


def _opened(path: Path) -> Any:
    """The content of a JSON file, which may be polygons or a mapping. Any other stays a path."""
    if not path.exists():
        raise InputError(f"There is no file of neighbours at '{path}'.")
    if path.suffix.lower() != ".json":
        return path
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read '{path}' as JSON: {error}") from None


def _is_polygons(source: Any) -> bool:
    if isinstance(source, Path):
        return holds_shapes(source)
    if isinstance(source, Mapping):
        features = source.get("features")
        has_features = isinstance(features, list) and any(isinstance(f, Mapping) for f in features)
        return has_features or isinstance(source.get("type"), str)
    return hasattr(source, "__geo_interface__")


def _links(source: Any, on: str | Sequence[str] | None) -> Links:
    links = read_adjacency(source) if isinstance(source, Path) else None
    if not isinstance(source, pd.DataFrame | pd.Series):
        source = getattr(source, "neighbors", source)  # libpysal's W and Graph
    if isinstance(source, Mapping | pd.Series):
        links = sources.links_of_mapping(source)
    if links is not None:
        if on is not None:
            raise InputError("on= is for polygons and tables. These neighbours have labels only.")
        return links
    if on is not None and (isinstance(on, str) or len(on) % 2 or not len(on)):
        raise InputError(
            f"For a table of neighbours, on= lists its two columns, not {on!r}. If a place takes "
            "several, list those of the first place and then those of the second."
        )
    if isinstance(source, Path):
        return sources.links_of_file(source, on)
    if isinstance(source, np.ndarray | list | tuple):
        if not all(pd.api.types.is_list_like(row) and len(row) == 2 for row in source):
            raise InputError(sources.UNLABELLED)
        source = pd.DataFrame(list(source), columns=["first area", "second area"], dtype=object)
    if sparse.issparse(source):
        raise InputError(sources.UNLABELLED)
    if not hasattr(source, "columns"):
        raise InputError(
            "Neighbours are polygons, a table of pairs, a labelled matrix, a mapping from each "
            f"area to a list, or a file of one of these, not {source!r:.40}."
        )
    return sources.links_of_table(source, on)


def _from_polygons(
    outlines: Outlines,
    on: str | Sequence[str] | None,
    snap: float | None,
    rook: bool,
    join_islands: bool,
) -> Neighbours:
    names = outlines.properties
    if on is not None:
        for name in (columns := domain_columns(on, "on")):
            require_property(names, name)
        names = names[columns] if len(columns) == 1 else joined(names[columns]).to_frame()
    if names.columns.empty:
        raise InputError("The shapes have no properties, so nothing says which area each one is.")
    found, notes = contacts(outlines, snap, rook), list(outlines.notes)
    if found.snapped:
        notes.append(
            f"Shapes count as touching across gaps of up to {rounded(found.snap, 2)}, which adds "
            f"{found.snapped:,} of the pairs. snap= sets that distance."
        )
    warnings = check_density(len(names), len(found.touching), from_shapes=True)
    warnings += near_miss_warnings(found, len(names)) if snap is None else []
    return Neighbours(
        names, found.touching, True, tuple(notes), tuple(warnings),
        contact="a stretch of border" if rook else "a point",
        on=None if on is None else names.columns[0], outlines=outlines if join_islands else None,
    )  # fmt: skip


def _from_links(links: Links) -> Neighbours:
    named = [*links.areas, *(area for pair in links.pairs for area in pair)]
    if not named:
        raise InputError("The neighbours name no area.")
    named = [", ".join(map(str, map(_plain, a))) if isinstance(a, tuple) else a for a in named]
    if not all(pd.api.types.is_scalar(area) and not pd.isna(area) for area in named):
        raise InputError("Each area among the neighbours must have one label: a code or a name.")
    named = [_plain(area) for area in named]
    codes = pd.factorize(np.array([str(area) for area in named], dtype=object))[0]
    labels = pd.Index([named[first] for first in np.unique(codes, return_index=True)[1]])
    stated = np.unique(codes[len(links.areas) :].reshape(-1, 2), axis=0)
    is_self = stated[:, 0] == stated[:, 1]
    notes = list(links.notes)
    if is_self.any():
        notes.append(
            "Areas listed as their own neighbours are not taken as such: "
            f"{listing(labels[stated[is_self, 0]], 5)}."
        )
    pairs, sides = np.unique(np.sort(stated[~is_self], axis=1), axis=0, return_counts=True)
    one_way = pairs[sides == 1]
    if len(one_way) and (links.both_ways or len(one_way) < len(pairs)):
        shown = listing([f"{labels[first]} and {labels[second]}" for first, second in one_way], 4)
        notes.append(f"Neighbours listed from one side only count for both: {shown}.")
    if set(map(str, labels)) == set(map(str, range(len(labels)))):
        notes.append("The neighbours number their areas from 0, and are matched by those numbers.")
    warnings = check_density(len(labels), len(pairs), False, weighted=WEIGHTS_IGNORED in notes)
    names = pd.DataFrame({"area": labels})
    return Neighbours(names, pairs, links.complete, tuple(notes), tuple(warnings), on="area")


def _plain(label: Any) -> Any:
    """One blank cell turns a column's 7 into 7.0, and R writes the code 100000 as 1e+05."""
    if isinstance(label, str) and _WITH_EXPONENT.fullmatch(label):
        return f"{float(label):.0f}"
    return plain(label)


def graph_of(source: Any, labels: pd.Index) -> Graph:
    """The graph among the distinct areas ``labels``, from anything that `neighbours` takes."""
    found, notes = _read(source), []
    if found.contact:
        properties = found.names
        if labels.nlevels > 1:
            properties = with_joined_property(properties, labels)
        on, position, doubts = match_property(
            properties,
            labels,
            found.on if found.on in properties else None,
            ON_OF_NEIGHBOURS,
            found.notes,
        )
        names = properties[on]
        notes.append(
            f"Neighbours are the areas whose shapes share {found.contact}, matched by '{on}'."
        )
    else:
        names = found.names["area"]
        position = find_labels(names, labels)
        doubts = typo_warnings(names, position, flat_labels(labels), found.links)
    labels = flat_labels(labels)
    check_labels(names, position, labels, found.complete)
    graph = found.among(position, labels)
    if not graph.adjacency.nnz:
        gaps = " If their shapes do not quite touch, give sae.neighbours a wider snap=."
        raise InputError(
            f"No two of the {len(labels):,} areas are neighbours.{gaps if found.contact else ''}"
        )
    doubts += found.warnings or check_density(
        len(labels), graph.adjacency.nnz // 2, bool(found.contact)
    )
    if graph.is_island.mean() > _SUSPICIOUS_SHARE_OF_ISLANDS:
        warn(
            f"{graph.is_island.sum():,} of the {len(labels):,} areas have no neighbour: "
            f"{listing(labels[graph.is_island], 5)}. Check that the neighbours are for these "
            "areas, and that their shapes leave no gaps.",
            depth=2,
        )
    ends = position[found.links]
    if (crossing := (ends >= 0).sum(axis=1) == 1).any():
        outside = names.iloc[found.links[crossing][ends[crossing] < 0]].astype(str).unique()
        notes.append(
            f"Neighbours that are not in the table are left out, {len(outside):,} in all: "
            f"{listing(outside, 5)}."
        )
    apart = tuple(namesake_warnings(position, labels, found.links)) if found.contact else ()
    return replace(graph, notes=(*graph.notes, *notes), warnings=tuple(doubts), namesakes=apart)
