"""The models that the contract suite holds to its promises. Each folder has ``cases.py``."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np

import sae_pymc as sae


@dataclass(frozen=True)
class Case:
    """A factory with small data on which its default route converges at default settings.

    ``tables()`` gives fresh frames under their argument names: ``data``, and perhaps
    ``population``. The table of areas has a column ``region``, and the model has sizes.
    ``units`` gives the power of the unit of measurement in each column that has one; it is empty
    where results may depend on the unit. ``hierarchy=False`` skips the slow PyMC checks for a
    variant that adds nothing to another case's hierarchy. ``sampling`` has the options without
    which ``pm.sample`` diverges, and so would be no judge of the fast route.
    ``scored_when_benchmarked`` says whether a fit to exact outside figures has a LOO score.
    """

    name: str
    factory: str
    tables: Callable[[], dict]
    arguments: dict
    units: dict = field(default_factory=dict)
    hierarchy: bool = True
    sampling: dict = field(default_factory=dict)
    scored_when_benchmarked: bool = field(kw_only=True)

    def model(self, tables=None, **more):
        return getattr(sae, self.factory)(**(tables or self.tables()), **self.arguments | more)


def iowa():
    segments, counties = sae.datasets.iowa_crops()
    counties = counties.assign(region=np.arange(12) % 3, block=np.arange(12) // 3)
    return {"data": segments, "population": counties}


def milk():
    return {"data": sae.datasets.milk().assign(households=lambda table: 100 * table["n"])}


def all_cases():
    paths = sorted(Path(__file__).parent.glob("*/cases.py"))
    modules = [import_module(f"tests.models.{path.parent.name}.cases") for path in paths]
    return [case for module in modules for case in module.CASES]
