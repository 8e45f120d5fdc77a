"""Where the table lies in a grid: below titles and its header, above footnotes."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from statistics import median_low

from sae_pymc.files.cells import EXACT, FORMULA_START, is_number, is_word
from sae_pymc.files.grid import Rows
from sae_pymc.files.request import Request, quoted
from sae_pymc.files.totals import is_total_name

SAMPLE_ROWS = 200

_YEAR = re.compile(r"(19|20)[0-9]{2}")
_PLAIN_NOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|notas?|fuentes?|fonte|quellen?|bron|anmerkung(en)?)"
    r"\s*(:|$)|[©¹²³]|[*†‡#]+ |```|\(?([0-9]|[a-z])\)\s|[0-9]/\s|[_=-]{5,}$"
)
_NOTE = re.compile(rf"{_PLAIN_NOTE.pattern}|[*†‡]|[^:]{{1,40}}:\s")
_TOTAL = re.compile(r"(?i)((grand |sub)?total(s|e)?|totaal|sum(me)?|(ins)?gesamt|razem|итого):?")
_BRACKETED_MARKER = re.compile(r"\[\w{1,3}\]")
_KINDS_OF_AREA = (
    "areas?|districts?|count(?:y|ies)|countr(?:y|ies)|r[eé]gi[oó]n(?:s|e|es|en)?|states?|zon[ae]s?"
    "|provin(?:ces?|cias?|cie|z)|municipalit(?:y|ies|é)|munic[ií]pios?|geography|géographie|wards?"
    "|local authority|(?:census )?tracts?|communes?|comun[ae]s?|d[eé]part[ae]mento?s?|distritos?"
    "|territo(?:ry|ire|rio)|canton|kanton|(?:land)?kreise?|gemeinden?|bezirke?|bundesland|gebiet"
    "|gemeente|regio(?:'s)?|região|kommune?|fylke|län|kunta|alue|powiat|gmina|województwo|okres"
    "|kraj|obec|megye|județ|ilçe|район|регион|область|地域|地区|都道府県|市区町村|지역|name|code"
)
_KIND_OF_AREA = re.compile(rf"(?i)(?:{_KINDS_OF_AREA})(?: (?:name|code))?")


@dataclass(frozen=True)
class Layout:
    """The shape of a table. Rows are counted from 1.

    Attributes
    ----------
    names
        A distinct name for each column.
    unnamed
        The positions whose header cell is empty.
    width
        The number of cells in a row of data.
    number_columns
        The positions that mostly hold numbers in the first rows.
    """

    names: list[str]
    unnamed: frozenset[int]
    header_row: int
    first_row: int
    width: int
    number_columns: frozenset[int]


def find_layout(top: Rows, request: Request) -> Layout:
    if not any(map(any, top)):
        raise request.error("the file is empty.")
    header = request.header_row or _find_header(_marked(top[:SAMPLE_ROWS], request), request)
    if header > len(top) or not any(top[header - 1]):
        raise request.error(f"row {header} is empty, so it cannot hold the column names.")
    names, first = list(top[header - 1]), header + 1
    below = top[header] if header < len(top) else []
    no_units = set(below) == {"", "-"} and not below[0]
    if no_units or _is_census_labels(names, below):
        first += 1
    elif below and below[0].startswith("GEO ("):  # Eurostat's workbooks split their header
        names = [lower or upper for upper, lower in zip(names, below, strict=False)]
        first += 1
    elif request.first_row is None and _names_the_first_column(top, header, request):
        names[0] = below[0]
        first += 1
    elif header > 1 and len(above := top[header - 2]) == len(names) and _filled(above) > 1:
        # A cell merged over two header rows keeps its text in the upper one.
        names = [lower or upper for upper, lower in zip(above, names, strict=True)]
    first = request.first_row or first
    if first <= header:
        raise request.error(f"the data cannot start in row {first}: the header is row {header}.")
    if skipped := sum(map(any, top[: header - 1])):
        request.remark(f"the column names are in row {header}; left out {skipped} row(s) above.")
    body = [row for row in _marked(top[first - 1 : first + SAMPLE_ROWS], request) if any(row)]
    lengths = Counter(len(row) for row in body if any(map(is_number, row[1:])))
    named = max(position for position, name in enumerate(names) if name) + 1
    width = max(named, lengths.most_common(1)[0][0] if lengths else len(names))
    unnamed = frozenset(position for position, name in enumerate(names) if not name)
    return Layout(_distinct(names), unnamed, header, first, width, _number_columns(body))


def _marked(rows: Rows, request: Request) -> Rows:
    """The rows with the user's own words for a missing value replaced by a usual marker."""
    given = [*request.missing, *(cell for own in request.missing_in.values() for cell in own)]
    words = set(filter(is_word, given))
    return [["NA" if cell in words else cell for cell in row] for row in rows] if words else rows


def _names_the_first_column(top: Rows, header: int, request: Request) -> bool:
    """Whether the row below the header is a heading such as ``District,,,`` of a cross-table.

    It could also be a first area without values, and stays one unless its text says otherwise.
    """
    below, *rest = [row for row in top[header : header + SAMPLE_ROWS] if any(row)] or [[]]
    if not rest or below != top[header] or len(below) < 2 or any(below[1:]):
        return False
    if not is_word(below[0]) or not all(any(row[1:]) for row in rest[:2]):
        return False
    spell, label = request.spell, quoted(below[0])
    taken = f"took {label} in row {header + 1} for the name of the first column."
    if _KIND_OF_AREA.fullmatch(below[0]):
        request.remark(f"{taken} If that row is data, give {spell('first_row', header + 1)}.")
        return True
    corner = top[header - 1][0]
    is_only_one = all(any(row[1:]) for row in rest if len(row) == len(below))
    if len(below) > 3 and is_only_one and corner and not re.search(_KIND_OF_AREA, corner):
        request.warn(
            f"row {header + 1}, {label}, has no values. If it belongs to the header, give "
            f"{spell('first_row', header + 2)}."
        )
    return False


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _number_columns(rows: Rows) -> frozenset[int]:
    numbers, words = Counter[int](), Counter[int]()
    for row in rows:
        numbers.update(position for position, cell in enumerate(row) if is_number(cell))
        words.update(position for position, cell in enumerate(row) if is_word(cell))
    # One word is allowed for, since the rows may include the header.
    return frozenset(position for position in numbers if numbers[position] >= words[position] - 1)


def _find_header(rows: Rows, request: Request) -> int:
    """The fullest row of words above the first full row of data."""
    if not any(map(any, rows)):
        raise request.error(
            f"the first {len(rows)} rows are empty. Say which row has the column names, as in "
            f"{request.spell('header_row', len(rows) + 1)}."
        )
    several = [row for row in rows if _filled(row) > 1] or [row for row in rows if any(row)]
    numeric = _number_columns(several)
    with_numbers = [row for row in several if any(map(is_number, row))] or several
    full = median_low(map(_filled, with_numbers))
    used = {position for row in with_numbers for position, cell in enumerate(row) if cell}

    def count(row: list[str]) -> tuple[int, int]:
        cells = [cell for position, cell in enumerate(row) if position in numeric]
        values = sum(is_number(cell) and not _YEAR.fullmatch(cell) for cell in cells)
        return sum(map(is_word, cells)), values

    def cover(index: int) -> int:
        return sum(bool(cell) for position, cell in enumerate(rows[index]) if position in used)

    candidates: list[int] = []
    for index, row in enumerate(rows):
        words, values = count(row)
        if any(row) and (words > values or not values):
            candidates.append(index)
        elif _filled(row) >= full:
            break
    best = max(map(cover, candidates), default=0)
    if 2 * best <= min(full, len(used)) and index not in candidates:
        if _counts_upward(rows[index]) and is_word(rows[index][0]):
            return index + 1
        if index and _heads_all_but_labels(rows[index - 1], used):
            return index
        if best < 2:
            raise request.error(
                f"no row of column names was found above the numbers in row {index + 1}. Add one, "
                f"or say where it is, as in {request.spell('header_row', max(index, 1))}."
            )
    chosen, *later = [index for index in candidates if cover(index) == best]
    for index in later:
        words, values = count(rows[index])
        if values or not words or any(count(row)[1] for row in rows[chosen:index]):
            break
        if any(map(_BRACKETED_MARKER.fullmatch, rows[index])):  # data, all of it suppressed
            break
        # A title that commas cut into cells, or a row of group names, yields to the row below.
        upper, lower = rows[chosen], rows[index]
        apart = not any(rows[index - 1]) and words > 1
        if apart or len(upper) != len(lower) or len(set(upper)) < len(set(lower)) == len(lower):
            chosen = index
    return chosen + 1


def _heads_all_but_labels(row: list[str], used: set[int]) -> bool:
    """Whether a row has a word above every column but the first, as cross-tables have."""
    headed = {position for position, cell in enumerate(row) if is_word(cell)}
    return bool(headed) and headed == used - {0}


def _counts_upward(row: list[str]) -> bool:
    """Whether a row numbers the columns, as in ``area, 1, 2, 3``."""
    numbers = [cell for cell in row if is_number(cell)]
    runs = ([str(start + step) for step in range(len(numbers))] for start in (0, 1))
    return len(numbers) > 1 and numbers in runs


def _is_census_labels(names: list[str], below: list[str]) -> bool:
    """Whether ``below`` is the row of descriptions in an export from data.census.gov."""
    described = {"id", "Id", "Geography", "Geographic Area Name"}
    return not any(map(is_number, below)) and (
        any("!!" in cell for cell in below)
        or any(
            name in ("GEO_ID", "GEO.id", "NAME") and cell in described
            for name, cell in zip(names, below, strict=False)
        )
    )


def _distinct(header: list[str]) -> list[str]:
    names = [
        " ".join(unicodedata.normalize("NFC", name.removeprefix(EXACT)).split())
        or f"column {position + 1}"
        for position, name in enumerate(header)
    ]
    return numbered_copies([re.sub(f"^'(?={FORMULA_START})", "", name) for name in names])


def numbered_copies(names: list[str]) -> list[str]:
    """Every copy of a repeated name is numbered, so that none is taken by chance."""
    names, copies, taken = list(names), Counter(names), set(names)
    for position, name in enumerate(names):
        if copies[name] > 1:
            copy = 1
            while f"{name} ({copy})" in taken:
                copy += 1
            names[position] = f"{name} ({copy})"
            taken.add(names[position])
    return names


def count_footnotes(rows: Rows, layout: Layout) -> int:
    """How many of the table's last rows are notes or blank.

    A last area with a name and no values looks much like a note, so a row goes only if its
    wording, its length or a gap above it says so.
    """
    start = len(rows)
    while start and not _holds_data(rows[start - 1], layout):
        start -= 1
    if len(layout.names) == 1 or not start:
        return 0
    gaps_are_usual = not all(map(any, rows[max(0, start - SAMPLE_ROWS) : start]))
    for index in range(start, len(rows)):
        row = rows[index]
        if not any(row):
            continue
        text = next(cell for cell in row if cell)
        words = len(text.split())
        apart = not any(rows[index - 1])
        if (
            _NOTE.match(text)
            or words > 6
            or (words > 1 and (len(row) < layout.width or 0 in layout.number_columns))
            or (apart and not gaps_are_usual and (words > 1 or len(row) < layout.width))
            or (apart and words > 3)
        ):
            return len(rows) - index
    return 0


def may_be_an_area(above: list[str], note: list[str], layout: Layout) -> bool:
    """Whether the first footnote could also be a last area that has no values."""
    text = next(cell for cell in note if cell)
    return any(above) and len(note) == layout.width and not _PLAIN_NOTE.match(text)


def _holds_data(row: list[str], layout: Layout) -> bool:
    cells = [cell for cell in row if cell]
    if not cells:
        return False
    valued = [row[position] for position in layout.number_columns if position < len(row)]
    values = [cell for cell in valued if cell and not is_word(cell)]
    if len(row) != layout.width:
        # Commas cut "Source: survey, 2018" into cells; a row that is cut short must not pass.
        prose = _NOTE.match(cells[0]) or len(cells[0].split()) > 3
        return not prose and any(is_number(cell) and not _YEAR.fullmatch(cell) for cell in values)
    if _NOTE.match(cells[0]) and all(map(_YEAR.fullmatch, values)) and len(cells) < len(row):
        return False
    if cells[0] == ":" or (len(cells) == 2 < layout.width and len(cells[0]) == 1 and not values):
        return False  # a legend, such as "p | provisional"
    return bool(values) or len(cells) > max(1, layout.width // 2)


def check_end_row(rows: Rows, numbers: list[int], end: str, request: Request) -> None:
    """Refuse a first or last row that is no data, and that a model would take for an area."""
    if len(rows) < 3 or getattr(request, end) is not None:
        return
    index, step = (0, 1) if end == "first_row" else (-1, -1)
    row, number = rows[index], numbers[index]
    position, label = next((position, cell) for position, cell in enumerate(row) if cell)

    def is_unique(position: int) -> bool:
        return sum(other[position : position + 1] == [row[position]] for other in rows) == 1

    says_total = [place for place, cell in enumerate(row) if request.strict and is_total_name(cell)]
    if (_TOTAL.fullmatch(label) and is_unique(position)) or any(map(is_unique, says_total)):
        looks = "a total of the other rows"
    elif index == 0 and len(row) > 4 and all(map(is_number, row[1:])) and _counts_upward(row):
        looks = "the numbers of the columns"
    else:
        return
    raise request.error(
        f"row {number}, which starts with {quoted(label)}, looks like {looks}. Leave it out with "
        f"{request.spell(end, number + step)}, or keep it with {request.spell(end, number)}."
    )
