"""Markov chains for a density on a few dimensions, evaluated in large batches.

Newton's method finds the mode. Rounds of importance sampling then shape a mixture of t
distributions after the target (Cornuet et al. 2012). That mixture is frozen and becomes the
proposal of an independence Metropolis chain, whose proposals do not depend on its state and so
are evaluated all at once. What the mixture misses costs thinning, never correctness.
"""

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.samplers.density import LogDensity, guarded
from sae_pymc.numerics.samplers.t_mixture import Proposal, equal_shares

ATTEMPTS = 3  # another run follows only if a chain got stuck, and is thinned twice as much
BATCH = 4096  # points at a time: enough to hide Python's overhead, and few enough to stay in cache
WARM_UP = 25  # short, since chains start from an importance sample of the target
MOST_ROUNDS = 14  # of adaptation, which stops earlier once the proposal serves
MOST_COMPONENTS = 12  # each adds to the cost of every proposal
MOST_THINNING = 24  # beyond this, local moves help more than further proposals
LONGEST_STAY = 4.0
"""The autocorrelation time allowed in the 5% of the target where a chain sticks the most."""


def sample_density(
    log_density: LogDensity, start: Array, run: Run, least_thinning: int = 1
) -> Array:
    """Draw ``run.chains`` chains from an unnormalised density on R^k, as (run.total, k).

    Parameters
    ----------
    log_density
        Maps points (G, k) to (G,). NaN and infinities count as zero density, and floating-point
        warnings are silenced. Points can lie very far out, so it must not raise there. G can be
        many thousands.
    start
        A rough guess (k,), in coordinates where a step of 1 is a large but not absurd move. Give
        several guesses, as (guesses, k), if there may be narrow modes far apart.
    least_thinning
        Proposals for each kept draw, at the least: worth raising where they are cheap.
    """
    density = guarded(log_density)
    fitted, pool = _explore(density, start, run)
    for attempt in range(ATTEMPTS):
        fitted = _adapt(density, fitted, pool, run)
        proposal = defended(fitted)
        thinning = max(pool.thinning(proposal), least_thinning) * 2**attempt
        first = pool.points[run.rng.choice(len(pool.points), run.chains, p=pool.weights())]
        draws = _run_chains(density, proposal, first, thinning, run)
        traps = _traps(draws)
        if len(traps) == 0:
            break
        # A chain met mass that the adaptation had not: learn that region and start afresh.
        pool.extend(density, _around(traps, fitted), 300 * traps.shape[1], run)
    return draws.reshape(run.total, -1)


def fit_proposal(log_density: LogDensity, start: Array, run: Run) -> Proposal:
    """The frozen mixture of `sample_density` alone, for a chain with its own Metropolis ratio."""
    density = guarded(log_density)
    return defended(_adapt(density, *_explore(density, start, run), run))


def climb(log_density: LogDensity, point: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A mode and the covariance that its curvature implies, by damped Newton steps.

    Differences are taken along the axes of the current covariance, so their length follows the
    target's own scale however narrow it is.
    """
    density = guarded(log_density)
    point, value = _point_with_mass(density, point, rng)
    size = len(point)
    rows, columns = np.triu_indices(size, 1)
    stencil = np.vstack([np.eye(size), np.eye(size)[rows] + np.eye(size)[columns]])
    lengths = 2.0 ** np.arange(2, -9, -1)
    root, spacing = 0.2 * np.eye(size), 0.25
    for _ in range(60):
        offsets = spacing * stencil @ root.T
        around = density(point + np.vstack([offsets, -offsets])) - value
        if np.isinf(around).any():
            spacing /= 4
            if spacing < 1e-5:
                break
            continue
        ahead, behind = around.reshape(2, -1)
        second_differences = -(ahead + behind) / spacing**2
        curvature = np.diag(second_differences[:size])
        curvature[rows, columns] = curvature[columns, rows] = (
            second_differences[size:] - second_differences[rows] - second_differences[columns]
        ) / 2
        precisions, axes = np.linalg.eigh(curvature)
        precisions = np.clip(np.abs(precisions), 0.01, 1e8)
        # A flat direction would otherwise get an sd without bound.
        left, sds, _ = np.linalg.svd(root @ axes / np.sqrt(precisions))
        slope = np.linalg.solve(root.T, (ahead - behind)[:size] / (2 * spacing))
        root = left * np.clip(sds, 1e-7, 3.0)
        step = root @ (root.T @ slope)
        trials = point + lengths[:, None] * step / max(1.0, np.abs(step).max() / 2)
        values = density(trials)
        gain = values.max() - value
        if gain > 0:
            point, value = trials[values.argmax()], values.max()
        if gain < 0.02 and precisions.max() < 10:
            break
    return point, root @ root.T


def _point_with_mass(
    density: LogDensity, guess: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The guess, or a point around it if the density is zero there."""
    points = guess[None]
    for sd in (0.3, 1, 3, 10, 30, 0):
        values = density(points)
        if np.isfinite(values).any():
            return points[values.argmax()], values.max()
        points = guess + sd * rng.standard_normal((200, len(guess)))
    raise InputError(
        "The posterior density is zero at every point tried. Check that the priors and the "
        "benchmark are on the scale of the data."
    )


class _Pool:
    """All points evaluated so far, weighted as draws from the mixture of their proposals."""

    def __init__(self, size: int) -> None:
        self.points = np.empty((0, size))
        self.log_target = np.empty(0)
        self._log_intensity = np.empty(0)
        self._sources: list[tuple[Proposal, int]] = []

    def extend(self, density: LogDensity, source: Proposal, count: int, run: Run) -> None:
        points = source.draw(count, run.rng)
        values = density(points)
        points, values = points[values > -np.inf], values[values > -np.inf]
        earlier = np.full(len(points), -np.inf)
        for proposal, drawn in self._sources:
            earlier = np.logaddexp(earlier, np.log(drawn) + proposal.log_density(points))
        self._sources.append((source, count))
        self.points = np.vstack([self.points, points])
        self.log_target = np.concatenate([self.log_target, values])
        self._log_intensity = np.logaddexp(
            np.concatenate([self._log_intensity, earlier]),
            np.log(count) + source.log_density(self.points),
        )

    def weights(self, least_effective: float = 0) -> Array:
        """Importance weights, flattened until they are worth ``least_effective`` points."""
        log_weights = self.log_target - self._log_intensity
        log_weights -= log_weights.max()
        for power in 0.7 ** np.arange(50):
            weights = np.exp(power * log_weights)
            weights /= weights.sum()
            if 1 / np.sum(weights**2) >= least_effective:
                break
        return weights

    def importance_ratio(self, proposal: Proposal) -> Array:
        """The ratio of the normalised target to a proposal, at each point."""
        log_total = np.logaddexp.reduce(self.log_target - self._log_intensity)
        log_excess = self.log_target - log_total - proposal.log_density(self.points)
        return np.exp(np.clip(log_excess, -50, 50))

    def thinning(self, proposal: Proposal) -> int:
        """The thinning that the proposal needs, up to one more than the most allowed.

        A chain leaves a point of importance ratio w with probability E[min(1/w, 1/w')], w'
        following the target (Liu 1996), and the length of its stays sets the autocorrelation time.
        """
        ratio = self.importance_ratio(proposal)
        order = np.argsort(ratio)
        ratio, weights = ratio[order], self.weights()[order]
        proposed = weights / ratio
        leaves = np.cumsum(weights) / ratio + np.cumsum(proposed[::-1])[::-1] - proposed
        worst = np.cumsum(weights) > 0.95
        stays, weights = 1 - np.clip(leaves[worst], 1e-9, 1), weights[worst] / weights[worst].sum()
        for thinning in range(1, MOST_THINNING + 1):
            if weights @ (2 / (1 - stays**thinning) - 1) <= LONGEST_STAY:
                return thinning
        return MOST_THINNING + 1


def _explore(density: LogDensity, start: Array, run: Run) -> tuple[Proposal, _Pool]:
    """The modes, and first points: near them, and far around in case there are others."""
    guesses = np.atleast_2d(np.asarray(start, float))
    centres, scales = zip(*(climb(density, guess, run.rng) for guess in guesses), strict=True)
    modes = equal_shares(np.array(centres), np.array(scales), 7.0)
    count, size = modes.centres.shape
    broad = equal_shares(modes.centres, np.tile(4 * np.eye(size), (count, 1, 1)), 3.0)
    source = modes.joined(modes.widened(2.5, 3.0), 0.3).joined(broad, 0.3)
    pool = _Pool(size)
    pool.extend(density, source, 400 + 80 * size, run)
    return modes, pool


def defended(fitted: Proposal) -> Proposal:
    """Add a wide copy, which bounds the ratio of target to proposal in tails not yet seen."""
    return fitted.joined(fitted.widened(1.8, 2.5), 0.15)


def _around(points: Array, fitted: Proposal) -> Proposal:
    return equal_shares(points, fitted.scales_near(points), fitted.freedom[0])


def _adapt(density: LogDensity, fitted: Proposal, pool: _Pool, run: Run) -> Proposal:
    """Improve the mixture until another round would cost more than it could save."""
    size = fitted.centres.shape[1]
    count, spent, thinning = 300 + 60 * size, 0, pool.thinning(defended(fitted))
    served = True
    for finished in range(1, MOST_ROUNDS + 1):
        # Stressing the points that the mixture serves worst makes it err on the wide side.
        ratio = pool.importance_ratio(fitted)
        weights = pool.weights(least_effective=10 * size) * np.clip(ratio, 1, 25) ** 0.5
        weights /= weights.sum()
        room = min(MOST_COMPONENTS, 1 / np.sum(weights**2) / (5 * size))
        if (thinning > 2 or not served) and len(fitted.shares) < room:
            shortfall = weights * np.minimum(ratio, 100) + 1e-100
            gaps = run.rng.choice(len(shortfall), 2, replace=False, p=shortfall / shortfall.sum())
            fitted = fitted.joined(_around(pool.points[gaps], fitted), 0.2)
        fitted = fitted.refitted(*_condensed(pool.points, weights, 400 * size, run.rng))
        proposal = defended(fitted)
        # Searching around the worst served points follows a curved tail outwards.
        frontier = pool.points[np.argsort(pool.importance_ratio(proposal))[-4:]]
        search = _around(frontier, fitted).widened(1.3, 4.0)
        pool.extend(density, proposal.joined(search, 0.35), count, run)
        spent += count
        thinning = pool.thinning(proposal)
        run.report(0.3 * finished / MOST_ROUNDS)
        served = pool.importance_ratio(proposal).max() < 5 * thinning
        if served and thinning <= 2 and finished >= (2 if len(fitted.shares) == 1 else 4):
            break
        if finished >= (4 if served else 8) and spent > 0.5 * thinning * max(run.total, 2000):
            break
        count = min(int(1.3 * count), BATCH)
    return fitted


def _traps(draws: Array) -> Array:
    """The points, at most four, where chains stayed long enough to spoil their tails."""
    points = draws.reshape(-1, draws.shape[-1])
    arrivals = np.flatnonzero(np.diff(points[:, 0], prepend=np.nan) != 0)
    stays = np.diff(arrivals, append=len(points))
    longest = np.argsort(stays)[-4:]
    return points[arrivals[longest[stays[longest] > 0.4 * np.sqrt(max(len(points), 4000))]]]


def _condensed(
    points: Array, weights: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """At most about ``count`` points that stand for all: light ones are kept by lot."""
    kept = rng.random(len(weights)) < weights * count
    weights = np.maximum(weights[kept], 1 / count)
    return points[kept], weights / weights.sum()


def _run_chains(
    density: LogDensity, proposal: Proposal, first: Array, thinning: int, run: Run
) -> Array:
    """Independence Metropolis from each of ``first``, as (chains, draws, k).

    Where thinning alone cannot make up for the proposal, a local move follows each kept draw.
    """
    walk, thinning = thinning > MOST_THINNING, min(thinning, MOST_THINNING)
    state, length = first.copy(), WARM_UP + run.draws
    stretch = 1 if walk else max(1, 4 * BATCH // (thinning * run.chains))
    kept = np.empty((run.chains, length, first.shape[1]))
    ratio = density(state) - proposal.log_density(state)
    for begin in range(0, length, stretch):
        steps = min(stretch, length - begin) * thinning
        points = proposal.draw(run.chains * steps, run.rng)
        offered = (density(points) - proposal.log_density(points)).reshape(run.chains, steps)
        # A proposal is accepted if the log importance ratio of the chain's state is below its
        # threshold.
        thresholds = offered + run.rng.standard_exponential(offered.shape)
        for chain, own in enumerate(points.reshape(run.chains, steps, -1)):
            visited, ratio[chain] = _accepted(ratio[chain], offered[chain], thresholds[chain])
            path = np.vstack([own, state[chain]])[visited[thinning - 1 :: thinning]]
            kept[chain, begin : begin + stretch], state[chain] = path, path[-1]
        if walk:
            state, values = _walk(density, proposal, state, run.rng)
            ratio = values - proposal.log_density(state)
        run.report(0.3 + 0.7 * begin / length)
    return kept[:, WARM_UP:]


def _accepted(current: float, offered: Array, thresholds: Array) -> tuple[list[int], float]:
    """Which proposal the chain holds after each step (-1: its first state), and its last ratio."""
    held, visited, current = -1, [], float(current)
    for index, (ratio, threshold) in enumerate(
        zip(offered.tolist(), thresholds.tolist(), strict=True)
    ):
        if threshold > current:
            held, current = index, ratio
        visited.append(held)
    return visited, current


def _walk(
    density: LogDensity, proposal: Proposal, state: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A Gibbs draw among evenly spaced points on a random line through each chain's state.

    The state takes a uniformly random place among the points, which makes the move reversible.
    """
    chains, size = state.shape
    stops = 12
    ends = proposal.draw(2 * chains, rng).reshape(2, chains, 1, size)
    stride = (ends[0] - ends[1]) * 10 ** rng.uniform(-1.7, -0.5, (chains, 1, 1))
    places = np.arange(stops) - rng.integers(stops, size=(chains, 1))
    points = state[:, None] + places[:, :, None] * stride
    values = density(points.reshape(-1, size)).reshape(chains, stops)
    chosen = np.arange(chains), np.argmax(values + rng.gumbel(size=values.shape), axis=1)
    return points[chosen], values[chosen]
