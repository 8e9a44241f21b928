"""Tests and confidence intervals for risks that are estimated from few events.

With few events, the estimated variance is smallest when the risk is underestimated, so
Wald tests reject too often. This module instead treats each group as a binomial sample
whose size is the group's effective sample size. To test a hypothesis, the risks are
estimated by maximum likelihood under that hypothesis and compared with the observed
risks.

The score test rejects too often when an event is observed in a group whose expected
number of events is very small. The likelihood-ratio test rejects too often when no
event is observed. The smaller of the two test statistics is therefore used.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from kbalstats._typing import Array
from kbalstats.inference.estimator import Block, Estimator, contrast
from kbalstats.inference.rules import Inverted
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.path import effective_size

# The next three thresholds were chosen by judgement. tests/benchmarks/rare.py measures
# the level of the resulting tests and the coverage of the intervals.
# A group has few events if its risk times its number of rows is below this value.
_FEW_ROWS = 10
# A risk below this value, or above one minus this value, is rare.
_RARE = 0.1
# A group with a rare risk also has few events if its risk times its effective sample
# size is below this value.
_FEW_EFFECTIVE = 20

# The remaining constants are numerical settings.
# A count of zero is replaced by this number, so that every risk has a logarithm.
_MIN_EVENTS = 1e-7
# The smallest fitted risk.
_MIN_RISK = 1e-300
# The number of bisection steps, which is enough for double precision.
_BISECTIONS = 80
# The search for Lagrange multipliers stops at sinh of this value, which is about 4e10.
_SEARCH_LIMIT = 25.0
# The largest number of Newton steps in a joint test.
_NEWTON_STEPS = 50

# The link function under which each kind of ratio becomes a difference.
LINKS = {"ratio": "log", "odds_ratio": "logit"}


@dataclass(frozen=True)
class Risks:
    """The estimated risks in each treatment group, with flags for small event counts.

    All three arrays have the shape (n_statistics, n_groups). Here `n_statistics` is the
    number of quantities that are estimated in each group, such as the risk of each
    outcome in each subgroup.

    Attributes
    ----------
    values : ndarray
        The value of each statistic in each group, including any statistics that are not
        risks.
    effective : ndarray
        The effective sample size for each risk, with NaN for statistics that are not
        risks.
    is_few : ndarray of bool
        Whether the number of events, or the number of non-events, is too small for a
        Wald test.
    """

    values: Array
    effective: Array
    is_few: Array

    @classmethod
    def of(cls, estimator: Estimator, levels: Array, blocks: list[Block]) -> Risks:
        """Find which statistics are risks that are estimated from few events.

        `levels` contains each group's statistics, such as its risks. Each element of
        `blocks` contains the rows and weights that were used to compute one statistic
        in one group and subgroup. Both arguments come from `Estimator.evaluate`.
        """
        n_rows = np.full(levels.shape, np.nan)
        effective = np.full(levels.shape, np.nan)
        are_risks = estimator.are_risks & (estimator.contrast != "pooled")
        for block in blocks:
            if are_risks[block.columns[0]]:
                sizes = estimator.effective_sizes(block)
                effective[block.columns, block.group] = sizes
                # Censored rows contain less information, so the number of rows is
                # reduced in proportion to the loss of information.
                informative = sizes / effective_size(block.weights)
                n_rows[block.columns, block.group] = len(block.rows) * informative
        return cls.from_sizes(levels, n_rows, effective)

    @classmethod
    def from_sizes(cls, levels: Array, n_rows: Array, effective: Array) -> Risks:
        """Flag the risks that have few events, given the size of each group.

        `levels` contains each group's statistics, `n_rows` the number of rows behind
        each risk, and `effective` its effective sample size. Both sizes are NaN for a
        statistic that is not a risk. All arrays have shape (n_statistics, n_groups).

        The number of events is considered too small if the risk times the number of
        rows is below 10. For a risk below 0.1, the number is also too small if the risk
        times the effective sample size is below 20. For a risk above one half, the
        non-events are counted instead.
        """
        rarer_risk = np.minimum(levels, 1 - levels)
        is_few = (rarer_risk < _RARE) & (rarer_risk * effective < _FEW_EFFECTIVE)
        is_few |= rarer_risk * n_rows < _FEW_ROWS - 1e-9
        # A risk that differs from 0 or 1 only by rounding error is made exact.
        values = np.where(is_few & (rarer_risk < 1e-12), levels.round(), levels)
        return cls(values=values, effective=effective, is_few=is_few)

    def boundary_errors(self) -> Array:
        """Return an extra standard error for each risk that is estimated as 0 or 1.

        Such a risk has an estimated variance of zero. The extra standard error is 1 /
        (effective sample size + 1), which is the change in the risk that one more event
        would cause. The result contains one matrix of shape (n_statistics, n_groups)
        for each such risk. The only nonzero entry of the matrix is that risk's extra
        standard error.
        """
        columns, groups = np.nonzero(self.is_few & np.isin(self.values, (0, 1)))
        factors = np.zeros((len(columns), *self.values.shape))
        errors = 1 / (self.effective[columns, groups] + 1)
        factors[np.arange(len(columns)), columns, groups] = errors
        return factors

    def rule(
        self,
        kind: str,
        estimand: Estimand,
        variances: Array,
        is_excluded: Array,
        df: Array | float,
    ) -> FewEvents:
        """Create the binomial test that compares risks when there are few events.

        `kind` is the kind of contrast, such as "ratio". Each group is treated as a
        binomial sample. The size of that sample is chosen so that the binomial variance
        equals the estimated variance (Korn and Graubard 1998). If the group has few
        events, the size is capped at the effective sample size.

        `variances` contains the estimated variances of the risks, and has the shape
        (n_statistics, n_groups). `df` contains the degrees of freedom. The mask
        `is_excluded`, of shape (n_statistics, n_contrasts), marks the comparisons
        between groups for which the binomial test must not be used.
        """
        bernoulli_variances = self.values * (1 - self.values)
        is_known = (variances > 0) & (bernoulli_variances > 0)
        divisors = np.where(is_known, variances, 1)
        sizes = np.where(is_known, bernoulli_variances / divisors, np.nan)
        is_capped = self.is_few | ~is_known
        sizes = np.where(is_capped, np.fmin(sizes, self.effective), sizes)
        is_risk = ~np.isnan(self.effective) & ~np.isnan(self.values)
        linear_kind = "difference" if kind in LINKS else kind
        signs = contrast(linear_kind, self.values, estimand).derivatives[0]
        matrix = np.kron(np.eye(len(self.values)), signs)
        uses_other_statistic = (matrix != 0) @ ~is_risk.ravel()
        matrix[is_excluded.ravel() | uses_other_statistic] = 0
        return FewEvents(
            df=df,
            risks=np.where(is_risk, self.values, 0.5).ravel(),
            sizes=np.where(is_risk, sizes, 1.0).ravel(),
            is_few=self.is_few.ravel(),
            matrix=matrix,
            link=LINKS.get(kind, "identity"),
        )


@dataclass(frozen=True, kw_only=True)
class FewEvents(Inverted):
    """Binomial tests and confidence intervals for comparing risks with few events.

    The quantities that are tested are the contrasts `matrix @ link(risks)`.

    Attributes
    ----------
    risks : ndarray of shape (n_risks,)
        The estimated risk of each outcome, for each subgroup and treatment group.
    sizes : ndarray of shape (n_risks,)
        The number of binomial trials that is assumed for each risk.
    is_few : ndarray of bool, of shape (n_risks,)
        Whether each risk is estimated from few events.
    matrix : ndarray of shape (n_estimates, n_risks)
        The coefficients of the risks in each contrast. If the binomial test cannot be
        used for an estimate, the row for that estimate contains only zeros.
    link : {"identity", "log", "logit"}
        The function that is applied to the risks before they are compared. For example,
        "log" turns a risk ratio into a difference.
    """

    risks: Array
    sizes: Array
    is_few: Array
    matrix: Array
    link: str

    cause = "A group has few events"
    note = (
        "A group has few events, or few observations that are known to have no event. "
        "The tests and confidence intervals that involve such a group therefore use a "
        "binomial model, in which the number of trials is the group's effective sample "
        "size. These tests and intervals do not use the reported standard error."
    )
    method = (
        "When there were few events, we used a binomial model for each group, with "
        "the effective sample size as the number of trials. Confidence intervals were "
        "then computed by inverting the score test or the likelihood-ratio test, "
        "whichever was more conservative."
    )

    @property
    def applies(self) -> Array:
        """A boolean mask of the estimates that involve a risk with few events."""
        return (self.matrix != 0) @ self.is_few

    def combined(self, matrix: Array) -> FewEvents:
        """Adapt this binomial test to the linear combinations `matrix @ estimates`."""
        df = np.where(matrix != 0, self.df, np.inf).min(axis=1)
        # An estimate that the test cannot handle has a row of zeros. Any combination
        # that uses such an estimate gets a row of zeros too.
        is_excluded = (matrix != 0) @ ~self.matrix.any(axis=1)
        return replace(self, df=df, matrix=matrix @ self.matrix * ~is_excluded[:, None])

    def statistics(self, null: Array) -> Array:
        """Return z statistics that compare contrasts of risks with their null values.

        The z statistic is the signed square root of the binomial chi-squared statistic.
        `null` contains the null values, on the scale of the link function.
        """
        multipliers = self._constrained_multipliers(self.matrix, null)
        direction = np.sum(multipliers * self.matrix, axis=1)
        return np.copysign(np.sqrt(self._chi_squared(multipliers)), direction)

    def limits(self, critical: Array) -> Array:
        """Invert the binomial test to find confidence limits for contrasts of risks.

        The limits are the two null values at which the absolute z statistic equals
        `critical`. The result has the shape (n_estimates, 2), and is on the scale of
        the link function.
        """

        def is_rejected(multipliers: Array) -> Array:
            """Test the hypotheses about risks that these Lagrange multipliers define.

            The result is True for each hypothesis that is rejected.
            """
            return self._chi_squared(multipliers) > critical**2

        # The upper limit of a contrast is minus the lower limit of its negative.
        lower_limits = []
        for contrasts in (self.matrix, -self.matrix):
            fitted = self._fitted_risks(_bisect(is_rejected, contrasts, lowest=0.0))
            limit = np.sum(contrasts * self._apply_link(fitted), axis=1)
            if self.link != "identity":
                # The limit is infinite if a risk reaches the end of the link's domain.
                at_boundary = fitted <= _MIN_RISK
                if self.link == "logit":
                    at_boundary |= fitted == 1
                is_unbounded = np.any(at_boundary & (contrasts != 0), axis=1)
                limit = np.where(is_unbounded, -np.inf, limit)
            lower_limits.append(limit)
        return np.column_stack([lower_limits[0], -lower_limits[1]])

    def joint(self, null: Array) -> tuple[float, int] | None:
        """Test jointly that all the contrasts of risks equal the values in `null`.

        The function returns the chi-squared statistic and its degrees of freedom. It
        returns None if no risk has few events, or if the binomial test cannot be used
        for one of the contrasts. The maximum likelihood risks under the null hypothesis
        are found by Newton's method on the Lagrange multipliers. Each Newton step uses
        an exact line search.
        """
        if not (self.applies.any() and self.matrix.any(axis=1).all()):
            return None
        # Replace the constraints by an equivalent set that has full rank.
        left, singular_values, right = np.linalg.svd(self.matrix, full_matrices=False)
        kept = singular_values > 1e-10 * singular_values[0]
        matrix = right[kept]
        null = (null @ left[:, kept]) / singular_values[kept]
        multipliers = np.zeros(len(self.risks))
        for _ in range(_NEWTON_STEPS):
            violations = (
                matrix @ self._apply_link(self._fitted_risks(multipliers)) - null
            )
            if np.abs(violations).max() < 1e-8:
                break
            # Differentiate link(risk) numerically with respect to the multiplier. A
            # risk decreases when its multiplier increases.
            delta = 1e-3 * _MIN_EVENTS + 1e-7 * np.abs(multipliers)
            ahead = self._apply_link(self._fitted_risks(multipliers + delta))
            behind = self._apply_link(self._fitted_risks(multipliers - delta))
            slopes = np.maximum((behind - ahead) / (2 * delta), 1e-9 / self.sizes)
            step = np.linalg.lstsq(matrix * slopes @ matrix.T, violations, rcond=None)[
                0
            ]
            direction = (step @ matrix)[None]
            multipliers = self._constrained_multipliers(
                direction, step @ null, multipliers
            )[0]
        return float(self._chi_squared(multipliers[None])[0]), len(matrix)

    @property
    def _events(self) -> Array:
        """The number of events that the binomial model assumes for each risk.

        This number is the risk times the number of trials. It is clipped so that it is
        above 0 and below the number of trials.
        """
        return np.clip(self.risks * self.sizes, _MIN_EVENTS, self.sizes - _MIN_EVENTS)

    def _fitted_risks(self, multipliers: Array) -> Array:
        """Estimate the risks by maximum likelihood under a null hypothesis.

        The Lagrange multipliers in `multipliers` represent the hypothesis. For each
        risk, the derivative of the binomial log-likelihood with respect to link(risk)
        equals the multiplier. The last axis of `multipliers` and of the result has the
        length n_risks.
        """
        events = self._events
        n = self.sizes
        if self.link == "logit":
            return np.clip((events - multipliers) / n, _MIN_RISK, 1)
        if self.link == "log":
            shifted_events = np.maximum(events - multipliers, 0)
            return np.maximum(shifted_events / (shifted_events + n - events), _MIN_RISK)
        # The identity link gives a quadratic equation. To avoid cancellation, it is
        # solved for one minus the risk when the multiplier is negative.
        count = np.where(multipliers >= 0, events, n - events)
        magnitude = np.abs(multipliers)
        root = np.sqrt((n - magnitude) ** 2 + 4 * magnitude * (n - count))
        risk_or_complement = 2 * count / (n + magnitude + root)
        return np.where(multipliers >= 0, risk_or_complement, 1 - risk_or_complement)

    def _apply_link(self, risks: Array) -> Array:
        """Apply the link function (identity, log or logit) to the `risks`."""
        if self.link == "identity":
            return risks
        if self.link == "log":
            return np.log(risks)
        return np.log(risks) - np.log(np.maximum(1 - risks, _MIN_RISK))

    def _constrained_multipliers(
        self, contrasts: Array, null: Array, start: Array | float = 0.0
    ) -> Array:
        """Return the Lagrange multipliers for estimating risks under a hypothesis.

        Each row c of `contrasts`, of shape (n_contrasts, n_risks), defines a separate
        hypothesis c @ link(risks) = `null`. The multipliers have the form `start` + t
        c. Bisection finds the number t for which the maximum likelihood risks satisfy
        the hypothesis. The result has the shape of `contrasts`.
        """

        def is_below_null(multipliers: Array) -> Array:
            """Return whether each contrast of fitted risks is below its null value."""
            risks = self._fitted_risks(start + multipliers)
            return np.sum(contrasts * self._apply_link(risks), axis=1) < null

        return start + _bisect(is_below_null, contrasts, lowest=-_SEARCH_LIMIT)

    def _chi_squared(self, multipliers: Array) -> Array:
        """Return the smaller of the score and the likelihood-ratio statistics.

        Both statistics compare the observed risks with the risks fitted under a null
        hypothesis. Each row of `multipliers`, of shape (n_tests, n_risks), contains the
        Lagrange multipliers that define the fitted risks for one hypothesis.
        """
        observed = self._events / self.sizes
        fitted = np.clip(self._fitted_risks(multipliers), 1e-100, 1 - 1e-16)
        pearson = (observed - fitted) ** 2 / (fitted * (1 - fitted))
        divergence = special.rel_entr(observed, fitted) + special.rel_entr(
            1 - observed, 1 - fitted
        )
        smaller = np.minimum(pearson @ self.sizes, 2 * divergence @ self.sizes)
        return np.maximum(smaller, 0)


def _bisect(
    condition: Callable[[Array], Array], directions: Array, lowest: float
) -> Array:
    """Find by bisection the smallest multiple of a vector that meets a condition.

    The search finds Lagrange multipliers for the binomial tests. Each row of
    `directions` is one vector, which is first scaled to a largest absolute entry of 1.
    `condition` takes an array with the shape of `directions`, and returns one boolean
    for each row. Each row is multiplied by its own factor, and the condition must
    change from false to true as this factor increases. The factor is written as
    sinh(t), so that a very wide range is covered as t goes from `lowest` to
    `_SEARCH_LIMIT`. The result contains each scaled row times its factor.
    """
    largest = np.abs(directions).max(axis=1, keepdims=True)
    directions = directions / np.where(largest > 0, largest, 1.0)
    low = np.full(len(directions), lowest)
    high = np.full(len(directions), _SEARCH_LIMIT)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_satisfied = condition(np.sinh(middle)[:, None] * directions)
        low = np.where(is_satisfied, low, middle)
        high = np.where(is_satisfied, middle, high)
    return np.sinh(high)[:, None] * directions
