"""What a benchmark case is. Each module in ``cases/`` has a list ``CASES``."""

import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path


class UnavailableError(Exception):
    """The case needs a file that is not here."""


@dataclass(frozen=True)
class Case:
    """A piece of work and its target.

    Attributes
    ----------
    prepare
        ``prepare(scale)`` makes the data, at ``scale`` times the size, and returns a function
        that calls the factory. The timed work is that call, ``sae.fit`` and ``estimates()``.
        The function may return a fit instead.
    most_time
        The target in units of T. With ``least_ess``, the fit must also converge, with that ESS.
        A case without any target is only timed.
    baseline, least_ratio
        Or: a function that returns the textbook ``pm.Model``, and the target ratio of ESS per
        second. The baseline's ESS is the smallest over its variables, or over ``baseline_names``.
    scales
        Whether ``prepare(10)`` is run for the growth of time and memory.
    draws
        In each of four chains.
    most_growth
        The target for the time at ten times the size, as a multiple.
    """

    name: str
    prepare: Callable[[int], Callable]
    most_time: float | None = None
    least_ess: float | None = None
    baseline: Callable | None = None
    least_ratio: float | None = None
    baseline_names: tuple[str, ...] = ()
    scales: bool = True
    draws: int = 1000
    most_growth: float = 12


def all_cases():
    found = pkgutil.iter_modules([str(Path(__file__).parent / "cases")])
    return [case for module in found for case in import_module(f"cases.{module.name}").CASES]


def counties(scale=1):
    """The 3,141 US counties with their ``state``, or ``scale`` copies under other codes."""
    import pandas as pd

    path = Path(os.environ.get("SAE_PYMC_DATA", "")) / "us_county_poverty.csv"
    if not path.exists():
        raise UnavailableError("set SAE_PYMC_DATA to the folder with us_county_poverty.csv")
    table = pd.read_csv(path, dtype={"fips": str})
    copies = [table.assign(fips=f"{copy}-" * (scale > 1) + table["fips"]) for copy in range(scale)]
    return pd.concat(copies, ignore_index=True).assign(state=lambda t: t["fips"].str[:-3])
