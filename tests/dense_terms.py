"""The covariance of each random term as its paper defines it, with dense matrices."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components

PAIRS = pd.DataFrame(
    [pair.split() for pair in ("a b", "b c", "a c", "c d", "d e", "f g")], columns=["from", "to"]
)
"""Eight areas: a component of five, a pair, and the island h."""


def panel(seed=0):
    """Shuffled rows with gaps in time, an area without data, holes, and a year to forecast."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([list("abcdefgh"), [2001, 2003, 2005, 2011, 2013, 2015]])
    frame = index.to_frame(index=False, name=["area", "year"]).drop([1, 8, 9])
    frame["x"] = rng.normal(size=len(frame))
    frame["se"] = rng.uniform(0.3, 1, len(frame))
    level = frame["area"].map(dict(zip("abcdefgh", rng.normal(size=8), strict=True)))
    frame["y"] = 3 + frame["x"] + level + np.sin(frame["year"]) + rng.normal(size=len(frame))
    frame.loc[(frame["area"] == "d") | (frame["year"] == 2015) | (frame.index == 14), "y"] = np.nan
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def adjacency(labels, pairs=PAIRS):
    links = pd.crosstab(pairs.iloc[:, 0], pairs.iloc[:, 1])
    links = links.reindex(index=labels, columns=labels, fill_value=0).to_numpy()
    return (links + links.T > 0).astype(float)


def besag(links):
    covariance, component = np.eye(len(links)), connected_components(links)[1]
    for inside in (np.flatnonzero(component == each) for each in np.unique(component)):
        if len(inside) > 1:
            block = links[np.ix_(inside, inside)]
            block = np.linalg.pinv(np.diag(block.sum(1)) - block, hermitian=True, rcond=1e-10)
            covariance[np.ix_(inside, inside)] = block / np.exp(np.log(np.diag(block)).mean())
    return covariance


def walk(order, step, observed):
    """Sum up white noise, and take out its regression on 1 (and time) over the span with data."""
    count = step.max() + 1
    paths = np.linalg.matrix_power(np.tri(count), order)
    span = np.arange(step[observed].min(), step[observed].max() + 1)
    powers = np.vander(np.arange(count), order).astype(float)
    paths = paths - powers @ np.linalg.lstsq(powers[span], paths[span], rcond=None)[0]
    covariance = paths @ paths.T
    return covariance[np.ix_(step, step)] / np.exp(np.log(np.diag(covariance)[span]).mean())


def spline(x, sampled, count=None):
    """Interpolate values at the knots whose precision is ∫ f''², and take out the sample's line."""
    distinct = np.unique(sampled)
    count = count or min(10, len(distinct))
    knots = np.quantile(distinct, np.linspace(0, 1, count))
    through = CubicSpline(knots, np.eye(count), bc_type="natural")
    half = np.diff(knots) / 2
    nodes = np.concatenate([knots[:-1] + half * (1 + side / np.sqrt(3)) for side in (-1, 1)])
    penalty = through(nodes, 2).T * np.tile(half, 2) @ through(nodes, 2)  # Gauss's rule is exact
    line = np.linalg.lstsq(np.vander(distinct, 2), through(distinct), rcond=None)[0]
    inverse = np.linalg.pinv(penalty, hermitian=True, rcond=1e-11)

    def among(at):
        inside = np.clip(at, knots[0], knots[-1])
        values = through(inside) + (at - inside)[:, None] * through(inside, 1)
        values -= np.vander(at, 2) @ line
        return values @ inverse @ values.T

    sizes = np.linalg.eigvalsh(among(distinct) / len(distinct))[2 - count :]
    return among(x) / np.exp(np.log(sizes).mean())


def covariance(term, frame, observed, variance, other=None, pairs=PAIRS):
    """Between the rows of ``frame``. ``other`` is the term's second parameter."""

    def same(columns):
        equal = np.ones((len(frame), len(frame)))
        for name in columns:
            equal *= np.equal.outer(*[frame[name].to_numpy()] * 2)
        return equal

    if term.kind == "independent":
        slope = np.ones(len(frame)) if term.slope is None else frame[term.slope].to_numpy()
        return variance * same(term.groups) * np.outer(slope, slope)
    if term.kind == "by_size":
        sizes = frame.groupby(list(term.groups))["size"]
        own = 1 / sizes.transform("sum").to_numpy() / np.mean(1 / sizes.sum())
        return variance * same(term.groups) * own
    if term.kind == "horseshoe":  # the global scale and every local one are ``other``
        x = frame[list(term.covariates)].to_numpy(float)
        scores = (x - x[np.asarray(observed)].mean(0)) / x[np.asarray(observed)].std(0)
        return variance * other**4 / (variance + other**4) * scores @ scores.T
    if term.kind == "correlated":  # every outcome has that variance, and every pair ``other``
        return variance * same(term.by) * np.where(same(term.over), 1, other)
    if term.kind == "s":
        x = frame[term.covariates[0]].to_numpy(float)
        return variance * spline(x, x[np.asarray(observed)], term.knots)
    if term.kind in ("bym2", "sar"):
        level, labels = pd.factorize(frame[term.over[-1]])
        links, identity = adjacency(labels, pairs), np.eye(len(labels))
        if term.kind == "bym2":
            among = other * besag(links) + (1 - other) * identity
        else:
            root = np.linalg.inv(identity - other * links / np.maximum(links.sum(1), 1)[:, None])
            among = root @ root.T
        return variance * among[np.ix_(level, level)] * same(term.by)
    time = frame[term.groups[0]].to_numpy()
    step = (time - time.min()) // np.gcd.reduce(time - time.min())
    if term.kind == "ar1":
        return variance * other ** np.abs(step[:, None] - step) * same(term.groups[1:])
    among = variance * walk(int(term.kind[-1]), step, np.asarray(observed))
    if term.kind == "rw2" and term.by:
        span = np.arange(step[np.asarray(observed)].min(), step[np.asarray(observed)].max() + 1)
        among += other * np.outer(*[(step - span.mean()) / span.std()] * 2)
    return among * same(term.by)


def total_covariance(parts, values, frame, observed):
    """That of the sum of a model's parts, given its parameters by name."""
    return sum(
        covariance(part.call, frame, observed, *(values[name] for name in part.parameters))
        for part in parts
    )


def condition(design, covariance, rows, observed, noise):
    """Observe ``rows @ θ`` with the covariance ``noise``, where θ ~ N(design β, covariance).

    With a flat β, this gives the log evidence up to a constant, and θ's mean and covariance.
    """
    regressors, joint = rows @ design, rows @ covariance @ rows.T + noise
    inverse = np.linalg.inv(joint)
    information = regressors.T @ inverse @ regressors
    coefficients = np.linalg.solve(information, regressors.T @ inverse @ observed)
    residual, gain = observed - regressors @ coefficients, covariance @ rows.T @ inverse
    determinants = np.linalg.slogdet(joint)[1] + np.linalg.slogdet(information)[1]
    left = design - gain @ regressors
    posterior = covariance - gain @ rows @ covariance + left @ np.linalg.solve(information, left.T)
    evidence = -(determinants + residual @ inverse @ residual) / 2
    return evidence, design @ coefficients + gain @ residual, posterior


def left_out(residual, covariance, groups):
    """The log density of each group of entries of a normal vector, given all its other entries."""
    whole = stats.multivariate_normal(cov=covariance).logpdf(residual)
    others = [np.setdiff1d(np.arange(len(residual)), group) for group in groups]
    return np.array(
        [
            whole - stats.multivariate_normal(cov=covariance[np.ix_(o, o)]).logpdf(residual[o])
            for o in others
        ]
    )
