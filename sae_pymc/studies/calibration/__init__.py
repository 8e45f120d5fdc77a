"""Simulation-based calibration (Talts et al. 2018) of every model's default route.

Each other module here has ``DESIGNS``, a dict from a name to a `Design`.
"""

import pkgutil
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from sae_pymc.errors import check_choice
from sae_pymc.fitting import fit
from sae_pymc.studies.runner import Folder, draw_seed, run_replicates

Design: TypeAlias = Callable[[np.random.Generator], tuple[Any, Mapping[str, Any]]]
"""Draws parameters from a proper prior and data given them. Returns the model and the truth."""

_FALSE_ALARM = 0.001
_MOST_ELEMENTS = 3


def built_in() -> dict[str, Design]:
    modules = [
        import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    return {name: design for module in modules for name, design in module.DESIGNS.items()}


def calibrate(
    designs: str | Mapping[str, Design] | None = None,
    *,
    replicates: int = 500,
    draws: int = 250,
    method: str = "auto",
    seed: int = 0,
    executor: Any = None,
    folder: Folder = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Check a sampler: if it is right, the truth has a uniform rank among the posterior draws.

    Parameters
    ----------
    designs : str or mapping, optional
        The name of a built-in design, or a dict from a name to your own. The default is all the
        built-in ones. ``design(rng)`` draws parameters from a proper prior and data given them,
        and returns the model, with that same prior, and a dict of the true values under the
        posterior's names.
    replicates : int
        Data sets per design.
    draws, method
        As in `fit`, with four chains.
    seed, executor, folder, progress
        As in `simulate`.

    Returns
    -------
    DataFrame
        A row per ``design`` and ``quantity``: how often the central 90% interval held the truth
        (``coverage``), the ``p_value`` of a test of the ranks' location and spread, and
        ``passed``. A right sampler fails a design once in a thousand runs. Of a long variable,
        the first, middle and last elements are checked, with its sum and its sum of squares.

    Examples
    --------
    >>> table = sae.studies.calibrate("fay_herriot", replicates=20, executor="serial")
    >>> bool(table["passed"].all())
    True
    """
    if not isinstance(designs, Mapping):
        known = built_in()
        check_choice("designs", designs, (None, *known))
        designs = known if designs is None else {designs: known[designs]}
    scenarios = {name: partial(_ranks, design, draws, method) for name, design in designs.items()}
    rows = run_replicates(
        scenarios,
        replicates=replicates,
        seed=seed,
        executor=executor,
        folder=folder,
        progress=progress,
    )
    lines = [
        [design, quantity, len(ranks), float(np.mean(np.abs(ranks - 0.5) < 0.45)), _p_value(ranks)]
        for (design, quantity), ranks in rows.groupby(["scenario", "quantity"], sort=False)["rank"]
    ]
    table = pd.DataFrame(lines, columns=["design", "quantity", "replicates", "coverage", "p_value"])
    tests = table.groupby("design")["quantity"].transform("size")
    table["passed"] = table["p_value"] > _FALSE_ALARM / tests
    table.attrs = dict(rows.attrs)
    return table


def _ranks(design: Design, draws: int, method: str, rng: np.random.Generator) -> pd.DataFrame:
    model, truth = design(rng)
    samples = fit(
        model, method=method, draws=draws, seed=draw_seed(rng), progress=False
    )._record.samples
    ranks = {}
    for name, true in truth.items():
        # The truth is the first row.
        values = np.vstack([np.ravel(true), samples[name].reshape(len(samples[name]), -1)])
        width = values.shape[1]
        chosen = np.unique(np.linspace(0, width - 1, _MOST_ELEMENTS).astype(int))
        quantities = {
            (f"{name}[{index}]" if width > 1 else name): values[:, index] for index in chosen
        }
        if width > _MOST_ELEMENTS:
            quantities[f"sum of {name}"] = values.sum(1)
            quantities[f"sum of squares of {name}"] = ((values - values.mean(0)) ** 2).sum(1)
        for label, series in quantities.items():
            tied = np.isclose(series, series[0], rtol=1e-9, atol=0)
            below = np.sum((series < series[0]) & ~tied)
            ranks[label] = (below + rng.random() * tied.sum()) / len(series)
    return pd.DataFrame({"quantity": list(ranks), "rank": list(ranks.values())})


def _p_value(ranks: pd.Series) -> float:
    """Kolmogorov-Smirnov tests of the ranks and of their distance from the middle, together."""
    each = [stats.kstest(values, "uniform").pvalue for values in (ranks, np.abs(2 * ranks - 1))]
    return float(min(1.0, 2 * min(each)))
