"""The poverty map's chain when the formula has further terms.

Given the households' variances, the model is a `GaussianField`. So a sweep moves the parameters of
all effects by independence Metropolis, with the effects integrated out; draws the effects and the
coefficients together; and then draws the variances as `chain` does.
"""

import numpy as np

from sae_pymc._types import Array
from sae_pymc.models.poverty_map.households import Households
from sae_pymc.models.poverty_map.sampling import chain
from sae_pymc.models.poverty_map.sampling.chain import AREA, RATIO, UNIT
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.laplace.proposal import SkewedProposal
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.samplers.density import guarded
from sae_pymc.numerics.samplers.independence_metropolis import climb
from sae_pymc.numerics.sparse.lanes import WIDTH
from sae_pymc.numerics.sparse.system import Conditional

_CHAINS = WIDTH  # the sparse kernels handle this many for the price of one
_FIRST_SWEEPS, _STAGES = 6, (20, 30, 50)
_MOVES_IN_SWEEP, _MOST_PROPOSALS = 2.0, 24


class TermsChain:
    """`_CHAINS` chains that move in step.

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
        self.sample, self.model, self.data, self.parameters = sample, model, data, parameters
        self.rng, self._sampled = rng, np.unique(sample.cell_area)
        self._own = np.array([which for which in (AREA, RATIO) if data.free[which]], np.intp)
        self.logs = np.tile(np.where(data.free, logs, -np.inf), (_CHAINS, 1))
        self.points = np.tile(np.append(start, logs[self._own]), (_CHAINS, 1))
        self.variances = np.full((_CHAINS, len(self._sampled)), np.exp(logs[UNIT]))
        self._jump, self._proposals = np.ones(4), 2 * self.points.shape[1]

    def _state(self, points: Array, chains: Array) -> tuple[Array, dict[str, Array]]:
        """The logs and every parameter by name, at ``points`` in the given ``chains``."""
        logs, count = self.logs[chains], len(self.parameters.names)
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

    def _log_density(self, points: Array) -> Array:
        """Given the variances, of each chain in turn."""
        chains = np.arange(len(points)) % len(self.logs)
        logs, named = self._state(points, chains)
        values, given = self._given(named, chains)
        density = self.model.log_determinants(values, given)
        density += given.squares() / named["unit_variance"] / 2
        if self.sample.subarea:
            density += self.sample.powers.cluster_terms(np.exp(logs[:, RATIO])).sum(1)
        of_terms = self.parameters.log_prior(points[:, : len(self.parameters.names)])
        return density + of_terms + chain.joint_priors(self.data, logs)

    def _move(self, proposal: SkewedProposal) -> float:
        """Several Metropolis steps, with their proposals evaluated at once. Returns their rate."""
        proposed, scores = proposal.draw(self._proposals * _CHAINS, self.rng)
        points = np.vstack([self.points, proposed])
        of_proposal = proposal.log_density(np.vstack([proposal.scores(self.points), scores]))
        step = max(_CHAINS, self.model.system.points_per_block)
        density = [
            guarded(self._log_density)(points[at : at + step]) for at in range(0, len(points), step)
        ]
        held, *ratios = (np.concatenate(density) - of_proposal).reshape(-1, _CHAINS)
        moves = 0
        for ratio, own in zip(ratios, proposed.reshape(len(ratios), _CHAINS, -1), strict=True):
            accepted = ratio + self.rng.standard_exponential(_CHAINS) > held
            self.points[accepted], held[accepted] = own[accepted], ratio[accepted]
            moves += accepted.sum()
        return moves / len(proposed)

    def _draw_the_rest(self) -> dict[str, Array]:
        """The effects and the coefficients, which it returns; and then the variances."""
        chains = np.arange(_CHAINS)
        self.logs, named = self._state(self.points, chains)
        drawn = self.model.draw(self._given(named, chains)[1], named["unit_variance"], self.rng)
        squares = np.ascontiguousarray(self.sample.squares(drawn | named)[:, self._sampled])
        chain.update_variances(self.data, self.logs, squares, self.variances, self._jump, self.rng)
        del drawn["area_mean"]
        drawn.pop(f"{self.sample.subarea}_effect", None)  # those follow the new variances
        return drawn | {name: named[name] for name in self.parameters.names}

    def _warm_up(self) -> SkewedProposal:
        for _ in range(2):
            for _ in range(_FIRST_SWEEPS):
                self._draw_the_rest()
            # A climb needs one density, so all chains take the first one's variances.
            self.logs[:], self.variances[:] = self.logs[0], self.variances[0]
            self.points[:], covariance = climb(self._log_density, self.points[0], self.rng)
        proposal = SkewedProposal.normal(self.points[0].copy(), 1.5 * covariance)
        for length in _STAGES:
            visited, logs, acceptance = [], [], 0.0
            for _ in range(length):
                acceptance += self._move(proposal) / length
                self._draw_the_rest()
                visited.append(self.points.copy())
                logs.append(np.where(self.data.free, self.logs, 0))
            proposal = proposal.refitted(np.concatenate(visited[length // 5 :]))
            self._jump = np.abs(np.diff(logs, axis=0)).mean((0, 1))
        wanted = _MOVES_IN_SWEEP / max(acceptance, _MOVES_IN_SWEEP / _MOST_PROPOSALS)
        self._proposals = int(np.ceil(wanted))
        return proposal

    def draw(self, run: Run) -> tuple[Array, Array, dict[str, Array]]:
        """Draws of ``logs``, of ``variances`` and of all else, with the chains laid end to end."""
        proposal, length = self._warm_up(), -(-run.total // _CHAINS)
        kept: dict[str, Array] = {}
        for index in range(length):
            self._move(proposal)
            drawn = self._draw_the_rest() | {"logs": self.logs, "variances": self.variances}
            for name, values in drawn.items():
                if not index:
                    kept[name] = np.empty((_CHAINS, length, *values.shape[1:]))
                kept[name][:, index] = values
            run.report(index / length)
        flat = {name: x.reshape(-1, *x.shape[2:])[: run.total] for name, x in kept.items()}
        return flat.pop("logs"), flat.pop("variances"), flat
