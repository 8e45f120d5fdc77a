"""A Parquet file or folder, read in batches under one schema that suits all its files."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_pymc.files.request import Request

_UNNAMED_INDEX = "__index_level_"


def is_parquet(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


class ParquetSource:
    """The columns of the files, of keys in folder names such as ``state=01``, and of an index.

    Left to itself, Arrow casts every file to the types of the first, so that counts after a file
    of True and False all become 1.
    """

    def __init__(self, request: Request) -> None:
        from pyarrow import dataset

        self.request = request
        # This makes pandas tell Arrow of its periods, which would else be read as their ordinals.
        pa.array(pd.PeriodIndex([], freq="D").array)
        try:
            found = dataset.dataset(request.path, format="parquet")
            if not found.files:
                raise request.error("the folder holds no Parquet files.")
            files = list(found.get_fragments())
            files = [file for file in files if file.metadata.num_rows] or files[:1]
            self._ranges = {file.path: _range_indexes(file) for file in files}
            self._types, self._conflicts = self._common_types(files)
            keys = {key: self._types.get(key, kind) for key, kind in self._keys(files).items()}
            self._types |= keys
            self._dataset = dataset.dataset(
                [file.path for file in files],
                pa.schema(self._types),
                format="parquet",
                partitioning=dataset.partitioning(pa.schema(keys), flavor="hive") if keys else None,
                partition_base_dir=request.path.as_posix() if keys else None,
            )
        except (pa.ArrowException, OSError) as error:
            raise request.error(f"this cannot be read as Parquet ({error}).") from None
        # An unnamed index of numbers only says which rows were kept, but one of text is labels.
        self.names = [
            name
            for name, kind in self._types.items()
            if not name.startswith(_UNNAMED_INDEX) or kind in (pa.string(), pa.large_string())
        ]

    def _common_types(self, files: list[Any]) -> tuple[dict[str, pa.DataType], dict[str, str]]:
        """Each column's type, and an error for each column that has none for all files."""
        seen: dict[str, dict[pa.DataType, str]] = {}
        for file in files:
            indexes = [pa.field(name, pa.int64()) for name in self._ranges[file.path]]
            for field in [*file.physical_schema, *indexes]:
                seen.setdefault(field.name, {}).setdefault(field.type, Path(file.path).name)
        types, conflicts = {}, {}
        for name, found in seen.items():
            try:
                types[name] = _widest(list(found))
            except pa.ArrowException:
                types[name] = next(iter(found))
                kinds = ", but ".join(f"{kind} in {file}" for kind, file in found.items())
                conflicts[name] = f"column '{name}' holds {kinds}. Write them with one type."
        return types, conflicts

    def _keys(self, files: list[Any]) -> dict[str, pa.DataType]:
        keys: dict[str, set[str]] = {}
        for file in files if self.request.path.is_dir() else ():
            for folder in Path(file.path).relative_to(self.request.path).parent.parts:
                key, is_key, value = folder.partition("=")
                if is_key and value != "__HIVE_DEFAULT_PARTITION__":
                    keys.setdefault(key, set()).add(value)
        return {key: _key_type(values) for key, values in keys.items()}

    def schema_of(self, columns: list[str]) -> pa.Schema:
        return pa.schema({name: self._types[name] for name in columns})

    def batches(self, columns: list[str], rows: int | None = None) -> Iterator[pa.RecordBatch]:
        """The columns, file by file. With ``rows``, no more than that many are held at a time."""
        for name in columns:
            if name in self._conflicts:
                raise self.request.error(self._conflicts[name])
        options = {} if rows is None else streaming(rows, self._dataset)
        schema = self.schema_of(columns)
        for file in self._dataset.get_fragments():
            ranges, start = self._ranges[file.path], 0
            try:
                for batch in file.to_batches(self._dataset.schema, columns=columns, **options):
                    arrays = dict(zip(columns, batch.columns, strict=True))
                    for name in arrays.keys() & ranges.keys():
                        part = ranges[name][start : start + len(batch)]
                        index = pa.array(np.arange(part.start, part.stop, part.step))
                        arrays[name] = index.cast(self._types[name])
                    start += len(batch)
                    yield pa.RecordBatch.from_arrays(list(arrays.values()), schema=schema)
            except (pa.ArrowException, OSError) as error:
                problem = f"the Parquet data of {Path(file.path).name} cannot be read ({error})."
                raise self.request.error(problem) from None


def streaming(rows: int, dataset: Any) -> dict[str, Any]:
    """Options for a scan that holds little. By default Arrow reads ahead of us, by whole files."""
    from pyarrow.dataset import ParquetFileFormat, ParquetFragmentScanOptions

    options: dict[str, Any] = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
    if isinstance(getattr(dataset, "format", None), ParquetFileFormat):
        buffered = ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        options["fragment_scan_options"] = buffered
    return options | {"batch_size": rows}


def _range_indexes(file: Any) -> dict[str, range]:
    """A named index of consecutive codes, of which pandas stores only the start, stop and step."""
    described = (file.physical_schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in described
        if isinstance(index, dict) and index.get("kind") == "range" and index["name"] is not None
    }
    return {
        name: codes
        for name, codes in ranges.items()
        if len(codes) == file.metadata.num_rows and name not in file.physical_schema.names
    }


def _widest(types: list[pa.DataType]) -> pa.DataType:
    """The type that holds the values of all of these."""
    types = [kind for kind in types if not pa.types.is_null(kind)] or types
    if len(types) == 1:
        return types[0]
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    plain = [pa.int8() if pa.types.is_boolean(kind) else kind for kind in plain]
    schemas = [pa.schema({"column": kind}) for kind in plain]
    widest = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    if all(map(pa.types.is_dictionary, types)):
        return pa.dictionary(pa.int32(), widest)
    return pa.float64() if pa.types.is_floating(widest) else widest


def _key_type(values: set[str]) -> pa.DataType:
    """Keys are text, and keep their zeros, unless all are plain numbers or truth values."""
    if all(re.fullmatch("0|-?[1-9][0-9]{0,14}", value) for value in values):
        return pa.int64()
    return pa.bool_() if values <= {"true", "false", "True", "False"} else pa.string()


def as_frame(table: pa.Table) -> pd.DataFrame:
    """A frame in which a stored index is a column and SQL decimals are floats."""
    for position, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            table = table.set_column(position, field.name, table[position].cast(pa.float64()))
    return table.to_pandas(ignore_metadata=True)
