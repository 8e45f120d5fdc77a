"""The free variables of a fit that was saved in format 1, as far as its contents give them.

Such a file has no population and no benchmark's weights. A standard normal score that depends on
those is left out, which does no harm: PyMC draws it from its prior, and that is its posterior too.
"""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from sae_pymc.inputs.areas import AreaTable
from sae_pymc.models import saved_class
from sae_pymc.numerics.free_variables import FreeVariables

Dims: TypeAlias = Mapping[str, tuple[str, ...]]
Found: TypeAlias = tuple[FreeVariables | None, Dims]

KINDS = (
    "beta_binomial",
    "dirichlet_multinomial",
    "fay_herriot",
    "measurement_error",
    "mixed_model",
    "nested_error",
    "robust_fay_herriot",
)
"""The likelihoods that format 1 has."""

_BY_AREA = ("area",)


def free_variables(
    likelihood: Any, areas: AreaTable, dims: Dims, benchmarked: bool, notes: tuple[str, ...]
) -> Found:
    """What works them out, and their dimensions. ``dims`` describes the saved variables."""
    kind = likelihood.kind
    if kind == "nested_error":
        return _make(kind), {"centred_effect": _BY_AREA}
    if kind == "mixed_model":
        names = [f"{name}_effect" for name in json.loads(likelihood.names)]
        return _make(kind), {f"centred_{name}": dims[name] for name in names}
    if benchmarked:
        return None, {}
    if kind == "measurement_error":
        paper = any("equation 3" in note for note in notes)
        names = ["latent_mean", "unsampled_error"]
        return _make(kind, areas.size, paper, None), dict.fromkeys(names, _BY_AREA)
    if kind == "beta_binomial":
        return _make("proportions"), {"log_odds": _BY_AREA}
    if kind == "dirichlet_multinomial":
        return _make("proportions"), {"log_odds": ("area", "split")}
    return _area_level(likelihood, len(areas), dims)


def _area_level(likelihood: Any, areas: int, dims: Dims) -> Found:
    design = np.full((areas, likelihood.design.shape[1]), np.nan)
    response, variance = np.zeros(areas), np.full(areas, np.inf)
    design[likelihood.area] = likelihood.design
    response[likelihood.area] = likelihood.scale.forward(likelihood.observed)
    variance[likelihood.area] = likelihood.sampling_variance
    fields = (design, response, variance, likelihood.transform, None)
    if "outlier_share" in dims and "area_variance" not in dims:
        if len(likelihood.area) < areas:
            return None, {}
        names = ("label_score", "effect_score")
        return _make("spike_slab", *fields), dict.fromkeys(names, _BY_AREA)
    if likelihood.transform == "identity" and variance.all():
        return None, {}
    more = () if likelihood.kind == "fay_herriot" else (likelihood.fixed_freedom,)
    return _make(likelihood.kind, *fields, *more), {"latent_mean": _BY_AREA}


def _make(kind: str, *fields: Any) -> FreeVariables:
    structure = saved_class("free_variables", kind)
    assert structure is not None
    return structure(*fields)
