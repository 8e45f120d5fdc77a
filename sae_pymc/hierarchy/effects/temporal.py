"""``rw1(t)``, ``rw2(t)`` and ``ar1(t)``: effects that are alike at nearby times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.conditioning import sparse_times
from sae_pymc.hierarchy.effects.distributions import intrinsic, markov_field
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.transforms import Standardized
from sae_pymc.inputs.domains import factorize_domains
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.inputs.time import Times, is_time, read_times
from sae_pymc.numerics.latent.structures import Autoregressive, SlopedWalks, Walk

_LEAST_JUMP = 30
# A walk that is longer than this takes minutes, which is no use if hardly a step has a row.
_MOST_EMPTY_STEPS, _LEAST_FILLED_SHARE = 20_000, 0.01


def _default_name(call: RandomTerm) -> str:
    return "local_trend" if call.by else "trend"


def _level_warnings(call: RandomTerm) -> tuple[str, ...]:
    if not call.lacks_levels:
        return ()
    by = ":".join(call.by)
    return (
        f"Each walk of {call} sums to zero, and nothing in the formula lets one '{by}' stay above "
        f"another, so intervals may be too short. Add (1 | {by}).",
    )


def _step_notes(call: RandomTerm, times: Times) -> tuple[str, ...]:
    """Name the step unless it is the obvious one, since a stray time can make it very short."""
    present, name, notes = len(np.unique(times.step)), call.groups[0], []
    missing = int(times.step.max()) + 1 - present
    gaps = f", and {missing:,} of its {missing + present:,} steps have no row" if missing else ""
    if missing or times.words.split()[0] != "1" or (times.unit and str(times.label(0)).isdecimal()):
        notes.append(f"In {call}, a step of '{name}' is {times.words}{gaps}.")
    if times.overlap:
        notes.append(
            f"The periods of '{name}' overlap. If they share their samples, the errors are "
            "correlated, which fay_herriot allows for only with sampling_correlation."
        )
    return tuple(notes)


def _jump_warnings(call: RandomTerm, times: Times) -> tuple[str, ...]:
    """Plain numbers that run on and then leap are a code for something else, as 9912 to 10001."""
    steps = np.unique(times.step)
    gaps = np.diff(steps)
    if times.unit or not len(gaps) or np.median(gaps) > 1 or gaps.max() < _LEAST_JUMP:
        return ()
    before, after = (times.label(step) for step in steps[gaps.argmax() :][:2])
    if is_time(pd.Index([before, after])):  # years
        return ()
    return (
        f"{call} takes '{call.groups[0]}' as plain numbers, so '{after}' is {gaps.max():,} steps "
        f"after '{before}'. If they are codes for periods, write them with the year in full, as "
        "in 2021-12 or 2021Q4.",
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Walk1Term(Term):
    """``time`` is each cell's, from the middle of the data. ``groups`` have a walk each."""

    words = "a trend over time that is a random walk"
    order: ClassVar[int] = 1
    most_steps: ClassVar[int] = 100_000
    structure: Walk | SlopedWalks
    time: Array
    groups: pd.Index

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return _default_name(call)

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        times = read_times(cells.frame, call.groups[0], cells.what)
        cells.require_observed(call, times.step, 2 * cls.order)
        count, seen = int(times.step.max()) + 1, times.step[cells.observed]
        is_empty = len(np.unique(times.step)) < _LEAST_FILLED_SHARE * count
        if count > (most := min(cls.most_steps, _MOST_EMPTY_STEPS if is_empty else count)):
            raise InputError(
                f"The term {call} would have {count:,} steps of {times.words}, from "
                f"{times.label(0)} to {times.label(count - 1)}, and can have {most:,}. "
                "Look for a stray time, or round the times to a longer step."
            )
        first, last = int(seen.min()), int(seen.max())
        steps = pd.Index([times.label(step) for step in range(count)])
        level, labels, groups = cells.copies(call, times.step, steps)
        return cls(
            call=call, name=name, level=level, labels=labels, groups=groups,
            structure=Walk(len(labels), cls.order, first, last, len(groups)),
            time=times.size * (times.step - (first + last) / 2),
            notes=_step_notes(call, times),
            warnings=(*_level_warnings(call), *_jump_warnings(call, times)),
        )  # fmt: skip

    def build(self, *parameters: Tensor) -> Tensor:
        walks, dims = self.structure, self.dimension
        if isinstance(walks, Walk):
            return intrinsic(self.variable, walks, parameters[0], dims)
        bends = intrinsic(f"{self.name}_structured", walks.structured, parameters[0], dims)
        pm.modelcontext(None).add_coord(group := f"{self.name}_group", self.groups.tolist())
        slope = pm.Normal(
            f"{self.name}_slope", 0, pt.sqrt(parameters[1]), dims=group,
            default_transform=Standardized(),
        )  # fmt: skip
        effect = bends + sparse_times(walks.loadings, slope)
        return pm.Deterministic(self.variable, effect, dims=dims)


@dataclass(frozen=True, eq=False, kw_only=True)
class Walk2Term(Walk1Term):
    """The common slope joins the regression. Under ``by``, each group departs from it at random."""

    words = "a smooth trend over time, whose slope is a random walk"
    order = 2
    most_steps = 1_000  # the precision's condition number grows as their fourth power

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        term = super().construct(call, name, sample, cells)
        if not call.by:
            return term
        walks = term.structure
        sloped = SlopedWalks(walks.count, walks.first, walks.last, walks.copies)
        return replace(term, structure=sloped, suffixes=("variance", "slope_variance"))

    @property
    def null_space(self) -> dict[str, Array]:
        return {self.call.over[0]: self.time}


@dataclass(frozen=True, eq=False, kw_only=True)
class Ar1Term(Term):
    suffixes: tuple[str, ...] = ("variance", "autocorrelation")
    words = "a stationary first-order autoregression over time"

    @classmethod
    def default_name(cls, call: RandomTerm, area: Sequence[str]) -> str:
        return _default_name(call)

    @classmethod
    def construct(cls, call: RandomTerm, name: str, sample: Rows, cells: Rows) -> Self:
        times = read_times(cells.frame, call.groups[0], cells.what)
        cells.require_observed(call, times.step, 2)
        level, labels, per_domain = cells.levels(call)
        step, series = np.zeros((2, len(labels)), np.intp)
        step[level] = times.step
        if call.by:
            series[level] = factorize_domains(cells.frame, call.by, cells.what)[0]
        order = np.lexsort((step, series))
        previous = np.arange(len(labels))
        follows = np.diff(series[order]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        if not follows.any():
            raise InputError(f"No series in {call} has two times. Leave the term out.")
        return cls(
            call=call, name=name, level=level, labels=labels, per_domain=per_domain,
            structure=Autoregressive(len(labels), previous, step - step[previous]),
            notes=_step_notes(call, times), warnings=_jump_warnings(call, times),
        )  # fmt: skip

    def build(self, *parameters: Tensor) -> Tensor:
        return markov_field(self.variable, self.structure, _ar1, parameters, self.dimension)


def _ar1(structure: Autoregressive, effect: Tensor, variance: Tensor, rho: Tensor) -> Tensor:
    """Each effect given the one before it in its series."""
    correlation = (structure.gap > 0) * rho ** np.maximum(structure.gap, 1)
    mean = correlation * effect[pt.as_tensor(structure.previous)]
    return pm.logp(pm.Normal.dist(mean, pt.sqrt(variance * (1 - correlation**2))), effect).sum()
