"""``horseshoe(a + b + ...)``: many covariates, of which the data choose the few that matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, IntArray, Tensor
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.effects.priors import EffectPrior, ScalePrior, SlabPrior
from sae_pymc.hierarchy.effects.term import BOUNDS, Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.coverage import extrapolation_warnings, unit_covariate_warnings
from sae_pymc.inputs.frames import RowNames, numbers
from sae_pymc.inputs.random_terms import COVARIATES, RandomTerm
from sae_pymc.numerics.latent.structures import Horseshoe

_MOST_EXPECTED = 10


@dataclass(frozen=True, eq=False)
class StandardScores:
    """The `Reader` of some columns, standardised by the sample. An infinite ``sd`` gives zeros."""

    names: Sequence[str]
    mean: Array
    sd: Array

    def __call__(self, frame: pd.DataFrame, rows: RowNames, what: str) -> Array:
        values = np.column_stack([numbers(frame, name, rows, what) for name in self.names])
        return (values - self.mean) / self.sd

    def restored(self, scores: Array) -> tuple[list[str], Array]:
        """The covariates that vary, in their own units."""
        own = np.flatnonzero(np.isfinite(self.sd)).tolist()
        return [self.names[at] for at in own], self.mean[own] + self.sd[own] * scores[:, own]


@dataclass(frozen=True, eq=False, kw_only=True)
class HorseshoeTerm(Term):
    """The global scale's prior expects a few large effects, as judged from so many ``domains``."""

    words = (
        "a regression on standardised covariates under the regularised horseshoe, which shrinks "
        "most coefficients to about zero"
    )
    citation = "Piironen and Vehtari (2017), Electronic Journal of Statistics 11"
    reader: StandardScores
    domains: int

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return "horseshoe"

    @classmethod
    def reader_for(cls, call: RandomTerm, sample: pd.DataFrame) -> StandardScores:
        values = np.column_stack([numbers(sample, name) for name in call.covariates])
        varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(0)
        if not varies.any():
            raise InputError(f"No covariate of {call} varies in the sample. Leave the term out.")
        sd = np.where(varies, values.std(0), np.inf)
        return StandardScores(call.covariates, values.mean(0), sd)

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        reader, labels = cls.reader_for(call, sample.frame), pd.Index(call.covariates)
        notes = []
        if len(constant := labels[np.isinf(reader.sd)]):
            notes.append(
                f"The sample has one value of {listing(constant)}, so the horseshoe makes no use "
                "of it."
            )
        warnings = []
        if cells.what == sample.what:  # the cells are the rows of a table of areas
            names, values = reader.restored(cells.read(reader))
            warnings = extrapolation_warnings(names, values, cells.observed, cells.domains)
        return cls(
            call=call, name=name, structure=Horseshoe(len(labels)), labels=labels,
            level=np.zeros(len(cells.domain), np.intp), reader=reader, notes=tuple(notes),
            suffixes=("slab_variance", "global_scale", "local_scale"),
            domains=len(np.unique(sample.domain)), warnings=tuple(warnings),
        )  # fmt: skip

    @property
    def dimension(self) -> str:
        return self.name + COVARIATES

    def priors(self, scale: float, start: float) -> list[EffectPrior]:
        slab, overall, local = self.parameters
        count, positive = len(self.labels), BOUNDS["variance"]
        expected = min(_MOST_EXPECTED, count / 2)
        guess = scale * expected / (count - expected) / np.sqrt(self.domains)
        return [
            SlabPrior(slab, positive, scale, scale**2),
            # Chains begin where the covariates together could explain all the variation.
            ScalePrior(overall, positive, guess, scale / np.sqrt(count)),
            ScalePrior(local, positive, 1.0, 1.0, dimension=self.dimension, length=count),
        ]

    def doubts(
        self, sample: Array, weight: Array, area: IntArray, population: Array, areas: AreaTable
    ) -> list[str]:
        """Where the ``sample``'s rows of Z disagree with the areas' means in the ``population``."""
        (names, own), (_, theirs) = self.reader.restored(sample), self.reader.restored(population)
        return unit_covariate_warnings(names, own, weight, area, theirs, areas)

    def build(self, *parameters: Tensor) -> Tensor:
        slab, overall, local = parameters
        sd = overall * local / pt.sqrt(1 + (overall * local) ** 2 / slab)
        return pm.Normal(
            self.variable, 0, sd, dims=self.dimension, default_transform=Standardized()
        )
