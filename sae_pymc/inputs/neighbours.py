"""Which areas are neighbours: read from any source, and matched to a table's areas by label."""

import json
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sae_pymc._types import IntArray, Mask
from sae_pymc.errors import InputError, listing, warn
from sae_pymc.files.adjacency import Links, read_adjacency
from sae_pymc.files.codes import plain
from sae_pymc.files.contiguity import touching_pairs
from sae_pymc.files.outlines import holds_shapes, read_outlines
from sae_pymc.inputs import neighbour_sources as sources
from sae_pymc.inputs.domains import domain_columns, flat_labels
from sae_pymc.inputs.labels import label_key
from sae_pymc.inputs.shapes import (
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
        A row per area or shape, and a column for each way to name it, the likeliest first.
    links
        The rows of each pair, as (pairs, 2).
    complete
        Whether islands are named too, so that an area that is not named is unknown.
    from_shapes
        Whether the columns of ``names`` are the properties of shapes.
    notes
        Sentences on what was mended.
    """

    names: pd.DataFrame
    links: IntArray
    complete: bool
    from_shapes: bool
    notes: tuple[str, ...]

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair once, in the columns ``area`` and ``neighbour``."""
        return self._own_graph().pairs

    @property
    def islands(self) -> list[Any]:
        """The areas that have no neighbour."""
        graph = self._own_graph()
        return graph.labels[graph.is_island].tolist()

    def _own_graph(self) -> "Graph":
        codes, labels = pd.factorize(self.names.iloc[:, 0])
        return Graph(pd.Index(labels.tolist()), _adjacency(codes[self.links], len(labels)), ())

    def __repr__(self) -> str:
        graph = self._own_graph()
        by = f", named by '{self.names.columns[0]}'" if self.from_shapes else ""
        return "\n".join([f"Neighbours{by}", *_shape_notes(graph), *self.notes])


@dataclass(frozen=True, eq=False)
class Graph:
    """Neighbours among a table's areas.

    ``adjacency`` is symmetric, of 0 and 1, in the order of ``labels``. ``notes`` are sentences
    for the reader of the results.
    """

    labels: pd.Index
    adjacency: sparse.csr_array
    notes: tuple[str, ...]

    @property
    def is_island(self) -> Mask:
        return np.diff(self.adjacency.indptr) == 0

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair once, by label: the form in which `AreaTable.neighbours` keeps a graph."""
        first, second = sparse.triu(self.adjacency, format="csr").nonzero()
        return pd.DataFrame({"area": self.labels[first], "neighbour": self.labels[second]})


def neighbours(source: Any, *, on: str | Sequence[str] | None = None) -> Neighbours:
    """Read which areas are neighbours, for the terms ``bym2`` and ``sar``.

    A model's ``neighbours=`` takes the result, or any ``source`` itself. Areas are matched to the
    model's by label, never by position. A pair that is stated from one side only counts for both,
    and an area is never its own neighbour; the fit's notes name what was mended.

    Parameters
    ----------
    source
        Polygons (a GeoDataFrame, GeoJSON, a shapefile or a GeoPackage), which are neighbours if
        they share a point. A table with two columns of areas, or a square matrix with labels, in
        memory or in a file that `read_table` reads. A mapping from each area to a list. A libpysal
        graph. A ``.gal``, ``.gwt`` or INLA ``.graph`` file, or the US Census Bureau's county
        adjacency file.
    on
        For polygons, the property that holds the areas' labels; by default a model takes the one
        that fits its areas best. For a table with more than two columns, a list of the two to use.
        For a place of several columns, as in ``bym2(state:district)``, a list of the properties,
        or of the first place's columns and then the second's. Mappings and pairs use tuples.

    Returns
    -------
    Neighbours
        Printing it counts the areas and pairs. ``pairs`` is a table that you can edit and pass on,
        for example to join an island to the mainland, and ``islands`` lists the areas with no
        neighbour.

    Examples
    --------
    >>> found = sae.neighbours({"Kent": ["Surrey"], "Surrey": ["Kent"], "Wight": []})
    >>> found.pairs
       area neighbour
    0  Kent    Surrey
    >>> found.islands
    ['Wight']
    """
    if isinstance(source, Neighbours):
        if on is None:
            return source
        raise InputError("These neighbours are read already. Give on= with their source.")
    if isinstance(source, str | os.PathLike):
        source = _opened(Path(source).expanduser())
    if _is_polygons(source):
        return _from_polygons(source, on)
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


def _from_polygons(source: Any, on: str | Sequence[str] | None) -> Neighbours:
    outlines = read_outlines(source)
    names = outlines.properties
    if on is not None:
        for name in (columns := domain_columns(on, "on")):
            require_property(names, name)
        names = names[columns] if len(columns) == 1 else joined(names[columns]).to_frame()
    if names.columns.empty:
        raise InputError("The shapes have no properties, so nothing says which area each one is.")
    variety = names.dropna(axis=1, how="all").astype(str).nunique()
    names = names[variety.sort_values(ascending=False, kind="stable").index]
    return Neighbours(names, touching_pairs(outlines.shapes), True, True, ())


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
    return Neighbours(pd.DataFrame({"area": labels}), pairs, links.complete, False, tuple(notes))


def _plain(label: Any) -> Any:
    """One blank cell turns a column's 7 into 7.0, and R writes the code 100000 as 1e+05."""
    if isinstance(label, str) and _WITH_EXPONENT.fullmatch(label):
        return f"{float(label):.0f}"
    return plain(label)


def graph_of(source: Any, labels: pd.Index) -> Graph:
    """The graph among the distinct areas ``labels``, from anything that `neighbours` takes."""
    found = neighbours(source)
    notes = list(found.notes)
    if found.from_shapes:
        if labels.nlevels > 1:
            found = replace(found, names=with_joined_property(found.names, labels))
        on, position = match_property(found.names, labels, None)
        notes.append(f"Neighbours are the areas whose shapes share a point, matched by '{on}'.")
    else:
        on, position = "area", find_labels(found.names["area"], labels)
    names, labels = found.names[on], flat_labels(labels)
    _refuse_two_spellings(names, position, labels)
    shape_count = np.bincount(position[position >= 0], minlength=len(labels))
    if found.from_shapes and (shape_count > 1).any():
        notes.append(f"Several shapes count as one area in {listing(labels[shape_count > 1], 5)}.")
    _check_unnamed(labels, shape_count == 0, names[position < 0], found.complete)
    ends = position[found.links]
    graph = Graph(labels, _adjacency(ends, len(labels)), ())
    if not graph.adjacency.nnz:
        raise InputError(
            f"No two of the {len(labels):,} areas are neighbours. If their shapes do not quite "
            "touch, give a table of pairs."
        )
    if graph.is_island.mean() > _SUSPICIOUS_SHARE_OF_ISLANDS:
        warn(
            f"{graph.is_island.sum():,} of the {len(labels):,} areas have no neighbour: "
            f"{listing(labels[graph.is_island], 5)}. Check that the neighbours are for these "
            "areas, and that their shapes leave no gaps.",
            depth=2,
        )
    crossing = (ends >= 0).sum(axis=1) == 1
    if crossing.any():
        outside = names.iloc[found.links[crossing][ends[crossing] < 0]].astype(str).unique()
        notes.append(
            f"Neighbours that are not in the table are left out, {len(outside):,} in all: "
            f"{listing(outside, 5)}."
        )
    return Graph(labels, graph.adjacency, (*_shape_notes(graph), *notes))


def _refuse_two_spellings(names: pd.Series, position: IntArray, labels: pd.Index) -> None:
    """'01' beside '1' may be two areas, whereas 'kent' beside 'Kent' is one."""
    spellings = pd.DataFrame({"name": names.astype(str), "area": position})[position >= 0]
    spellings = spellings.drop_duplicates()
    for area, twins in spellings[spellings.duplicated("area", keep=False)].groupby("area"):
        if label_key(labels[area]).isdigit():
            raise InputError(
                f"The neighbours have {listing(twins['name'])}, and each could be the area "
                f"'{labels[area]}'. Spell each area one way."
            )


def _check_unnamed(labels: pd.Index, unnamed: Mask, unused: pd.Series, complete: bool) -> None:
    """An area that a table of pairs lacks is an island, unless the labels seem not to match."""
    if not unnamed.any():
        return
    alike = {_letters(name): name for name in unused.dropna()}
    respelled = [
        f"'{label}' (nearest: '{alike[_letters(label)]}')"
        for label in labels[unnamed]
        if _letters(label) in alike
    ]
    if respelled:
        raise InputError(
            f"Areas not found among the neighbours: {', '.join(respelled[:8])}. Spell each area "
            "one way."
        )
    if complete or (unnamed.mean() > 0.5 and len(unused)):
        others = f" They have others, such as {listing(unused.dropna(), 3)}." if len(unused) else ""
        raise InputError(
            f"{unnamed.sum():,} of the {len(labels):,} areas are not found among the neighbours: "
            f"{listing(labels[unnamed])}.{others} Use the same codes in both. To treat an area as "
            "an island, give a table of pairs that lacks it, such as sae.neighbours(...).pairs."
        )


def _letters(label: object) -> str:
    """A label without accents and punctuation. Codes such as 1.11 and 11.1 keep theirs."""
    text = unicodedata.normalize("NFKD", label_key(label))
    return "".join(filter(str.isalnum, text)) if any(map(str.isalpha, text)) else text


def _adjacency(ends: IntArray, size: int) -> sparse.csr_array:
    """The symmetric matrix of the pairs that join two different areas. -1 is no area."""
    first, second = ends[(ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1])].T
    stated = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return sparse.csr_array((stated + stated.T) > 0, dtype=float)


def _shape_notes(graph: Graph) -> list[str]:
    component = connected_components(graph.adjacency, directed=False)[1]
    sizes = np.sort(np.bincount(component))[::-1]
    sizes = sizes[sizes > 1]
    text = f"The {len(graph.labels):,} areas have {graph.adjacency.nnz // 2:,} pairs of neighbours"
    if len(sizes) > 1:
        counts = listing([f"{size:,}" for size in sizes]).replace("'", "")
        text += f", in {len(sizes):,} separate components (of {counts} areas)"
    elif len(sizes) == 1:
        text += ", in one connected component"
    islands = graph.labels[graph.is_island]
    if not len(islands):
        return [f"{text}."]
    return [f"{text}.", f"Islands, with no neighbour: {listing(islands, 12)}."]
