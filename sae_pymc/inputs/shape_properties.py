"""What a property of shapes is: a label, a row number or a measurement."""

import re

import numpy as np
import pandas as pd

from sae_pymc._types import Array

# As ArcGIS, GDAL, PostGIS, CARTO and pandas call the numbers that they give to rows.
_ROW_NUMBER = re.compile(
    r"(?i)(object_?id|[fog]id|ogc_fid|cartodb_id|feature_id|index|level_0|row(_?(id|num(ber)?))?)"
    r"(_\d*)?|unnamed.*"
)
_MEASUREMENT = re.compile(
    r"(?i)(shape|st)_+(area|len).*|perimet.*|[a-z]*_?(km2|sq_?km|sq_?mi)|hectares?|acres|aland\d*"
    r"|awater\d*|(tot(al)?_?)?pop.*|households|bng_[en]|[xy]|lat|long?|(east|north)ing"
)
_CODE = re.compile(r"(?i).*(id|code?|cd|fips|key|no|nr|num(ber)?)[\d_]*")


def _numbers(values: pd.Series) -> Array | None:
    kind = pd.api.types.infer_dtype(values)
    is_numeric = kind in ("integer", "floating", "mixed-integer-float")
    return values.dropna().to_numpy(float) if is_numeric else None


def counts_rows(values: pd.Series) -> bool:
    """Whether it runs 1, 2, 3 or 0, 1, 2 down the file, as true codes may too."""
    found = pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float)
    return found[0] in (0, 1) and bool(np.all(np.diff(found) == 1))


def is_row_number(values: pd.Series) -> bool:
    """Whether a program gave it to the rows. Rows may have been sorted or left out since."""
    if not _ROW_NUMBER.fullmatch(str(values.name)):
        return False
    return bool(values.astype(str).str.isdecimal().all())


def is_measurement(values: pd.Series) -> bool:
    """Numbers with fractions, or under the name of a size or a coordinate."""
    if (found := _numbers(values)) is None:
        return False
    return bool(np.any(found % 1) or _MEASUREMENT.fullmatch(str(values.name)))


def likeliest_label(properties: pd.DataFrame) -> str | None:
    """The property that names the shapes, where there is no table to match. None if none can."""
    ranked = [
        (rank, -values.astype(str).nunique(), position)
        for position, (_, values) in enumerate(properties.items())
        if (rank := _rank(values)) is not None
    ]
    return properties.columns[min(ranked)[2]] if ranked else None


def _rank(values: pd.Series) -> int | None:
    """A label of its own for each shape comes first, then one that a few share, then any number."""
    share = values.dropna().astype(str).nunique() / len(values)
    if is_measurement(values) or share <= 0.5:
        return None
    if is_row_number(values):
        return 2
    if (found := _numbers(values)) is not None and not _CODE.fullmatch(str(values.name)):
        is_dense = np.ptp(found) < 2 * len(found)
        if share < 1 or not (is_dense or len({len(f"{x:.0f}") for x in found}) == 1):
            return 3 if share == 1 else None
    return 0 if share == 1 else 1
