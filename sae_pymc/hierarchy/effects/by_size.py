"""``by_size(area)``: independent effects that vary more in small areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.frames import refuse
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.numerics.latent.structures import Scaled


@dataclass(frozen=True, eq=False, kw_only=True)
class BySizeTerm(Term):
    """The variance is the average over the levels, so its prior does not depend on their unit."""

    words = "an independent effect whose variance falls as one over the population size"

    structure: Scaled

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return "by_size"

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        if cells.domain_size is None:
            raise InputError(f"{call} needs the population sizes. Name their column with size=.")
        level, labels, per_domain = cells.levels(call)
        of_domain = np.zeros(len(cells.domains), np.intp)
        of_domain[cells.domain] = level
        if np.any(of_domain[cells.domain] != level):
            raise InputError(
                f"The levels of {call} must be whole areas, as in by_size({':'.join(cells.area)})."
            )
        size = np.bincount(of_domain, cells.domain_size, len(labels))
        refuse(~(size > 0), f"{call} divides by the population size, which is zero", labels)
        return cls(
            call=call, name=name, structure=Scaled(len(labels), 1 / size / np.mean(1 / size)),
            level=level, labels=labels, per_domain=per_domain,
        )  # fmt: skip

    def build(self, *parameters: Tensor) -> Tensor:
        (variance,) = parameters
        sd = pt.sqrt(variance * self.structure.relative_variance)
        return pm.Normal(
            self.variable, 0, sd, dims=self.dimension, default_transform=Standardized()
        )
