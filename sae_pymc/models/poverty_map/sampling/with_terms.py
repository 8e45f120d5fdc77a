"""The poverty map's chain when the formula has further terms.

Given the households' variances, the model is a `GaussianField`. So those are the local parameters
of `AlternatingChains`, and are drawn as `chain` does.
"""

import numpy as np

from sae_pymc._types import Array
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.models.poverty_map.sampling import chain
from sae_pymc.models.poverty_map.sampling.chain import AREA, RATIO, UNIT
from sae_pymc.numerics.latent.alternating import CHAINS, AlternatingChains
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.shrinkage import ShrinkageMove
from sae_pymc.numerics.sparse.system import Conditional


class TermsChain(AlternatingChains):
    """Its draws have ``logs`` and the sampled areas' ``variances`` beside the effects.

    A point holds the further terms' ``parameters``, and then those of log τ² and log r that the
    model has. The latter are in ``logs`` too, beside log σ² and the log CV.
    """

    def __init__(
        self,
        sample: Households,
        model: GaussianField,
        data: chain.Statistics,
        parameters: Parameters,
        logs: Array,
        start: Array,
        rng: np.random.Generator,
    ) -> None:
        self.sample, self.data, self.parameters = sample, data, parameters
        self._sampled = np.unique(sample.cell_area)
        self._own = np.array([which for which in (AREA, RATIO) if data.free[which]], np.intp)
        proposed = np.append(parameters.proposed, parameters.width + np.arange(len(self._own)))
        super().__init__(model, np.append(start, logs[self._own]), proposed, rng)
        self.logs = np.tile(np.where(data.free, logs, -np.inf), (CHAINS, 1))
        self.variances = np.full((CHAINS, len(self._sampled)), np.exp(logs[UNIT]))
        self._jump = np.ones(4)
        self._shrink = model.field.horseshoe and ShrinkageMove(model.field, parameters)

    def _state(self, points: Array, chains: Array) -> tuple[Array, dict[str, Array]]:
        """The logs and every parameter by name, at ``points`` in the given ``chains``."""
        logs, count = self.logs[chains], self.parameters.width
        logs[:, self._own] = points[:, count:]
        unit, area, ratio, _ = np.exp(logs).T
        named = self.parameters.named(self.parameters.values(points[:, :count]))
        own = {"unit_variance": unit, "area_variance": area}
        return logs, own | {f"{self.sample.subarea}_variance": ratio * unit} | named

    def _given(self, named: dict[str, Array], chains: Array) -> tuple[Array, Conditional]:
        values = np.column_stack([named[name] for name in self.model.field.parameters])
        unit, precision = named["unit_variance"], None
        if self.data.free[chain.CV]:
            precision = np.ones((len(chains), self.sample.areas))
            precision[:, self._sampled] = unit[:, None] / self.variances[chains]
        return values, self.model.given(values, unit, precision)

    def log_density(self, points: Array) -> Array:
        chains = np.arange(len(points)) % len(self.logs)
        logs, named = self._state(points, chains)
        values, given = self._given(named, chains)
        density = self.model.log_determinants(values, given)
        density += given.squares() / named["unit_variance"] / 2
        if self.sample.subarea:
            density += self.sample.powers.cluster_terms(np.exp(logs[:, RATIO])).sum(1)
        of_terms = self.parameters.log_prior(points[:, : self.parameters.width])
        return density + of_terms + chain.joint_priors(self.data, logs)

    def draw_the_rest(self) -> dict[str, Array]:
        chains = np.arange(CHAINS)
        self.logs, named = self._state(self.points, chains)
        given, unit = self._given(named, chains)[1], named["unit_variance"]
        if self._shrink:  # with a draw of its own, since it leaves the other effects behind
            own = given.draw(self.rng, scale=unit)[:, self._shrink.latent]
            self.points = self._shrink(self.points, given, own, self.rng, unit)
            named = self._state(self.points, chains)[1]
            given = self._given(named, chains)[1]
        drawn = self.model.draw(given, unit, self.rng)
        squares = np.ascontiguousarray(self.sample.squares(drawn | named)[:, self._sampled])
        chain.update_variances(self.data, self.logs, squares, self.variances, self._jump, self.rng)
        del drawn["area_mean"]
        drawn.pop(f"{self.sample.subarea}_effect", None)  # those follow the new variances
        drawn |= {"logs": self.logs.copy(), "variances": self.variances.copy()}
        return drawn | {name: named[name] for name in self.parameters.names}

    def unite(self) -> None:
        super().unite()
        self.logs[:], self.variances[:] = self.logs[0], self.variances[0]

    def tune(self, draws: list[dict[str, Array]]) -> None:
        logs = [np.where(self.data.free, each["logs"], 0) for each in draws]
        self._jump = np.abs(np.diff(logs, axis=0)).mean((0, 1))
