"""A fit in words, as text and as HTML for a notebook."""

import re
import sys
import unicodedata
from html import escape
from textwrap import fill, indent

from sae_pymc.results.record import Record

_SYMBOLS = {
    "−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=",
    "√": "sqrt", "∞": "inf", "∝": "proportional to", "⁻": "^-", "’": "'", "\u0304": "bar",
}  # fmt: skip


def _lines(record: Record) -> list[tuple[str, str]]:
    description, sizes = record.description, record.posterior.sizes
    draws = f"{sizes['chain']} chains of {sizes['draw']:,} draws"
    if record.independent:
        draws = f"{sizes['chain'] * sizes['draw']:,} independent draws"
    seed = "" if record.seed is None else f", seed {record.seed}"
    return [
        *(("Warning", text) for text in record.warnings),
        ("Formula", description.formula) if description.formula else ("Of", description.response),
        ("Areas", f"{len(record.areas):,} ({record.areas.coordinate.name})"),
        ("Benchmark", record.benchmark or "none"),
        *(("Prior", f"{name}: {text}") for name, text in description.priors.items()),
        ("Method", f"{record.method}, {draws}{seed}"),
        *(("Note", text) for text in description.notes),
    ]


def printable(text: str) -> str:
    """The text with any character that standard output lacks spelled out, as "tau" for τ.

    Windows gives redirected output an encoding without Greek, in which `print` would raise.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(found: re.Match[str]) -> str:
        letter = found[0]
        for candidate in (letter, _spelling(letter)):
            if candidate.encode(encoding, "ignore").decode(encoding) == candidate:
                return candidate
        return letter.encode("ascii", "backslashreplace").decode()

    return re.sub(r"[^\x00-\x7f]", spelled, text)


def _spelling(letter: str) -> str:
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    base = "".join(c for c in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(c))
    if "SUPERSCRIPT" in name:
        return f"^{base}"
    return f"_{base}" if "SUBSCRIPT" in name else base or letter


def as_text(record: Record) -> str:
    lines = [
        fill(printable(text), 100, initial_indent=f"  {heading:<11}", subsequent_indent=" " * 13)
        for heading, text in _lines(record)
    ]
    if record.calls:
        lines.append(f"  {'Calls':<11}{indent(printable(record.calls), ' ' * 13).lstrip()}")
    return "\n".join([printable(record.description.title), *lines])


def as_html(record: Record) -> str:
    rows = []
    for heading, text in _lines(record):
        style = "text-align:left;color:#c2410c" if heading == "Warning" else "text-align:left"
        rows.append(
            f'<tr><th style="{style}">{heading}</th><td style="{style}">{escape(text)}</td></tr>'
        )
    if record.calls:
        left = 'style="text-align:left"'
        rows.append(
            f"<tr><th {left}>Calls</th><td {left}><pre>{escape(record.calls)}</pre></td></tr>"
        )
    title = (
        f'<tr><th colspan="2" style="text-align:left">{escape(record.description.title)}</th></tr>'
    )
    return f"<table><thead>{title}</thead><tbody>{''.join(rows)}</tbody></table>"
