"""Labels as the coordinates of a model and its draws."""

import datetime
from collections.abc import Iterable
from typing import Any

import pandas as pd


def coordinate(labels: Iterable[Any]) -> list[Any]:
    """The labels in a type that netCDF holds, so that ArviZ can save the draws.

    Dates lose their zone. Periods, intervals and mixed types become text.
    """
    items = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if pd.api.types.infer_dtype(items) in ("string", "integer", "floating", "boolean", "empty"):
        return items
    if all(isinstance(item, datetime.date) for item in items):
        dates = [pd.Timestamp(item).tz_localize(None) for item in items]
        if len(set(dates)) == len(dates):
            return list(pd.DatetimeIndex(dates).to_numpy())  # which PyMC can compare with a trace's
    return [str(item) for item in items]
