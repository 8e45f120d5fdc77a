"""Finding the areas of a table among shapes, or among the areas of a list of neighbours."""

import re

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray
from sae_pymc.errors import InputError, listing, suggestion
from sae_pymc.files.codes import plain
from sae_pymc.inputs.domains import flat_labels
from sae_pymc.inputs.labels import label_key


def find_labels(values: pd.Series, labels: pd.Index) -> IntArray:
    """Each value's position among the labels, or -1. It may differ as `label_key` allows.

    Labels of several columns are found as text, with "," or ":" between the parts.
    """
    key, labels = label_key if labels.nlevels == 1 else _key_of_parts, flat_labels(labels)
    exact = {str(label): position for position, label in enumerate(labels)}
    keys = pd.Series(range(len(labels)), [key(label) for label in labels])
    loose = keys[~keys.index.duplicated(keep=False)].to_dict()
    found = [exact.get(str(value), loose.get(key(value), -1)) for value in values]
    return np.where(values.isna(), -1, found)


def _key_of_parts(label: object) -> str:
    return ",".join(map(label_key, re.split("[,:]", str(label))))


def joined(parts: pd.DataFrame) -> pd.Series:
    """Several columns as one of text, as `find_labels` reads it. A blank part leaves it blank."""
    texts = [", ".join(str(plain(part)) for part in row) for row in parts.itertuples(index=False)]
    name = ", ".join(map(str, parts.columns))
    return pd.Series(texts, parts.index, object, name).where(parts.notna().all(axis=1))


def with_joined_property(properties: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """For labels of several columns: one property for each, joined, unless one holds them all."""
    if any((find_labels(properties[name], labels) >= 0).any() for name in properties):
        return properties
    columns = [match_property(properties, labels.unique(name), None)[0] for name in labels.names]
    return joined(properties[columns]).to_frame()


def require_property(properties: pd.DataFrame, on: str) -> None:
    if on not in properties:
        raise InputError(f"The shapes have no property '{on}'. {suggestion(on, properties)}")


def match_property(
    properties: pd.DataFrame, labels: pd.Index, on: str | None
) -> tuple[str, IntArray]:
    """The property ``on`` or else the one that fits best, and each shape's area by it, or -1."""
    if on is not None:
        require_property(properties, on)
    matches = {name: find_labels(properties[name], labels) for name in ([on] if on else properties)}
    counts = {name: len(np.unique(found[found >= 0])) for name, found in matches.items()}
    if not any(counts.values()):
        samples = "; ".join(f"{name}: {properties[name].iloc[0]!r:.30}" for name in [*matches][:8])
        raise InputError(
            f"No shape matches an area. The areas are {listing(labels, 3)}, and the first shape "
            f"has {samples or 'no properties'}. Use the same codes in both, and name the property "
            "with on=."
        )
    best = [name for name, count in counts.items() if count == max(counts.values())]
    on = labels.name if labels.name in best else best[0]
    if on != labels.name and any(not np.array_equal(matches[on], matches[n]) for n in best):
        raise InputError(
            f"The properties {listing(best)} match the areas equally well, but with different "
            "shapes. Name one with on=."
        )
    return on, matches[on]
