"""Finding the areas of a table among shapes, or among the areas of a list of neighbours."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, listing, suggestion
from sae_pymc.files.codes import plain
from sae_pymc.inputs.domains import flat_labels
from sae_pymc.inputs.shape_properties import counts_rows, is_measurement, is_row_number
from sae_pymc.inputs.spellings import label_key

ON_OF_NEIGHBOURS = "sae.neighbours(shapes, on=...)"
_LONGEST_FIELD_NAME = 10  # in a shapefile


def find_labels(values: pd.Series, labels: pd.Index) -> IntArray:
    """Each value's position among the labels, or -1. It may differ as `label_key` allows.

    A space may be "_", as in formats that cannot hold one. Labels of several columns are found as
    text, with "," or ":" between the parts.
    """
    key, labels = _key if labels.nlevels == 1 else _key_of_parts, flat_labels(labels)
    exact = {str(label): position for position, label in enumerate(labels)}
    keys = pd.Series(range(len(labels)), [key(label) for label in labels])
    loose = keys[~keys.index.duplicated(keep=False)].to_dict()
    found = [exact.get(str(value), loose.get(key(value), -1)) for value in values]
    return np.where(values.isna(), -1, found)


def _key(label: object) -> str:
    return label_key(re.sub(r"(?<!\d)_|_(?!\d)", " ", str(label)))


def _key_of_parts(label: object) -> str:
    return ",".join(map(_key, re.split("[,:]", str(label))))


def refuse_shifted(names: pd.Series, position: IntArray, labels: pd.Index, source: str) -> None:
    """Refuse areas that one side numbers from 0 and the other from 1."""
    unused = {label_key(name) for name in names[position < 0].dropna()}
    if len(unused) != 1 or len(np.unique(position[position >= 0])) == len(labels):
        return
    ours, theirs = ({label_key(x) for x in each} for each in (labels, names.dropna()))
    if not all(key.isdecimal() for key in ours | theirs):
        return
    for lower, step in ((theirs, 1), (ours, -1)):
        if "0" in lower - (ours & theirs) and {str(int(key) + step) for key in theirs} <= ours:
            lacking = [label for label in labels if label_key(label) not in theirs]
            raise InputError(
                f"The {source} number their areas from {int(step < 0)} and the table from "
                f"{int(step > 0)}, so each area would get another's, and some are not found "
                f"among the {source}: {listing(lacking)}. If both have the same order, "
                f"{'subtract 1 from' if step > 0 else 'add 1 to'} the table's numbers."
            )


def joined(parts: pd.DataFrame) -> pd.Series:
    """Several columns as one of text, as `find_labels` reads it. A blank part leaves it blank."""
    texts = [", ".join(str(plain(part)) for part in row) for row in parts.itertuples(index=False)]
    name = ", ".join(map(str, parts.columns))
    return pd.Series(texts, parts.index, object, name).where(parts.notna().all(axis=1))


def with_joined_property(properties: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """For labels of several columns: one property for each, joined, unless one holds them all."""
    if any((find_labels(properties[name], labels) >= 0).any() for name in properties):
        return properties
    columns = [
        match_property(properties, labels.unique(name), None, ON_OF_NEIGHBOURS)[0]
        for name in labels.names
    ]
    return joined(properties[columns]).to_frame()


def require_property(properties: pd.DataFrame, on: str) -> None:
    if on not in properties:
        raise InputError(f"The shapes have no property '{on}'. {suggestion(on, properties)}")


def match_property(
    properties: pd.DataFrame,
    labels: pd.Index,
    on: str | None,
    option: str = "on=",
    notes: Sequence[str] = (),
) -> tuple[str, IntArray, list[str]]:
    """The property ``on`` or else the one that fits best, each shape's area or -1, and warnings.

    Messages name the user's ``option`` for it. ``notes`` on the shapes may explain a failure.
    """
    if on is not None:
        require_property(properties, on)
    matches = {name: find_labels(properties[name], labels) for name in ([on] if on else properties)}
    if not any(map(_areas_found, matches.values())):
        samples = "; ".join(f"{name}: {properties[name].iloc[0]!r:.30}" for name in [*matches][:8])
        raise InputError(
            f"No shape matches an area. The areas are {listing(labels, 3)}, and the first shape "
            f"has {samples or 'no properties'}. Use the same codes in both, and name the property "
            f"with {' '.join([f'{option}.', *notes])}"
        )
    chosen, doubts = on or _best_property(properties, labels, matches, option), []
    refuse_shifted(properties[chosen], matches[chosen], labels, "shapes")
    if not on and is_row_number(properties[chosen]) and not _is_named_like(chosen, labels):
        doubts.append(
            f"The areas match no property of the shapes but '{chosen}', which is a row number. "
            "Unless the table was numbered by it, each area has another's shape. If it was, name "
            f"it with {option}."
        )
    return chosen, matches[chosen], doubts


def _areas_found(match: IntArray) -> int:
    return len(np.unique(match[match >= 0]))


def _is_named_like(name: object, labels: pd.Index) -> bool:
    own = label_key(labels.name)
    return label_key(name) in (own, own[:_LONGEST_FIELD_NAME])


def _best_property(
    properties: pd.DataFrame, labels: pd.Index, matches: dict[str, IntArray], option: str
) -> str:
    """Row numbers match any numbered areas, so their count of matches proves nothing."""
    counts = {name: _areas_found(match) for name, match in matches.items()}
    most = max(counts.values())

    def is_plausible(name: str) -> bool:
        is_one_to_one = counts[name] >= 0.9 * np.sum(matches[name] >= 0)
        return counts[name] > (0.5 if is_one_to_one else 0.9) * most

    def disagree(first: str, second: str) -> bool:
        both = (matches[first] >= 0) & (matches[second] >= 0)
        return bool(np.sum(both & (matches[first] != matches[second])) > 0.1 * both.sum())

    codes = [
        name
        for name, values in properties.items()
        if is_plausible(name) and not is_row_number(values) and not is_measurement(values)
    ]
    own = [name for name in matches if _is_named_like(name, labels) and 2 * counts[name] > most]
    if own:  # it yields only to a corrected copy of itself
        copies = [name for name in codes if not disagree(name, own[0])]
        return max([*own, *copies], key=counts.__getitem__)
    candidates = codes or list(matches)
    best = max(candidates, key=counts.__getitem__)
    rivals = [
        name
        for name in candidates
        if (counts[name] == counts[best] and not np.array_equal(matches[name], matches[best]))
        or (name in codes and counts_rows(properties[best]) and disagree(name, best))
    ]
    if rivals:
        raise InputError(
            f"The properties {listing([best, *rivals])} match the areas about equally well, but "
            f"with different shapes. Name one with {option}."
        )
    return best
