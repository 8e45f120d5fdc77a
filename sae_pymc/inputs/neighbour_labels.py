"""Signs that a source of neighbours and a table do not name their areas alike.

``names`` are the source's, and ``position`` is that of each among the table's ``labels``, or -1.
"""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.graphs import adjacency_of
from sae_pymc.inputs.shapes import refuse_shifted
from sae_pymc.inputs.spellings import label_key, respellings, typing_errors, with_nearest

# With more names left over than this, the table is a part of the map and they are the rest.
_MOST_TYPING_ERRORS = 5


def check_labels(names: pd.Series, position: IntArray, labels: pd.Index, complete: bool) -> None:
    """An area that a table of pairs lacks is an island, unless the labels seem not to match."""
    _refuse_two_spellings(names, position, labels)
    refuse_shifted(names, position, labels, "neighbours")
    unused = names[position < 0].dropna()
    unnamed = np.bincount(position[position >= 0], minlength=len(labels)) == 0
    if alike := respellings(labels[unnamed], unused):
        raise InputError(
            f"Areas not found among the neighbours: {with_nearest(alike)}. Spell each area one way."
        )
    if unnamed.any() and (complete or (unnamed.mean() > 0.5 and len(unused))):
        others = f" They have others, such as {listing(unused, 3)}." if len(unused) else ""
        raise InputError(
            f"{unnamed.sum():,} of the {len(labels):,} areas are not found among the neighbours: "
            f"{listing(labels[unnamed])}.{others} Use the same codes in both. To treat an area as "
            "an island, give a table of pairs that lacks it, such as sae.neighbours(...).pairs."
        )


def typo_warnings(
    names: pd.Series, position: IntArray, labels: pd.Index, links: IntArray
) -> list[str]:
    """Names in a list of pairs that are left out, though they nearly are an area's."""
    unused = position < 0
    alike = respellings(names[unused], labels)
    if unused.sum() <= _MOST_TYPING_ERRORS:
        is_rare = np.bincount(links.ravel(), minlength=len(names)) == 1
        lacking = labels.delete(position[~unused])
        alike |= typing_errors(names[unused & is_rare], labels)
        alike |= typing_errors(names[unused], lacking)
    if not alike:
        return []
    return [
        f"The neighbours name areas that the table lacks, whose pairs are left out: "
        f"{with_nearest(alike)}. If those are the same areas, spell each one way."
    ]


def namesake_warnings(position: IntArray, labels: pd.Index, links: IntArray) -> list[str]:
    """Areas whose shapes lie in two places, each among other areas. An island is no such place."""
    ends = position[links]
    is_inner = (ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0)
    part = connected_components(adjacency_of(links[is_inner], len(position)), directed=False)[1]
    bordering = np.unique(links[~is_inner])
    bordering = bordering[position[bordering] >= 0]
    places = pd.Series(part[bordering]).groupby(position[bordering]).nunique()
    apart = labels[places.index[places > 1]]
    are_regions = 2 * len(np.unique(ends[is_inner])) > len(labels)  # which are made of many shapes
    if are_regions or not len(apart):
        return []
    return [
        f"Shapes that lie apart count as one area in {listing(apart, 5)}, and so join their "
        "neighbours. If they only share a name, use codes, or keep just the shapes of your areas."
    ]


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
