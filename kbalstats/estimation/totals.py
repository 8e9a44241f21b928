"""Totals, as means over the whole population times its size."""

from __future__ import annotations

from dataclasses import replace

from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.means import Mean


def in_subgroups(estimator: Estimator) -> Estimator:
    """Return overall means of the outcomes, each taken as 0 outside one subgroup."""
    if (subgroups := estimator.subgroups) is None:
        return estimator
    outcomes = (
        statistic.outcome * (subgroups.codes == code)
        for statistic in estimator.statistics
        for code in range(len(subgroups.labels))
    )
    means = tuple(map(Mean, estimator.columns(), outcomes))
    return replace(estimator, statistics=means, subgroups=None)


def times(means: Coefficients, size: float) -> Coefficients:
    """Return the totals of `size` units. A count's interval stays inside 0 to that."""
    return replace(
        means,
        values=size * means.values,
        covariance=size**2 * means.covariance,
        influences=None,
        draws=None if means.draws is None else size * means.draws,
        whole=size,
    )
