"""The linear predictor of every model with random terms: η = offset + X β + Σ Zₖ effectₖ."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent.structures import Independent, Structure, structure_from


def level_matrix(level: IntArray, levels: int, values: Array | None = None) -> sparse.csr_array:
    """Z for rows that each have one ``level``, whose effects are multiplied by ``values``.

    ``values`` is (rows, effects of a level), and None is one intercept.
    """
    values = np.ones((len(level), 1)) if values is None else values
    width = values.shape[1]
    columns = (level[:, None] * width + np.arange(width)).ravel()
    starts = width * np.arange(len(level) + 1)
    return sparse.csr_array((values.ravel(), columns, starts), (len(level), levels * width))


def has_one_entry_a_row(matrix: sparse.csr_array) -> bool:
    return bool(np.all(np.diff(matrix.indptr) == 1))


@dataclass(frozen=True, eq=False)
class Effect:
    """A term of the formula as arrays, for some rows.

    Attributes
    ----------
    name, text
        What its variables' names begin with, and the term as it is written.
    parameters
        The names of the structure's parameters, the variance first.
    matrix
        Z: what multiplies each effect in each row, as (rows, effects).
    """

    name: str
    text: str
    parameters: tuple[str, ...]
    structure: Structure
    matrix: sparse.csr_array

    @classmethod
    def independent(
        cls, name: str, level: IntArray, levels: int, values: Array | None = None
    ) -> "Effect":
        """Independent effects that no term of a formula stands behind."""
        matrix = level_matrix(level, levels, values)
        return cls(name, name, (f"{name}_variance",), Independent(levels), matrix)

    @property
    def variable(self) -> str:
        return f"{self.name}_effect"

    @property
    def variance(self) -> str:
        return self.parameters[0]

    @property
    def count(self) -> int:
        return self.structure.count

    @cached_property
    def level(self) -> IntArray | None:
        """Each row's effect, if it has just one."""
        return self.matrix.indices.astype(np.intp) if has_one_entry_a_row(self.matrix) else None

    def times(self, draws: Array) -> Array:
        """Z times (draws, effects), as (draws, rows)."""
        if self.level is None:
            is_dense = 4 * self.matrix.nnz > self.matrix.shape[0] * self.count
            return draws @ (self.matrix.toarray() if is_dense else self.matrix).T
        own = draws.take(self.level, axis=1)
        return own if np.all(self.matrix.data == 1) else own * self.matrix.data

    def information(self, weight: Array) -> Array:
        """The diagonal of Z' diag(weight) Z."""
        return self.matrix.power(2).T @ weight

    def groups_reached(self, group: IntArray) -> IntArray:
        """For each effect, how many groups of the rows have it."""
        entries, groups = self.matrix.tocoo(), int(group.max()) + 1
        pairs = np.unique(entries.col.astype(np.int64) * groups + group[entries.row])
        return np.bincount(pairs // groups, minlength=self.count)

    def as_dict(self) -> dict[str, Any]:
        """The form in which a saved fit holds it."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return own | {"structure": self.structure.as_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Effect":
        own: dict[str, Any] = {**saved, "structure": structure_from(saved["structure"])}
        return cls(**own)


@dataclass(frozen=True, eq=False)
class Predictor:
    """X and each term's Z for some rows: a sample, a population's cells, or sums of those."""

    design: Array
    effects: tuple[Effect, ...]
    offset: Array | float = 0.0

    @classmethod
    def from_saved(cls, design: Array, effects: Sequence[dict[str, Any]]) -> "Predictor":
        return cls(design, tuple(map(Effect.from_dict, effects)))

    @property
    def saved_effects(self) -> tuple[dict[str, Any], ...]:
        return tuple(effect.as_dict() for effect in self.effects)

    @property
    def matrices(self) -> tuple[sparse.csr_array, ...]:
        return tuple(effect.matrix for effect in self.effects)

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: IntArray | slice) -> "Predictor":
        offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset
        return self.for_rows(self.design[rows], [each[rows] for each in self.matrices], offset)

    def for_rows(
        self, design: Array, matrices: Sequence[sparse.csr_array], offset: Array | float = 0.0
    ) -> "Predictor":
        """The same coefficients and effects in other rows."""
        pairs = zip(self.effects, matrices, strict=True)
        return Predictor(design, tuple(replace(each, matrix=z) for each, z in pairs), offset)

    def at(self, posterior: Samples) -> Array:
        """η as (draws, rows)."""
        total = posterior["coefficients"] @ self.design.T
        for effect in self.effects:
            if effect.matrix.nnz:
                total += effect.times(posterior[effect.variable])
        return total + self.offset if np.any(self.offset) else total
