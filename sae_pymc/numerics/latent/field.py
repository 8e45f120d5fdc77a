"""A sum of effects and a regression, as one latent vector x with a sparse prior precision."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._runtime.memory import available_memory
from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.numerics.latent.parameters import consecutive
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.latent.structures import Horseshoe, Independent, OwnVariances
from sae_pymc.numerics.sparse.pattern import FactorTooLarge
from sae_pymc.numerics.sparse.system import System, affordable_entries


class Field:
    """x holds each effect's latent vector, and then the coefficients of ``fixed``, if any.

    Methods take the values of `parameters` at G points, as (G, ``width``).

    Attributes
    ----------
    slices, coefficients
        Where each effect lies in x, and where the coefficients do.
    """

    def __init__(self, effects: Sequence[Effect], fixed: Array | None = None) -> None:
        self.effects = tuple(effects)
        self.fixed = np.empty((effects[0].matrix.shape[0], 0)) if fixed is None else fixed
        self.parameters = [name for effect in effects for name in effect.parameters]
        self._own = consecutive([each.structure.width(len(each.parameters)) for each in effects])
        self.width = self._own[-1].stop
        sizes = [effect.structure.to_levels.shape[1] for effect in effects]
        *self.slices, self.coefficients = consecutive([*sizes, self.fixed.shape[1]])
        self.size = self.coefficients.stop

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The linear predictor of the rows is ``matrix @ x``."""
        return self.combination([effect.matrix for effect in self.effects], self.fixed)

    def combination(self, of_levels: Sequence[sparse.sparray], fixed: Array) -> sparse.csr_array:
        """Rows over x, from rows over each effect's levels and over the coefficients."""
        pairs = zip(of_levels, self.effects, strict=True)
        blocks = [rows @ effect.structure.to_levels for rows, effect in pairs]
        return sparse.hstack([*blocks, sparse.csr_array(fixed)], format="csr")

    def placed(self, matrix: sparse.sparray | Array, at: slice) -> sparse.coo_array:
        """A square matrix over a part of x, as one over all of it."""
        own = sparse.coo_array(matrix)
        places = (own.row + at.start, own.col + at.start)
        return sparse.coo_array((own.data, places), (self.size, self.size))

    @cached_property
    def penalties(self) -> list[sparse.sparray]:
        """The penalties of the effects' prior precision. That of the coefficients is zero."""
        penalties = []
        for effect, at in zip(self.effects, self.slices, strict=True):
            try:
                penalties += [self.placed(penalty, at) for penalty in effect.structure.penalties()]
            except FactorTooLarge:  # scaling an intrinsic effect takes a factor of its own
                raise _too_large(effect) from None
        return penalties

    @cached_property
    def constraints(self) -> sparse.csr_array:
        rows = [effect.structure.constraints for effect in self.effects]
        return sparse.block_diag([*rows, sparse.csr_array((0, self.fixed.shape[1]))], format="csr")

    def multipliers(self, values: Array) -> Array:
        """The multiplier of each of `penalties`."""
        pairs = zip(self.effects, self._own, strict=True)
        return np.hstack([effect.structure.multipliers(values[:, own]) for effect, own in pairs])

    def log_determinant(self, values: Array) -> Array:
        """That of the effects' prior precision where the constraints hold, up to a constant."""
        pairs = zip(self.effects, self._own, strict=True)
        return np.sum([each.structure.log_determinant(values[:, own]) for each, own in pairs], 0)

    @property
    def is_independent(self) -> bool:
        """Whether the prior links no two variables."""
        return all(isinstance(effect.structure, Independent) for effect in self.effects)

    @property
    def horseshoe(self) -> tuple[Effect, slice] | None:
        """That effect and its place in x, if there is one."""
        pairs = zip(self.effects, self.slices, strict=True)
        return next((pair for pair in pairs if isinstance(pair[0].structure, Horseshoe)), None)

    @property
    def own_variances(self) -> tuple[slice, slice] | None:
        """If an effect has `OwnVariances`: their place among the values, and its place in x."""
        each = zip(self.effects, self._own, self.slices, strict=True)
        return next((x[1:] for x in each if isinstance(x[0].structure, OwnVariances)), None)

    def variables(self, latent: Array) -> dict[str, Array]:
        """The effects in draws of x, under their names in the PyMC model."""
        return {
            f"{effect.name}_{suffix}": draws
            for effect, at in zip(self.effects, self.slices, strict=True)
            for suffix, draws in effect.structure.variables(latent[:, at]).items()
        }

    def system(self, more: Sequence[sparse.sparray] = (), **options: Any) -> System:
        """The `System` of `penalties` and then ``more``. One too large for memory is refused."""
        try:
            return System(
                [*self.penalties, *more], dense=self.fixed.shape[1], constraints=self.constraints,
                ending=slice(0) if self.horseshoe is None else self.horseshoe[1], **options,
            )  # fmt: skip
        except FactorTooLarge as error:  # blame the terms whose levels fill most of the factor
            order = np.argsort([-error.entries[at].sum() for at in self.slices])
            raise _too_large(*(self.effects[index] for index in order[:2])) from None


def _too_large(effect: Effect, other: Effect | None = None) -> InputError:
    beside = "" if other is None else f" beside {other.text}"
    return InputError(
        f"The term {effect.text}, with {effect.structure.count:,} levels{beside}, links so many "
        f"effects that the model's sparse factor would need over {affordable_entries():,.0f} "
        f"entries, more than the {available_memory() / 1e9:,.1f} GB of free memory can hold. "
        "Leave the term out, give it fewer levels or neighbours, or fit the regions one by one."
    )
