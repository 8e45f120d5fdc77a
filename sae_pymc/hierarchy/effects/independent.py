"""``(1 | g)`` and ``(0 + x | g)``: independent effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.population import Reader, read_column
from sae_pymc.inputs.random_terms import RandomTerm, as_name
from sae_pymc.numerics.latent.structures import Independent


@dataclass(frozen=True, eq=False, kw_only=True)
class IndependentTerm(Term):
    words = "an independent effect for each level"

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        if len(area) == 1:
            words = ["area" if group == area[0] else group for group in call.groups]
        else:
            words = ["domain"] if set(call.groups) == set(area) else list(call.groups)
        words += [] if call.slope is None else [call.slope, "slope"]
        return as_name(words)

    @classmethod
    def reader_for(cls, call: RandomTerm, sample: pd.DataFrame) -> Reader | None:
        return None if call.slope is None else partial(read_column, call.slope)

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        level, labels, per_domain = cells.levels(call)
        scale = 1.0
        if (reader := cls.reader_for(call, sample.frame)) is not None:
            if not (slope := sample.read(reader)).any():
                raise InputError(f"The slope in {call} is zero for every sampled row.")
            scale = float(np.mean(slope**2) ** -0.5)
        return cls(
            call=call, name=name, structure=Independent(len(labels)), level=level, labels=labels,
            per_domain=per_domain, reader=reader, scale=scale,
        )  # fmt: skip

    def build(self, *parameters: Tensor) -> Tensor:
        (variance,) = parameters
        sd = pt.sqrt(variance)
        return pm.Normal(
            self.variable, 0, sd, dims=self.dimension, default_transform=Standardized()
        )
