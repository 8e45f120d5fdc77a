"""Benchmarks from the text and the files of their options."""

from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import sae_pymc as sae
from sae_pymc.cli.options import Benchmarking
from sae_pymc.cli.tables import File, column_list, kinds_of
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.domains import unique_domains
from sae_pymc.inputs.frames import numbers
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS


@dataclass(frozen=True)
class Level:
    """One ``--benchmark``, with the options that belong to it. ``role`` is that of its file."""

    text: str
    role: str
    by: list[str]
    column: str | None
    scale: str


def _roles(options: Benchmarking) -> dict[str, str]:
    return {f"benchmark {at}": text for at, text in enumerate(options.benchmark or ())}


def benchmark_paths(options: Benchmarking) -> dict[str, Path | None]:
    """The file that each ``--benchmark`` names, if it names one, by its role."""
    if not options.benchmark and any(value not in (None, [], False) for value in astuple(options)):
        raise InputError(
            "--benchmarked and the --benchmark-... options need --benchmark, the figure to meet."
        )
    if len(options.benchmark or ()) > 1 and not options.benchmarked:
        raise InputError("A model takes one --benchmark. For several levels, add --benchmarked.")
    return {role: _path(text) for role, text in _roles(options).items()}


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _path(text: str) -> Path | None:
    if text == "sample" or _number(text) is not None or _pairs(text) is not None:
        return None
    if not Path(text).suffix[1:2].isalpha() and not Path(text).expanduser().exists():
        raise InputError(
            "--benchmark takes 'sample', a number such as 0.15, pairs such as "
            f"'north=0.12,south=0.15', or a file. '{text}' is none of these."
        )
    return Path(text)


def _pairs(text: str) -> pd.Series | None:
    parts = [part.rpartition("=") for part in text.split(",")]
    if not all(key.strip() and _number(value) is not None for key, _, value in parts):
        return None
    return pd.Series([float(part[2]) for part in parts], [part[0].strip() for part in parts])


def levels_in(options: Benchmarking, files: dict[str, File]) -> list[Level]:
    """Deal the options out to the levels."""
    texts = _roles(options)
    regions = _regions_of_levels(texts, options.benchmark_by or [], files)
    in_files = [role for role in texts if role in files] or list(texts)
    columns = _for_each(options.benchmark_column, in_files, "--benchmark-column", "file of figures")
    scales = _for_each(options.benchmark_scale, list(texts), "--benchmark-scale", "--benchmark")
    return [
        Level(
            text, role, column_list(regions.get(role, ()), *files.values()), columns.get(role),
            scales.get(role, "mean"),
        )
        for role, text in texts.items()
    ]  # fmt: skip


def _for_each(values: list[str] | None, roles: list[str], option: str, what: str) -> dict[str, str]:
    if values and len(values) == len(roles):
        return dict(zip(roles, values, strict=True))
    if values and min(len(values), len(roles)) > 1:
        raise InputError(f"Give {option} once for all, or once for each {what} in their order.")
    return dict.fromkeys(roles, values[-1]) if values else {}


def _regions_of_levels(
    texts: dict[str, str], given: list[str], files: dict[str, File]
) -> dict[str, list[str]]:
    """Each level's ``--benchmark-by``. If there are fewer, the levels without regions are skipped.

    A file has regions if it has such a column, pairs have them, and 'sample' takes any spare.
    """
    if len(texts) <= 1 or not given:
        return dict.fromkeys(texts, given)
    if len(given) == len(texts):
        return {role: [by] if by else [] for role, by in zip(texts, given, strict=True)}
    names = column_list(given, *files.values())
    needing = [
        role
        for role, text in texts.items()
        if (any(name in files[role] for name in names) if role in files else text.count("=") > 1)
    ]
    samples = [role for role, text in texts.items() if text == "sample"]
    needing += samples[: max(len(given) - len(needing), 0)]
    if len(needing) != len(given):
        raise InputError(
            f"It is not clear which of the {len(texts)} levels each --benchmark-by is for. Give "
            "one for every --benchmark, in their order: region, or region,year, or '' for a level "
            "without regions."
        )
    roles = [role for role in texts if role in needing]
    return {role: [by] for role, by in zip(roles, given, strict=True)}


def parse_benchmark(
    options: Benchmarking, level: Level, file: File | None, categories: list[str] | None
) -> Any:
    """One level as a `Benchmark`. A file has a row per region, or one row."""
    text, by, chosen = level.text, level.by, level.column
    spreads = {"se": options.benchmark_se, "prior_size": options.benchmark_prior_size}
    given: dict[str, Any] = {name: _number(v) for name, v in spreads.items() if v is not None}
    columns = {name: str(spreads[name]) for name, number in given.items() if number is None}
    value: Any
    if file is None:
        if stray := chosen or next(iter(columns.values()), None):
            raise InputError(f"'{stray}' would be a column of a file, but --benchmark names none.")
        if len(by) > 1 and text != "sample":
            raise InputError(
                f"Figures by {listing(by)} come from a file with those columns and a row for each."
            )
        value = text if text == "sample" else _number(text)
        value = _pairs(text) if value is None else value
    else:
        if categories and chosen:
            raise InputError("Leave out --benchmark-column: the file needs a column per category.")
        figures = categories or [chosen or _column_of_figures(file, [*by, *columns.values()])]
        table = _regions(file, by, [*figures, *columns.values()])
        value = {
            region: dict(row[figures]) if categories else row[figures[0]]
            for region, row in table.iterrows()
        }
        given |= {
            name: table[source] if by else table[source][0] for name, source in columns.items()
        }
        value = value if by else value[0]
    given["scale"] = level.scale
    grouping = by if len(by) > 1 else next(iter(by), None)
    return sae.Benchmark(value, by=grouping, weights=options.benchmark_weights, **given)


def _column_of_figures(file: File, taken: list[str]) -> str:
    if all(name in file for name in ("direct", *DIRECT_COLUMNS)):
        return "direct"
    used = {file.require(name) for name in taken}
    others = [name for name in file.table.names if name not in used]
    if len(others) != 1:
        raise InputError(
            f"{file.path.name} has the columns {listing(file.table.names)}. Name the regions with "
            "--benchmark-by, and the figures with --benchmark-column."
        )
    return others[0]


def _regions(file: File, by: list[str], columns: list[str]) -> pd.DataFrame:
    frame, what = file.read(kinds_of(by, numbers=columns)), f"file {file.path.name}"
    if not by and len(frame) > 1:
        raise InputError(f"The {what} has several rows. Name their regions with --benchmark-by.")
    labels = unique_domains(frame, by, what) if by else None
    return pd.DataFrame({name: numbers(frame, name, labels, what) for name in columns}, labels)
