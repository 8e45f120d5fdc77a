"""``correlated(outcome, by=area)``: an effect for each outcome, correlated within an area."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from sae_pymc._types import Array, IntArray, Tensor
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.effects.distributions import markov_field
from sae_pymc.hierarchy.effects.lkj import CorrelationPrior, cholesky_of
from sae_pymc.hierarchy.effects.priors import EffectPrior
from sae_pymc.hierarchy.effects.term import BOUNDS, Rows, Term
from sae_pymc.inputs.domains import factorize_domains, flat_labels
from sae_pymc.inputs.outcomes import in_own_order
from sae_pymc.inputs.random_terms import RandomTerm, as_name, as_names
from sae_pymc.inputs.twins import check_levels
from sae_pymc.numerics.latent.structures import Correlated

MOST_OUTCOMES = 6  # with 21 parameters, beyond which the chains' proposals are seldom accepted


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedTerm(Term):
    """``outcome`` is each cell's position among the ``outcomes``.

    ``spreads`` take the place of ``scale``, since each outcome may have a unit of its own.
    """

    words = (
        "an effect for each outcome in each group, where each outcome has its own variance and "
        "the outcomes are correlated"
    )
    citation = "Datta, Fay and Ghosh (1991), Proceedings of the Census Bureau's Research Conference"

    structure: Correlated
    outcome: IntArray
    outcomes: pd.Index
    spreads: Array

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return as_name(call.over)

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        if not call.by:
            raise InputError(
                f"Say within what the effects of {call} are correlated, as in "
                f"correlated({':'.join(call.over)}, by={_other_columns(call, cells)})."
            )
        outcome, outcomes = _outcomes(call, cells)
        slot, every, groups = cells.copies(call, outcome, outcomes)
        level, labels, per_domain, position = cells.in_copies(call, slot, every)
        if len(np.unique(slot[cells.observed] // len(outcomes))) == len(
            np.unique(slot[cells.observed])
        ):
            raise InputError(
                f"No '{':'.join(call.by)}' has data on two values of '{':'.join(call.over)}', so "
                f"nothing tells how the effects of {call} correlate. Leave the term out."
            )
        suffixes = tuple(f"{own}_variance" for own in as_names(outcomes))
        return cls(
            call=call, name=name, level=level, labels=labels, per_domain=per_domain,
            structure=Correlated(len(labels), position.reshape(len(groups), -1)),
            suffixes=(*suffixes, "correlation"), outcome=outcome, outcomes=outcomes,
            spreads=_spreads(cells, outcome),
        )  # fmt: skip

    @property
    def pairs(self) -> list[str]:
        later, earlier = np.tril_indices(len(self.outcomes), -1)
        return [
            f"{self.outcomes[a]}, {self.outcomes[b]}" for a, b in zip(earlier, later, strict=True)
        ]

    @property
    def coordinates(self) -> dict[str, list[object]]:
        return super().coordinates | {f"{self.name}_pair": list(self.pairs)}

    @property
    def scales(self) -> list[float]:
        return [*self.spreads.tolist(), 1.0]

    def priors(self, scale: float, start: float) -> list[EffectPrior]:
        *variances, correlation = self.parameters
        of_pairs = {"dimension": f"{self.name}_pair", "length": len(self.pairs)}
        return [
            *(
                EffectPrior(name, BOUNDS["variance"], scale * spread, start)
                for name, spread in zip(variances, self.spreads, strict=True)
            ),
            CorrelationPrior(correlation, (-1.0, 1.0), 1.0, **of_pairs),  # type: ignore[arg-type]
        ]

    @property
    def null_space(self) -> dict[str, Array]:
        """Each outcome has an intercept, whether or not the formula gives it one."""
        column, later = ":".join(self.call.over), list(enumerate(self.outcomes))[1:]
        return {f"{column}[T.{label}]": 1.0 * (self.outcome == at) for at, label in later}

    def build(self, *parameters: Tensor) -> Tensor:
        *variances, correlations = parameters
        values = [*variances, *(correlations[at] for at in range(len(self.pairs)))]
        return markov_field(
            self.variable, self.structure, _log_density, values, self.dimension,
            _Whitened(self.structure),
        )  # fmt: skip


def _other_columns(call: RandomTerm, cells: Rows) -> str:
    return ":".join(name for name in cells.area if name not in call.over) or "area"


def _outcomes(call: RandomTerm, cells: Rows) -> tuple[IntArray, pd.Index]:
    """Each cell's outcome, and the outcomes in an order that is not the rows'."""
    codes, found = factorize_domains(cells.frame, call.over, cells.what)
    check_levels(found, cells.what)
    found, column = flat_labels(found), ":".join(call.over)
    if not 2 <= len(found) <= MOST_OUTCOMES:
        raise InputError(
            f"{call} takes 2 to {MOST_OUTCOMES} values of '{column}', and there are "
            f"{len(found):,}. The outcomes come first, and the areas go in by=."
        )
    if len(unseen := found.delete(np.unique(codes[cells.observed]))):
        raise InputError(
            f"{call} needs data on every value of '{column}', and has none on {listing(unseen)}. "
            "Leave those rows out."
        )
    outcomes = in_own_order(found, cells.frame[call.over[0]].dtype if len(call.over) == 1 else None)
    return outcomes.get_indexer(found)[codes], outcomes


def _spreads(cells: Rows, outcome: IntArray) -> Array:
    """Each outcome's standard deviation, relative to that of all together."""
    if cells.response is None:
        return np.ones(outcome.max() + 1)
    response = pd.Series(cells.response[cells.observed])
    spreads = (response.groupby(outcome[cells.observed]).std() / response.std()).to_numpy()
    return np.where(spreads > 0, spreads, 1.0)


def _root(structure: Correlated, values: Tensor) -> Tensor:
    """The Cholesky factor of a group's covariance."""
    size = structure.members.shape[1]
    return pt.sqrt(values[:size, None]) * cholesky_of(values[size:], size)


def _scores(structure: Correlated, effect: Tensor, root: Tensor) -> Tensor:
    """Independent standard normal values, as (outcomes, groups)."""
    return pt.linalg.solve_triangular(root, effect[structure.members.T], lower=True)


def _log_density(structure: Correlated, effect: Tensor, *values: Tensor) -> Tensor:
    root = _root(structure, pt.stack(values))
    of_scores = pm.logp(pm.Normal.dist(), _scores(structure, effect, root)).sum()
    return of_scores - len(structure.members) * pt.log(pt.diagonal(root)).sum()


class _Whitened(Transform):
    """Sample the effects as their `_scores`."""

    name = "scores"

    def __init__(self, structure: Correlated) -> None:
        self.structure, self.position = structure, np.argsort(structure.members.T.ravel())

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _scores(self.structure, value, _root(self.structure, inputs[-1])).ravel()

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        scores = value.reshape(self.structure.members.T.shape)
        return pt.dot(_root(self.structure, inputs[-1]), scores).ravel()[self.position]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = _root(self.structure, inputs[-1])
        return len(self.structure.members) * pt.log(pt.diagonal(root)).sum()
