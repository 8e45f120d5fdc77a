"""Do the data settle how outcomes correlate, where their sampling errors correlate strongly?

Such errors cancel in some difference of the outcomes, which is then measured well. If it hardly
varies, either the effects correlate as strongly or they are all small, and the LKJ prior much
prefers the second. ``models/several-outcomes/README.md`` has the rates of alarm.
"""

import numpy as np

from sae_pymc.hierarchy.effects.correlated import CorrelatedTerm
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.results.record import Record

_STRONG, _MOST_SD = 0.5, 0.25


def unsettled_correlation(record: Record, terms: Terms | None) -> list[str]:
    likelihood = record.likelihood
    if terms is None or likelihood is None or (errors := likelihood.error_correlation()) is None:
        return []
    for term in terms.each:
        if not isinstance(term, CorrelatedTerm) or not term.per_domain:
            continue
        outcome, draws = term.outcome[likelihood.area], record.samples[term.parameters[-1]]
        for own, b, a in zip(draws.T, *np.tril_indices(len(term.outcomes), -1), strict=True):
            between = errors[outcome == a][:, outcome == b].data
            strongest = max(between, key=abs, default=0.0)
            if abs(strongest) > _STRONG and own.std() > _MOST_SD:
                low, high = np.quantile(own, [0.025, 0.975])
                return [
                    f"The sampling errors of '{term.outcomes[a]}' and '{term.outcomes[b]}' "
                    f"correlate by {strongest:.2f}, and the data do not settle how their effects "
                    f"do: from {low:.2f} to {high:.2f}. The prior then shrinks the areas too much, "
                    "and the intervals can be far too short. Fit those two outcomes in separate "
                    "models."
                ]
    return []
