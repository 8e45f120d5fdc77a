"""When two labels are the same thing, spelled in two ways."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

import pandas as pd

_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0*)?")
_SERIES = 3
_TYPOGRAPHY = str.maketrans("‘’“”‐–—", "''\"\"---", "\u00ad\u200b\u200e\u200f\u2060\ufeff")
_STROKES = str.maketrans("łøıđðħ", "loiddh", "ʻʼ*†")


def label_key(label: object) -> str:
    """A label without its case, spacing, Unicode form, leading zeros and trailing ".0".

    Curly quotes and dashes, as word processors put them in, are plain ones. Invisible marks go.
    """
    text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def letters(label: object) -> str:
    """The same, without accents and punctuation. Codes such as 1.11 and 11.1 keep theirs."""
    text = label_key(label).replace("&", "and").replace("saint", "st")
    if text.isascii() and text.isalnum():
        return text
    if not any(map(str.isalpha, text)):
        return text
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).translate(_STROKES)
    return re.sub(r"(?<!\d)[_.,;:'`\"()/-]+|[_.,;:'`\"()/-]+(?!\d)", "", plain)


def respellings(labels: Iterable[object], others: Iterable[object]) -> dict[object, object]:
    """For each of the ``labels`` that has one, the other that has the same `letters`."""
    known = {letters(other): other for other in others if not pd.isna(other)}
    return {label: known[key] for label in labels if (key := letters(label)) in known}


def typing_errors(
    labels: Iterable[object], others: Iterable[object], likeness: float = 0.85
) -> dict[object, object]:
    """The same for names that differ by a letter or so.

    Codes that differ are other codes, and so are the names of a series: "Zone A", "Zone B".
    """
    known: dict[tuple[str, ...], dict[str, object]] = {}
    for other in others:
        known.setdefault(_digits(key := letters(other)), {})[key] = other
    found = {}
    for label in labels:
        alike = known.get(_digits(key := letters(label)), {})
        swapped = (key[:at] + key[at + 1] + key[at] + key[at + 2 :] for at in range(len(key) - 1))
        close = get_close_matches(key, alike, _SERIES, likeness) or [*filter(alike.get, swapped)]
        if 0 < len(close) < _SERIES and sum(map(str.isalpha, key)) > 3:
            found[label] = alike[close[0]]
    return found


def similar_names(name: str, others: Iterable[str]) -> list[str]:
    """The columns whose names are nearly ``name``, as "educ" and "edu_group" are "edu"."""

    def is_similar(first: str, second: str) -> bool:
        short, long = sorted((first, second), key=len)
        return (len(short) > 2 and short in long) or bool(get_close_matches(short, [long], 1, 0.75))

    return [other for other in others if is_similar(letters(name), letters(other))]


def _digits(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", text))


def with_nearest(alike: dict[object, object]) -> str:
    """The result of `respellings` or `typing_errors`, for a message."""
    return ", ".join([f"'{label}' (nearest: '{other}')" for label, other in alike.items()][:8])
