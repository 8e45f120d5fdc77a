"""Text files that list neighbours: GAL, GWT, INLA's graphs and the US Census Bureau's counties."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sae_pymc.errors import InputError, listing
from sae_pymc.files.decoding import as_utf8
from sae_pymc.files.request import Request

Line = tuple[int, list[str]]
"""A line's number in the file, and its words."""

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CENSUS_FIRST_LINE = re.compile(r'"?[^\t]*\t"?\d{4,5}"?\t[^\t]*\t"?\d{4,5}"?\s*')


@dataclass(frozen=True)
class Links:
    """Neighbours as a source states them, before any is mended or matched.

    Attributes
    ----------
    pairs
        An area and one of its neighbours.
    areas
        The areas that have an entry of their own, which may be empty.
    complete
        Whether the source names every area that it knows, islands included.
    both_ways
        Whether each pair ought to be stated from both sides.
    """

    pairs: list[tuple[Any, Any]]
    areas: list[Any]
    complete: bool = True
    both_ways: bool = True
    notes: list[str] = field(default_factory=list)


WEIGHTS_IGNORED = "The neighbours' weights are not used: two areas are neighbours or are not."


def read_adjacency(path: Path) -> Links | None:
    """The links in a file of one of these formats, or None if it is of another."""
    reader = {".gal": _gal, ".gwt": _gwt, ".kwt": _gwt, ".graph": _inla, ".adj": _inla}.get(
        path.suffix.lower()
    )
    if reader is None and path.suffix.lower() not in {".txt", ".tsv", ".dat", ""}:
        return None
    request = Request(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror or error}.") from None
    # The Census Bureau's file is in Latin-1, but only its codes matter.
    lines = data.decode("latin-1").splitlines()
    if reader is None and not _is_census(lines):
        lines = as_utf8(data, request).decode().splitlines()
    if reader is None and _is_census(lines):
        return _census(lines, request)
    numbered = enumerate(as_utf8(data, request).decode().rstrip("\x1a").splitlines(), 1)
    words = [
        (number, [quoted or bare for quoted, bare in _WORD.findall(line)])
        for number, line in numbered
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not words:
        raise request.error("the file is empty.")
    if reader is None and len(words[0][1]) == 1 and words[0][1][0].isdecimal():
        reader = _inla
    return None if reader is None else reader(words, request)


def _count(word: str, number: int, what: str, request: Request) -> int:
    if not word.isdecimal():
        raise request.error(f"line {number} should give the number of {what}, but has '{word}'.")
    return int(word)


def _declared_areas(header: Line, request: Request) -> int:
    """The header is the number of areas alone, or "0 number layer variable"."""
    number, words = header
    return _count(words[0 if len(words) == 1 else 1], number, "areas", request)


def _gal(lines: list[Line], request: Request) -> Links:
    declared = _declared_areas(lines[0], request)
    entries = []
    rest = iter(lines[1:])
    for number, words in rest:
        if len(words) != 2:
            raise request.error(f"line {number} should be an area and its number of neighbours.")
        count = _count(words[1], number, "neighbours", request)
        adjacent = next(rest, (number, []))[1] if count else []
        if len(adjacent) != count:
            raise request.error(
                f"line {number} gives area '{words[0]}' {count} neighbours, but the next line "
                f"lists {len(adjacent)}."
            )
        entries.append((words[0], adjacent))
    return _from_entries(entries, declared, request)


def _inla(lines: list[Line], request: Request) -> Links:
    """The number of areas, then each area, its count and its neighbours. Line breaks are free."""
    words: Iterator[tuple[int, str]] = ((number, word) for number, line in lines for word in line)
    number, first = next(words)
    declared = _count(first, number, "areas", request)
    entries = []
    for number, area in words:
        count = _count(next(words, (number, ""))[1], number, "neighbours", request)
        adjacent = [word for _, (_, word) in zip(range(count), words, strict=False)]
        if len(adjacent) < count:
            raise request.error(f"the file ends within the neighbours of area '{area}'.")
        entries.append((area, adjacent))
    return _from_entries(entries, declared, request)


def _from_entries(entries: list[tuple[str, list[str]]], declared: int, request: Request) -> Links:
    areas = [area for area, _ in entries]
    known = set(areas)
    if len(known) != declared or len(areas) != declared:
        raise request.error(
            f"the first line announces {declared:,} areas, but {len(areas):,} entries follow, for "
            f"{len(known):,} areas. The file is cut short or damaged."
        )
    pairs = [(area, other) for area, adjacent in entries for other in adjacent]
    if unknown := list(dict.fromkeys(other for _, other in pairs if other not in known)):
        raise request.error(f"the neighbours {listing(unknown)} have no entry of their own.")
    return Links(pairs, areas)


def _gwt(lines: list[Line], request: Request) -> Links:
    """A header, then an area, a neighbour and a weight or distance on each line. 0 is no link."""
    has_header = len(lines[0][1]) != 3 or not _is_number(lines[0][1][2])
    rows = lines[1:] if has_header else lines
    for number, words in rows:
        if len(words) != 3 or not _is_number(words[2]):
            raise request.error(f"line {number} should be two areas and a number.")
    weights = [float(words[2].replace(",", ".")) for _, words in rows]
    pairs = [
        (words[0], words[1]) for (_, words), weight in zip(rows, weights, strict=True) if weight
    ]
    named = list(dict.fromkeys(area for _, words in rows for area in words[:2]))
    declared = _declared_areas(lines[0], request) if has_header else None
    if declared is not None and len(named) > declared:
        raise request.error(
            f"the first line announces {declared:,} areas, but {len(named):,} are named."
        )
    notes = [] if set(weights) <= {0, 1} else [WEIGHTS_IGNORED]
    return Links(pairs, named, complete=len(named) == declared, notes=notes)


def _is_number(word: str) -> bool:
    try:
        float(word.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_census(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip()), "")
    return "County GEOID|" in first or bool(_CENSUS_FIRST_LINE.fullmatch(first))


def _census(lines: list[str], request: Request) -> Links:
    """A county's name and code, then a neighbour's. In 2010 only its first line has the former."""
    pairs = []
    county = ""
    for number, line in enumerate(lines, 1):
        if not line.strip() or "County GEOID|" in line:
            continue
        cells = [cell.strip('" ') for cell in line.split("|" if "|" in line else "\t")]
        if len(cells) < 4 or not all(code.isdecimal() or not code for code in cells[1:4:2]):
            raise request.error(
                f"line {number} should be a county's name and code, then a neighbour's."
            )
        county = cells[1] or county
        pairs.append((county, cells[3] or county))
    # The format lists each county among its own neighbours.
    others = [(county, other) for county, other in pairs if county != other]
    return Links(others, list(dict.fromkeys(county for county, _ in pairs)))
