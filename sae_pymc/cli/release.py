"""``sae-pymc release``: from a saved fit and its options to `Fit.release`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import sae_pymc as sae
from sae_pymc.cli.messages import note
from sae_pymc.cli.output import check_writable
from sae_pymc.cli.reading_options import Reading
from sae_pymc.cli.release_options import Places
from sae_pymc.cli.tables import File, column_list, kinds_of, open_files
from sae_pymc.cli.values import parse_ratio
from sae_pymc.errors import InputError, collected_warnings, listing, suggestion, warn
from sae_pymc.files.table import find_name
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import factorize_domains, found_domains, unique_domains
from sae_pymc.results.fit import Fit, from_record
from sae_pymc.results.release.levels import AREAS, REVISIONS, WHOLE
from sae_pymc.results.selection import place_column

_FOR_THE_WHOLE = {WHOLE, "none", "all", ""}


def run_release(
    path: Path,
    out: Path,
    places: Places,
    reading: Reading,
    ratio: str | None,
    options: dict[str, Any],
) -> None:
    if path.expanduser().is_dir():  # the --out of a fit
        path = path / "posterior.nc"
    if (previous := options["previous"]) and (previous.expanduser() / "posterior.nc").is_file():
        options["previous"] = previous / "posterior.nc"
    record, file = _loaded(path, ratio)._record, open_files(reading, data=places.areas).get("data")
    if options["previous"] and ratio is not None:
        options["previous"] = _loaded(options["previous"], ratio)
    known = [*map(str, record.areas.all_columns.columns), *(file.table.names if file else ())]

    def spelled(name: str) -> str:
        if name not in known and find_name(name, list(dict.fromkeys(known))) is None:
            raise InputError(
                f"The fit has no column '{name}'. {suggestion(name, dict.fromkeys(known))} A "
                "command saves only the columns that it used. Give the others with --areas."
            )
        return name if name in known else str(find_name(name, list(dict.fromkeys(known))))

    asked = column_list(places.levels or (), known)
    levels = [None if x not in known and x.lower() in _FOR_THE_WHOLE else spelled(x) for x in asked]
    names = {}
    for text in places.names or ():
        level, _, column = ("", "", text) if text in known else text.rpartition("=")
        names[spelled(level) if level else place_column(record.areas)] = spelled(column)
    weights = places.weights and spelled(places.weights)
    files = [*(f"{name or WHOLE}.csv" for name in (AREAS, *levels)), "tables.xlsx"]
    check_writable([out.expanduser() / name for name in files], [places.areas])
    if file is not None:
        areas = _with_columns(record.areas, file, [*levels, *names.values()], weights)
        record = replace(record, areas=areas)
    if options["category"] and (categories := record.areas.categories) is not None:
        by_text = dict(zip(map(str, categories), categories, strict=True))
        options["category"] = [by_text.get(text, text) for text in options["category"]]

    for message in record.warnings:
        warn(message)
    try:
        with collected_warnings() as doubts:
            tables = from_record(record).release(
                out, names=names or None, levels=levels, weights=weights, **options
            )
    except InputError as error:
        raise InputError(_own_weights(str(error))) from None
    for message in doubts:
        warn(_own_weights(message))
    _summarise(tables, out)


def _loaded(path: Path, ratio: str | None) -> Fit:
    fit = sae.load(path)
    return fit if ratio is None else fit.ratio(*parse_ratio(ratio, fit._record.areas))


def _own_weights(message: str) -> str:
    """In the other commands, ``weights=`` is a benchmark's."""
    return message.replace("weights=", "--weights")


def _with_columns(
    areas: AreaTable, file: File, labels: list[str | None], weights: str | None
) -> AreaTable:
    """The file has a row for each area, or area and year. Its columns replace the fit's."""
    place, frame = place_column(areas), areas.all_columns
    file.require(place)
    keys = [name for name in areas.labels.names if name in file]
    kinds = kinds_of([*keys, *labels], numbers=[weights])
    table = file.read({name: kind for name, kind in kinds.items() if name in file})
    row, wanted = factorize_domains(frame, keys)
    what = f"file {file.path.name}"
    at = found_domains(wanted, unique_domains(table, keys, what), "Areas", f"the {what}")
    if (at < 0).all():
        raise InputError(f"The {what} has none of the fit's areas, such as {listing(wanted, 3)}.")
    if (at < 0).any():
        note(f"The {what} lacks {listing(wanted[at < 0])}. They get no name and no group from it.")
    lent = table.drop(columns=keys).reset_index(drop=True).reindex(at[row]).reset_index(drop=True)
    return replace(areas, attributes=frame.assign(**dict(lent.items())))


def _summarise(tables: dict[str, Any], out: Path) -> None:
    for name, table in tables.items():
        if name == REVISIONS:
            print("\n".join(table.attrs["notes"]))
            continue
        reasons = table["flag"][table["estimate"].isna()].value_counts()
        withheld = "".join(f", {count:,} {flag}" for flag, count in reasons.items())
        print(f"{name}.csv has {len(table):,} row(s){withheld}.")
    print(f"Wrote these, tables.xlsx and index.html to {out}")
