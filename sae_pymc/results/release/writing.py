"""From a fit to the folder of a release."""

import html
import json
import os
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from sae_pymc.errors import listing, warn
from sae_pymc.files.folders import write_folder
from sae_pymc.files.writing import as_csv, with_labels
from sae_pymc.results.record import Record
from sae_pymc.results.release.content import Content, content_of
from sae_pymc.results.release.options import Options
from sae_pymc.results.release.page import page
from sae_pymc.results.release.workbook import workbook
from sae_pymc.results.selection import only_where

_PAGE, _WORKBOOK = "index.html", "tables.xlsx"
_FOR_THE_ANALYST = re.compile(r".*\.nc|report\.html|(estimates|change|direct)\.(csv|xlsx)")


def release(
    record: Record, folder: str | os.PathLike[str], options: Options, previous: Record | None
) -> dict[str, pd.DataFrame]:
    if options.category is not None and len(record.areas.by_outcome) > 1:
        chosen = {record.areas.outcome: options.category}
        record, options = only_where(record, chosen), replace(options, category=None)
        previous = previous and only_where(previous, chosen)
    content = content_of(record, options, previous)
    tables = content.tables()
    files = {f"{x.key}.csv": _csv(tables[x.key], content) for x in content.listed}
    files[_WORKBOOK] = workbook(content)
    files[_PAGE] = page(content, options, list(files)).encode(errors="replace")
    target = Path(folder).expanduser()
    write_folder(target, files, _earlier_files(target))
    others = sorted(set(os.listdir(target)) - set(files))
    if private := [name for name in others if _FOR_THE_ANALYST.fullmatch(name)]:
        warn(
            f"The folder '{folder}' also holds {listing(private)}, in which nothing is withheld. "
            "Move those out before you publish it.",
            depth=2,
        )
    return tables


def _csv(table: pd.DataFrame, content: Content) -> bytes:
    """A column without decimals has no ".0"."""
    whole = [x for x in table if all(each.decimals.get(x, 1) <= 0 for each in content.measures)]
    whole = [name for name in whole if not table[name].abs().max() > 2**53]
    return as_csv(with_labels(table.astype(dict.fromkeys(whole, "Int64"))))


def _earlier_files(folder: Path) -> list[str]:
    """Those that the page of an earlier release lists. A level that is gone must lose its file."""
    try:
        with (folder / _PAGE).open(encoding="utf-8", errors="replace") as file:
            found = re.search(r"<meta name=\"release-files\" content='([^']*)'", file.read(100_000))
        listed = json.loads(html.unescape(found[1])) if found else []
    except (OSError, ValueError):
        return []
    return [path.name for path in folder.iterdir() if path.name in listed and path.is_file()]
