"""``sae-pymc sampling-correlation``, and the option of that name, which reads what it writes."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from sae_pymc.cli.direct import response, used_rows
from sae_pymc.cli.direct_options import Correlated
from sae_pymc.cli.output import check_writable
from sae_pymc.cli.reading_options import Reading
from sae_pymc.cli.tables import column_list, kinds_of, open_files
from sae_pymc.cli.values import numbers_in
from sae_pymc.errors import InputError
from sae_pymc.files.atomic import atomic_path
from sae_pymc.survey.sampling_correlation import sampling_correlation

_OPTION = "--sampling-correlation"


def run_correlation(data: Path, asked: Correlated, out: Path, reading: Reading) -> None:
    out = out.expanduser()
    if out.suffix.lower() != ".json":
        raise InputError(f"--out names the file to write, ending in .json, not '{out}'.")
    check_writable([out], [data])
    file = open_files(reading, data=data)["data"]
    y, area, strata, clusters = (
        column_list(names or (), file)
        for names in (asked.y, asked.area, asked.strata, asked.clusters)
    )
    frame = file.read(kinds_of([*area, *strata, *clusters, asked.over], y, [asked.weights]))
    rows = used_rows(frame, asked.weights)
    for name in y:
        frame[name] = response(frame, name, None, rows, file, may_be_categories=len(y) == 1)
    found = sampling_correlation(
        frame, y[0] if len(y) == 1 else y, area=area, over=asked.over, weights=asked.weights,
        strata=strata, clusters=clusters,
    )  # fmt: skip
    for name, values in found.items():
        if isinstance(values, pd.DataFrame):
            print(values.round(3).rename_axis(index=None).to_string(), end="\n\n")
            found[name] = values.rename(index=str, columns=str).to_dict()
        else:
            print(f"{name}, from lag 1: {', '.join(f'{x:z.3f}' for x in values)}", end="\n\n")
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(out) as temporary:
        temporary.write_text(json.dumps(found, indent=2, ensure_ascii=False) + "\n", "utf-8")
    print(f"Wrote {out}. Give it to fay-herriot with {_OPTION}.")


def parse_correlation(text: str) -> dict[str, Any]:
    """The factory's ``sampling_correlation``."""
    if text.lower().endswith(".json"):
        return _read(Path(text).expanduser())
    name, _, lags = text.rpartition("=")
    if not name.strip():
        raise InputError(
            f"{_OPTION} takes the column of time and the correlation at each lag, as in "
            f"year=0.6,0.3, or the .json file of sae-pymc sampling-correlation, not '{text}'."
        )
    return {name.strip(): numbers_in(lags, _OPTION)}


def _read(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{_OPTION} cannot read '{path}': {error}") from None
    if not (found and isinstance(found, dict)):
        raise InputError(f"'{path}' is not a file from sae-pymc sampling-correlation.")
    return found
