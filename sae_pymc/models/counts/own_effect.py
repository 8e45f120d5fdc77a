"""The prior distribution of one level's effect, given those of all the other levels."""

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent.field import Effect
from sae_pymc.numerics.latent.structures import Bym2


def given_the_others(effect: Effect, posterior: Samples, levels: IntArray) -> tuple[Array, Array]:
    """For each of ``levels``: its conditional mean less its drawn value, and its variance.

    Both are (draws, levels). A random walk is taken without its constraints, which is to say that
    the intercept, whose prior is all but flat, makes up for them.
    """
    structure, drawn = effect.structure, posterior[f"{effect.name}_effect"]
    values = np.column_stack([posterior[name] for name in effect.parameters])
    multipliers = structure.multipliers(values)
    if isinstance(structure, Bym2):
        structured = posterior[f"{effect.name}_structured"]
        return _bym2(structure, multipliers, drawn, structured, levels)
    penalties = [sparse.csr_array(penalty) for penalty in structure.penalties()]
    precision = multipliers @ np.array([penalty.diagonal()[levels] for penalty in penalties])
    pairs = zip(penalties, multipliers.T, strict=True)
    slope = sum(
        multiplier[:, None] * _times(penalty[levels], drawn) for penalty, multiplier in pairs
    )
    return -slope / precision, 1 / precision


def _times(rows: sparse.csr_array, draws: Array) -> Array:
    """``draws @ rows.T``, reading only the columns that it needs."""
    used = np.unique(rows.indices)
    return (rows[:, used] @ draws.take(used, axis=1).T).T


def _bym2(
    structure: Bym2, multipliers: Array, effect: Array, structured: Array, levels: IntArray
) -> tuple[Array, Array]:
    """Integrate over both summands of an area's effect, the structured s and the independent v.

    Raising sᵢ by t must lower all n of its component by t / n, to keep their sum at zero. Their v
    then rise by t / n, so that the other areas' effects stay as they are.
    """
    of_structured, of_independent = multipliers[:, :1], multipliers[:, 1:]
    differences, sums = structure.besag.differences, structure.besag.constraints
    graph = sparse.csr_array(differences.T @ differences)
    membership = sparse.csr_array(sums.T)[levels]
    one_over_n = (membership**2).sum(1)
    # The structured effects sum to zero, so the mean of a component's v is that of its effects.
    mean_independent = _times(membership, effect @ sums.toarray().T)

    slope_v = of_independent * (effect[:, levels] - structured[:, levels])
    slope_s = of_structured * _times(graph[levels], structured) + of_independent * mean_independent
    across = of_independent * one_over_n
    precision_v, precision_s = of_independent, of_structured * graph.diagonal()[levels] + across
    determinant = precision_v * precision_s - across**2
    shift = -((precision_s - across) * slope_v + (precision_v - across) * slope_s) / determinant
    return shift, (precision_v + precision_s - 2 * across) / determinant
