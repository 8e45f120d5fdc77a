"""The second stage: one affine map of the coefficients and the effects.

A fit holds the draws of both stages. The first's have `UNADJUSTED` before their names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from sae_pymc._types import Array, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.run import Draws, Route, Run

UNADJUSTED = "unadjusted_"


def first_stage(posterior: Samples) -> Samples:
    """The draws with the first stage's variables under the plain names."""
    earlier = [name for name in posterior if name.startswith(UNADJUSTED)]
    return {**posterior, **{name.removeprefix(UNADJUSTED): posterior[name] for name in earlier}}


def as_outside_figures(constraint: Constraint | None) -> Constraint | None:
    """The benchmark as a pseudo-posterior is conditioned on it.

    Nandram and Toto's allowance for a figure that is the sample's own needs the sample's true
    distribution, which a weighted likelihood is not.
    """
    return None if constraint is None else replace(constraint, from_sample=False)


def map_between_normals(before: Array, after: Array) -> Array:
    """Of the matrices that turn one precision into another, the one that moves the draws least."""
    eigenvalues, vectors = linalg.eigh((after + after.T) / 2, (before + before.T) / 2)
    return (vectors / np.sqrt(eigenvalues)) @ vectors.T @ before


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The map from the first stage's β* and effects v* to those that are reported::

        β = β* + change,    v = v* - loadings @ change,    change = shift + stretch @ β*

    ``loadings`` has one (effects, terms) matrix for each term. The methods take arrays with
    the draws first, or PyTensor variables.
    """

    shift: Array
    stretch: Array
    loadings: list[Array]

    def change(self, unadjusted: Any) -> Any:
        return unadjusted @ self.stretch.T + self.shift

    def coefficients(self, unadjusted: Any) -> Any:
        return unadjusted + self.change(unadjusted)

    def effects(self, term: int, effects: Any, unadjusted: Any) -> Any:
        return effects - self.change(unadjusted) @ self.loadings[term].T

    def target(self, design: Array, effects: Sequence[Any]) -> tuple[Array, Array]:
        """Rewrite ``design @ β + Σ effects[k] @ v[k]`` in terms of β* and v*.

        Returns the matrix that multiplies β*, and a constant. Those of v* stay as they are.
        """
        net = design - sum(z @ loading for z, loading in zip(effects, self.loadings, strict=True))
        return design + net @ self.stretch, net @ self.shift


@dataclass(frozen=True, eq=False)
class SecondStage:
    """An `Adjustment` of the variables ``effects``, which are first multiplied by ``scales``."""

    adjustment: Adjustment
    effects: Sequence[str]
    scales: Sequence[Any] | None = None

    def variables(self, coefficients: Any, effects: Sequence[Any]) -> dict[str, Any]:
        """The reported variables by name, from the first stage's draws or PyTensor variables."""
        found = {"coefficients": self.adjustment.coefficients(coefficients)}
        for index, (name, own) in enumerate(zip(self.effects, effects, strict=True)):
            own = own if self.scales is None else own * self.scales[index]
            found[name] = self.adjustment.effects(index, own, coefficients)
        return found

    def applied_to(self, drawn: Samples) -> dict[str, Array]:
        """Both stages' draws, from the first's under the plain names."""
        moved = self.variables(drawn["coefficients"], [drawn[name] for name in self.effects])
        return {**drawn, **{UNADJUSTED + name: drawn[name] for name in moved}, **moved}

    def after(self, route: Route) -> Route:
        """``route``, which draws the first stage, followed by this stage."""

        def both(run: Run) -> Draws:
            draws = route(run)
            return replace(draws, variables=self.applied_to(draws.variables))

        return both
