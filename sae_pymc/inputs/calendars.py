"""One label of time, such as "Q4 2019" or 202112, under each reading that it can have.

A reading gives a count of halves, quarters, months or weeks, a `Span` of months, or a date.
"""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

Readings: TypeAlias = dict[str, Any]

PER_YEAR = {"months": 12, "quarters": 4, "halves": 2}
# A year's first week holds 4 January. ISO weeks start on Monday, and those of the CDC on Sunday.
WEEK_STARTS = {"iso-weeks": 0, "epi-weeks": 6}
DATE_ORDERS = ("day-first", "month-first")
READINGS = ("years", *PER_YEAR, *WEEK_STARTS, *DATE_ORDERS)

# English, French, Spanish, Portuguese, Italian, German and Dutch. Three letters may stand for one.
_MONTHS = (
    "january janvier enero janeiro gennaio januari janner",
    "february fevrier febrero fevereiro febbraio februari",
    "march mars marzo marco maart mrz mrt",
    "april avril abril aprile",
    "may maio mayo maggio mei",
    "june juin junio junho giugno",
    "july juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro ottobre oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dicembre dezember",
)
_MARKS = {
    "months": "m|month",
    "quarters": "q|qtr|quarter|quartal|t|trim|trimestre|k|kv",
    "halves": "h|s|half|semester|semestre",
    "weeks": "w|wk|week|sem|semana|semaine",
    "iso-weeks": "kw|iso ?w(?:eek)?",
    "epi-weeks": "ew|se|sunw|(?:epi|mmwr)[ -]?(?:w|wk|week)?",
}
_YEAR = r"(?:18|19|20|21)\d\d"
_GAP, _TO = r"[ ,./_:-]*", r" ?(?:-|/|_|to) ?"
_FISCAL = r"(?:s?fy|ay|sy|cy|yr|fiscal(?: year)?) ?'?"
_CLOCK = r"(?:[ t:]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(z|utc|[+-]\d\d(?::?\d\d)?)?)?"


class Span(NamedTuple):
    """From the start of one month to that of another, each counted from the year 0."""

    start: int
    end: int


def readings_of(label: str) -> Readings:
    """Empty if the label is no time. A plain year has none, since it is a number as any other."""
    text = unicodedata.normalize("NFKD", label.casefold()).replace("–", "-").replace("—", "-")
    text = " ".join(re.sub("[\u0300-\u036f]", "", text).split())
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er|e|eme|\.?o)\b| de(?= )", "", text)
    text = re.sub(rf"^({_YEAR}-\d\d-\d\d)/{_YEAR}-\d\d-\d\d$", r"\1", text)  # as pandas has weeks
    text = re.sub(rf"^({_YEAR}) ([a-z]{{3,}}-[a-z]{{3,}})$", r"\2 \1", text)
    found: Readings = {}
    for read in (_years, _marked, _unmarked, _named_months, _date):
        with suppress(ValueError):  # such as a 31 February
            found |= read(text)
    return found


def spelled(reading: str, value: Any) -> str:
    """A time in a spelling that has one reading."""
    if reading in PER_YEAR:
        year, number = divmod(value, PER_YEAR[reading])
        mark = "-0" if reading == "months" else reading[0].upper()
        return f"{year}{mark}{number + 1}" if number < 9 else f"{year}-{number + 1}"
    if reading in WEEK_STARTS:
        middle = date.fromordinal(7 * value + (WEEK_STARTS[reading] + 1) % 7 + 3)
        number = (middle.timetuple().tm_yday - 1) // 7 + 1
        return f"{middle.year}-{'W' if reading == 'iso-weeks' else 'EW'}{number:02d}"
    if reading in DATE_ORDERS:
        return str(value).removesuffix(" 00:00:00")
    start, last = (divmod(month, 12) for month in (value.start, value.end - 1))
    if (start[1], last[1]) == (0, 11):
        return f"{start[0]}-{last[0]}" if last[0] > start[0] else f"FY{start[0]}"
    return " to ".join(spelled("months", month) for month in (value.start, value.end - 1))


def _year(digits: str, near: int = 2000) -> int:
    """Two digits are the year within half a century of ``near``."""
    return int(digits) if len(digits) == 4 else near + (int(digits) - near + 50) % 100 - 50


def _numbered(year: int, number: int, readings: tuple[str, ...]) -> Readings:
    """The so-manyth period of a year, in each calendar that has one."""
    found: Readings = {}
    for name in readings:
        if name in PER_YEAR and 1 <= number <= PER_YEAR[name]:
            found[name] = year * PER_YEAR[name] + number - 1
        elif name in WEEK_STARTS:
            first, following = (_first_week(each, WEEK_STARTS[name]) for each in (year, year + 1))
            if 1 <= number <= following - first:
                found[name] = first + number - 1
    return found


def _first_week(year: int, weekday: int) -> int:
    fourth = date(year, 1, 4)
    return (fourth - timedelta((fourth.weekday() - weekday) % 7)).toordinal() // 7


def _years(text: str) -> Readings:
    """FY2019, 2019/20, 201920, 2014-2018; or from month to month, as in 2019-04 to 2020-03."""
    if found := re.fullmatch(rf"{_FISCAL}(\d\d|{_YEAR})|({_YEAR}) ?fy", text):
        first = last = _year(found[1] or found[2])
    elif found := re.fullmatch(rf"(?:{_FISCAL})?({_YEAR}|\d\d)({_TO}|)({_YEAR}|\d\d)", text):
        first = _year(found[1])
        last = _year(found[3], first)
        # Digits alone, or two years of two digits, say too little unless one follows the other.
        longest = 20 if found[2] and len(found[1]) == 4 else 1
        if not 0 < last - first <= longest or (text.isdecimal() and len(text) == 4):
            return {}
    elif found := re.fullmatch(rf"({_YEAR})-(\d\d) to ({_YEAR})-(\d\d)", text):
        start, end = (12 * int(found[at]) + int(found[at + 1]) for at in (1, 3))
        return {"years": Span(start - 1, end)}
    else:
        return {}
    return {"years": Span(12 * first, 12 * last + 12)}


def _marked(text: str) -> Readings:
    """2019Q4, Q4 2019, 4Q19, 2019M11, 2020-W05, Week 5 2020; in a fiscal year too."""
    year = rf"(?:{_FISCAL})?'?(?P<year>{_YEAR}|\d\d)(?:[/-](?P<next>{_YEAR}|\d\d)(?!\d))?"
    for name, marks in _MARKS.items():
        period = rf"(?:(?:{marks}){_GAP}(?P<after>\d\d?)|(?P<before>\d\d?){_GAP}(?:{marks}))"
        for pattern in (year + _GAP + period, period + _GAP + year):
            if found := re.fullmatch(pattern, text):
                readings = tuple(WEEK_STARTS) if name == "weeks" else (name,)
                number = int(found["after"] or found["before"])
                if each := _numbered(_year(found["year"]), number, readings):
                    return each
                if found := re.fullmatch(rf"(?:{marks})(\d)({_YEAR})", text):  # Q12020
                    return _numbered(int(found[2]), int(found[1]), readings)
    return {}


def _unmarked(text: str) -> Readings:
    """202112, 20214, 2021-12, 12/2021: nothing says what is counted."""
    if found := re.fullmatch(rf"({_YEAR})([ ./_-]?)(\d\d?)", text):
        year, gap, number = found.groups()
    elif found := re.fullmatch(rf"(\d\d?)([ ./_-])({_YEAR})", text):
        number, gap, year = found.groups()
    else:
        return {}
    readings = (*PER_YEAR, *WEEK_STARTS)
    if gap and len(number) == 2:
        readings = ("months", *WEEK_STARTS)
    elif not gap and len(number) == 1:
        readings = ("quarters", "halves")
    return _numbered(int(year), int(number), readings)


def _month(word: str) -> int:
    """From 0. Raises ``ValueError`` for any other word."""
    fits = [
        month
        for month, names in enumerate(_MONTHS)
        if any(name.startswith(word) for name in names.split())
    ]
    (month,) = fits
    return month


def _named_months(text: str) -> Readings:
    """Nov 2019, 2019 NOV, Nov-19; Apr 2019-Mar 2020, or Nov-Jan 2020, which ends in that year."""
    word = r"([a-z]{3,})\.?"
    if found := re.fullmatch(rf"{word}(?:{_GAP}({_YEAR})| ?['-]?(?<! )(\d\d))", text):
        return {"months": 12 * _year(found[2] or found[3]) + _month(found[1])}
    if found := re.fullmatch(rf"({_YEAR}){_GAP}{word}", text):
        return {"months": 12 * int(found[1]) + _month(found[2])}
    if found := re.fullmatch(rf"{word} ?({_YEAR})?{_TO}{word} ?({_YEAR})", text):
        first, last = _month(found[1]), 12 * int(found[4]) + _month(found[3])
        start = 12 * int(found[2]) + first if found[2] else last - (last - first) % 12
        return {"years": Span(start, last + 1)} if start <= last else {}
    return {}


_Parts: TypeAlias = Callable[[str, str, str], dict[str, tuple[str, int, str]]]
_DATES: dict[str, _Parts] = {
    rf"({_YEAR})[ ./-]?(\d\d)[ ./-]?(\d\d)|({_YEAR})[./-](\d\d?)[./-](\d\d?)": (
        lambda year, month, day: dict.fromkeys(DATE_ORDERS, (year, int(month), day))
    ),
    # Nobody who puts dots in a date starts it with the month.
    rf"(\d\d?)\. ?(\d\d?)\. ?({_YEAR}|\d\d)\.?": (
        lambda day, month, year: {"day-first": (year, int(month), day)}
    ),
    rf"(\d\d?)[/-](\d\d?)[/-]({_YEAR}|\d\d)|(\d\d?)(\d\d)({_YEAR})": lambda a, b, year: {
        "day-first": (year, int(b), a),
        "month-first": (year, int(a), b),
    },
    rf"(\d\d?){_GAP}([a-z]{{3,}}){_GAP}({_YEAR}|\d\d)": (
        lambda day, month, year: dict.fromkeys(DATE_ORDERS, (year, _month(month) + 1, day))
    ),
    rf"([a-z]{{3,}}){_GAP}(\d\d?)[ ,/-]+({_YEAR})": (
        lambda month, day, year: dict.fromkeys(DATE_ORDERS, (year, _month(month) + 1, day))
    ),
}


def _date(text: str) -> Readings:
    """A date in digits or with its month's name, perhaps with a time of day and a zone."""
    found: Readings = {}
    for pattern, parts in _DATES.items():
        if not (match := re.fullmatch(f"(?:{pattern}){_CLOCK}", text)):
            continue
        *digits, clock, zone = match.groups(default="")
        for order, (year, month, day) in parts(*filter(None, digits)).items():
            with suppress(ValueError):
                iso = date(_year(year), month, int(day)).isoformat()
                found.setdefault(order, pd.Timestamp(f"{iso} {clock} {zone}".upper().strip()))
    return found
