"""The posterior of an intercept and independent effects, by brute force on a grid."""

import numpy as np
from scipy import special, stats


def distribution(family, exposure, predictor):
    if family == "binomial":
        return stats.binom(exposure, special.expit(predictor))
    return stats.poisson(exposure * np.exp(predictor))


class Grid:
    """Default priors. ``log_probability(predictor)`` gives each area's, as (areas, nodes)."""

    def __init__(self, log_probability, mean, centre):
        self.intercept = centre + np.linspace(-9, 6, 101)
        self.sd = np.linspace(0, 5, 51)[1:] - 0.05
        scores = np.linspace(-8, 8, 321)
        weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
        predictor = self.intercept[:, None, None] + self.sd[:, None] * scores
        axis = np.linspace(predictor.min(), predictor.max(), 40_001)
        moments = []
        for own in log_probability(axis):
            joint = np.exp(np.interp(predictor, axis, own)) * weights
            moments.append([joint.sum(-1) + 1e-300, (joint * mean(predictor)).sum(-1)])
        self.marginal, self.first = np.moveaxis(np.array(moments), 1, 0)
        prior = stats.norm.logpdf(self.intercept, centre, 5)[:, None] + stats.norm.logpdf(self.sd)
        self.posterior = special.softmax(prior + np.log(self.marginal).sum(0))

    @property
    def area_means(self):
        return (self.posterior * self.first / self.marginal).sum((1, 2))

    @property
    def leave_one_out(self):
        return -np.log((self.posterior / self.marginal).sum((1, 2)))
