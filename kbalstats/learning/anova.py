"""A regression that grows by main effects and interactions, as far as the data ask.

This is a smoothing-spline ANOVA. It starts from a ridge regression on all variables.
Each round adds the curves, steps and products that a score test finds in the residuals,
and the evidence then shrinks or drops each term. A Gaussian kernel on the variables
that turned out to matter comes last. An outcome of 0 and 1 is fitted in its log odds.

Several arms share one function, and each has an intercept that is not shrunk. What the
effect varies with is in terms of its own, which the evidence usually shrinks harder
(Hahn, Murray and Carvalho 2020).
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from kbalstats._typing import Array
from kbalstats.learning.anova_fit import AnovaFit
from kbalstats.learning.bases import Bases, BasisTerm
from kbalstats.learning.breakdown import Breakdown
from kbalstats.learning.cross_products import (
    cross_products,
    extended_products,
    row_blocks,
)
from kbalstats.learning.evidence import maximize_evidence
from kbalstats.learning.training import TrainingSet
from kbalstats.runtime.threads import thread_map, thread_sum

_ROUNDS = 3
_MOST_LINES = 600
# In one round, for each of curves and products.
_MOST_NEW = 20
# A term is added if its chi-square passes 2 log(candidates) by this much, which noise
# seldom does.
_MARGIN = 2.0
# Full steps of reweighted least squares after each change to a logit's terms, and the
# most with those that had to be shortened.
_LOGIT_STEPS, _MOST_LOGIT_STEPS = 2, 10
# A gain in the log likelihood that mere shrinkage seldom accounts for.
_CLEAR_GAIN = 10.0
# The variance of a yes-or-no outcome counts as at least this.
_LEAST_VARIANCE = 0.005
# Keeps the intercept of an arm that a fold lacks at zero.
_TRACE = 1e-9
# The effect has a line in at most this many variables.
_MOST_MODIFIERS = 100
# The features of the kernel. Its part in the effect is shrunk so hard that fewer do.
_LANDMARKS, _LANDMARKS_OF_EFFECT = 128, 40


class Regressions(NamedTuple):
    """The fits where the search starts and where it ends: one, or one for each fold."""

    linear: list[AnovaFit]
    smooth: list[AnovaFit]


def search(bases: Bases, training: TrainingSet) -> Regressions:
    """Search for terms in all the training rows, and fit them without each fold."""
    return _search(bases, training, training.held)


def search_in_each_fold(bases: Bases, training: TrainingSet) -> Regressions:
    """Search for terms and fit them, both without each fold."""

    def without(fold: int) -> Regressions:
        rows = training.without(fold)
        return _search(bases, rows, held=np.zeros((1, len(rows.cell)), dtype=bool))

    by_fold = list(thread_map(without, range(len(training.held))))
    return Regressions(
        linear=[found.linear[0] for found in by_fold],
        smooth=[found.smooth[0] for found in by_fold],
    )


def _search(bases: Bases, training: TrainingSet, held: Array) -> Regressions:
    selection = _Search(bases, training)
    linear = selection.regression(held)
    selection.complete()
    return Regressions([linear], [selection.regression(held)])


def fit_at_once(bases: Bases, training: TrainingSet) -> AnovaFit:
    """Return the regression at the end of one search, which all the folds share."""
    selection = _Search(bases, training)
    selection.complete()
    return selection.regression(training.held)


def stands_out(chi_squares: Array, margin: float = _MARGIN) -> Array:
    """Tell which chi-squares pass, by `margin`, the largest of so many by chance."""
    return chi_squares > 2 * np.log(max(len(chi_squares), 1)) + margin


class _Search:
    """The terms selected so far, fitted to all the training rows."""

    def __init__(self, bases: Bases, training: TrainingSet) -> None:
        self._bases, self._training = bases, training
        self._arms, self._is_logit = (
            bases.inputs.arms(training.cell),
            training.is_binary(),
        )
        ones = np.ones(len(training.cell))
        self._residuals = self._centred(training.outcome, ones)
        # The response and the weights of least squares, which for a logit are revised.
        self._outcome, self._weights = training.outcome, ones
        if self._is_logit:
            chance = np.clip(training.outcome - self._residuals, 0.01, 0.99)
            self._linearize(np.log(chance / (1 - chance)))
        self._variables = list(range(min(len(bases.inputs.values), _MOST_LINES)))
        self._shapes = [self._shape(variable) for variable in self._variables]
        self._terms: list[BasisTerm] = []
        self._features: list[Array] = []
        self._variances = np.empty(0)
        # The cross-products of the arms, the response and the features, in that order.
        self._products = np.empty((0, 0))
        self._selected: list[tuple[int, ...]] = []
        self._inflation = training.inflation(self._residuals)
        self._lines = bases.lines(self._variables)
        first = [self._lines, *bases.factors()]
        self._propensities = [bases.lines([j]) for j in bases.inputs.propensities]
        first += self._propensities
        if bases.inputs.contrasts:
            modifiers = self._variables[len(bases.inputs.contrasts) : _MOST_MODIFIERS]
            first.append(bases.by_arm(bases.lines(modifiers)))
        self._refit(first)

    def complete(self) -> None:
        """Grow for as long as any term stands out, and then add the kernel."""
        for _ in range(_ROUNDS):
            if not self._grow():
                break
        self._add_surface()

    def _grow(self) -> bool:
        """Add the terms that stand out, and tell whether any did."""
        size = len(self._outcome)
        shapes = [term.features(self._training.cell) for term in self._shapes]
        main_tests = self._tests(shapes, [np.ones((1, size))])[0]
        # A line that is fitted already has left nothing in the residuals.
        main_tests += (
            self._slopes**2 * self._weights.sum() / self._noise / self._inflation
        )
        new, pieces = [], int(np.clip(size // 50, 6, 24))
        for (j,) in self._pick({(j,): main_tests[j] for j in self._variables}):
            new += self._bases.curves(j, pieces)
            if (cut := self._step(j, shapes[j])) is not None:
                self._shapes[j] = self._shape(j, cut)
                shapes[j] = self._shapes[j].features(self._training.cell)
                new += self._bases.products([self._shapes[j]])[:1]
        # The leading variables are tried too, lest a pure interaction go unseen.
        leading = np.argsort(-main_tests)[:_MOST_NEW].tolist()
        leading += self._bases.inputs.contrasts
        parents: dict[tuple[int, ...], Array] = {(j,): shapes[j] for j in leading}
        for key in self._selected:
            if len(key) == 1:
                parents[key] = shapes[key[0]]
            elif len(key) == 2:
                parents[key] = shapes[key[0]][:1] * shapes[key[1]][:1]
        tests: dict[tuple[int, ...], float] = {}
        table = self._tests(shapes, list(parents.values()))
        for parent, values in zip(parents, table.tolist(), strict=True):
            for j, value in enumerate(values):
                if j not in parent:
                    key = tuple(sorted((*parent, j)))
                    tests[key] = max(value, tests.get(key, 0.0))
        for key in self._pick(tests):
            products = self._bases.products([self._shapes[j] for j in key])
            new += [term.confined(self._training.cell) for term in products]
            if (modifier := self._modifier(key)) is not None:
                # An effect that varies with a covariate may follow any curve in it.
                _line, *curves = self._bases.curves(modifier, pieces)
                new += map(self._bases.by_arm, curves)
        if new:
            self._refit(new)
        return bool(new)

    def _modifier(self, key: tuple[int, ...]) -> int | None:
        """Return the variable, if `key` is the product of a covariate's with an arm."""
        inputs = self._bases.inputs
        if len(key) != 2 or key[0] not in inputs.contrasts:
            return None
        return None if key[1] in inputs.contrasts + inputs.propensities else key[1]

    def _add_surface(self) -> None:
        """Add a kernel for whatever is smooth in the relevant variables together."""
        explained = self._breakdown().explained()
        relevance = self._bases.inputs.by_variable(np.sqrt(explained))
        if relevance.any():
            surface = partial(self._bases.surface, relevance / relevance.sum())
            new = [surface(_LANDMARKS)]
            if len(self._arms) > 1:
                new.append(self._bases.by_arm(surface(_LANDMARKS_OF_EFFECT)))
            self._refit(new)

    def regression(self, held: Array) -> AnovaFit:
        """Return the present terms, fitted without each of some sets of rows.

        A logit takes one step of Newton's method from the fit to all the rows.
        """
        sizes = [len(rows) for rows in self._features]
        penalties = self._noise * self._inflation / np.repeat(self._variances, sizes)
        penalties = np.append(np.full(len(self._arms), _TRACE), penalties)
        tables = [self._arms, self._outcome[None], *self._features]
        total = self._products
        if self._is_logit:  # whose weights have moved on since the last fit
            total = cross_products(tables, self._weights)
        # The response is not a regressor.
        is_regressor = np.arange(len(total)) != len(self._arms)

        def without(is_held: Array) -> tuple[Array, Array]:
            rows = np.flatnonzero(is_held)
            part = np.vstack([table.take(rows, axis=1) for table in tables])
            part *= np.sqrt(self._weights[rows])
            rest = (total - part @ part.T)[is_regressor]
            lower = np.linalg.cholesky(rest[:, is_regressor] + np.diag(penalties))
            moments = rest[:, len(self._arms)]
            return lower, linalg.cho_solve((lower, True), moments, check_finite=False)

        choleskys, coefficients = zip(*thread_map(without, list(held)), strict=True)
        return AnovaFit(
            inputs=self._bases.inputs,
            terms=self._terms,
            coefficients=np.array(coefficients),
            choleskys=np.array(choleskys),
            breakdown=self._breakdown(),
            steepness=self._weights.mean(),
            is_logit=self._is_logit,
        )

    @property
    def _row_noise(self) -> float:
        """The variance of a residual, on the outcome's own scale."""
        return self._noise * self._weights.mean()

    def _centred(self, values: Array, weights: Array) -> Array:
        """Return the rows' values, less the weighted mean of their arm."""
        masses = self._arms * weights
        return values - masses @ values / (masses.sum(axis=1) + _TRACE) @ self._arms

    def _within_arms(self, products: Array) -> Array:
        """Centre cross-products within the arms, whose intercepts are not shrunk."""
        n_arms = len(self._arms)
        masses = np.maximum(products.diagonal()[:n_arms], _TRACE)
        totals = products[n_arms:, :n_arms]
        return products[n_arms:, n_arms:] - totals / masses @ totals.T

    def _linearize(self, log_odds: Array) -> None:
        """Set the least-squares problem that approximates the logit at these odds."""
        self._log_odds, chance = log_odds, expit(log_odds)
        self._weights = np.maximum(chance * (1 - chance), _LEAST_VARIANCE)
        self._residuals = self._training.outcome - chance
        self._outcome = log_odds + self._residuals / self._weights

    def _advance(self, proposed: Array) -> bool:
        """Move the logit towards these odds, and tell whether it went all the way.

        Where a rare event is common in some rows, Newton's full step overshoots, and
        the next ones diverge. So it is halved while that is clearly more likely.
        """

        def loss(share: float) -> float:
            odds = self._log_odds + share * (proposed - self._log_odds)
            return float(np.sum(np.logaddexp(0, odds) - self._training.outcome * odds))

        share = 1.0
        while loss(share / 2) < loss(share) - _CLEAR_GAIN:
            share /= 2
        self._linearize(self._log_odds + share * (proposed - self._log_odds))
        return share == 1

    def _shape(self, variable: int, cut: float | None = None) -> BasisTerm:
        """Return a variable's shapes, centred in the training rows.

        Otherwise a product with a level that these rows lack would pass for a main
        effect, and be thousands of times too large in the rows that have the level.
        """
        cell = self._training.cell
        return self._bases.shapes(variable, cut).centred(cell)

    def _tests(self, shapes: list[Array], parents: list[Array]) -> Array:
        """Return a robust chi-square for each parent's product with each variable.

        Each has several shapes, and the best pair of them counts.
        """

        def sums(part: slice) -> Array:
            scores = np.vstack([parent[:, part] for parent in parents])
            scores *= self._residuals[part]
            stacked = np.vstack([shape[:, part] for shape in shapes])
            return np.array([scores @ stacked.T, scores**2 @ (stacked**2).T])

        totals, squares = thread_sum(sums, row_blocks(len(self._residuals)))
        # The second term keeps a few rows that agree by chance from passing.
        variances = squares + 5 * self._row_noise
        tests = totals**2 / variances / self._inflation
        for axis, parts in enumerate((parents, shapes)):
            starts = np.cumsum([0, *map(len, parts[:-1])])
            tests = np.maximum.reduceat(tests, starts, axis)
        return tests

    def _step(self, variable: int, shapes: Array) -> float | None:
        """Return where a variable's effect jumps, if a step beats its three shapes."""
        inputs, cell = self._bases.inputs, self._training.cell
        line = self._slopes[variable] * inputs.tame(variable)[cell]
        effect = self._residuals + self._weights * line
        effect -= effect.mean()
        scores = inputs.scores[variable, cell]
        order = np.argsort(scores, kind="stable")
        below = np.flatnonzero(np.diff(scores[order])) + 1
        if len(below) < 3:
            return None
        gains = np.cumsum(effect[order])[below - 1] ** 2
        gains *= len(cell) / (below * (len(cell) - below))
        smooth = shapes.T @ np.linalg.lstsq(shapes.T, effect, rcond=None)[0]
        best = below[np.argmax(gains)]
        if gains.max() <= smooth @ smooth + 4 * self._row_noise * self._inflation:
            return None
        return float(scores[order[best - 1 : best + 1]].mean())

    def _pick(self, tests: dict[tuple[int, ...], float]) -> list[tuple[int, ...]]:
        """Select the new terms whose chi-squares stand out, and return them."""
        passing = itertools.compress(tests, stands_out(np.array(list(tests.values()))))
        fresh = [key for key in passing if key not in self._selected]
        picked = sorted(fresh, key=lambda key: -tests[key])[:_MOST_NEW]
        self._selected += picked
        return picked

    def _refit(self, new: list[BasisTerm]) -> None:
        """Refit with `new` terms added, and drop any term that explains nothing."""
        training = self._training
        terms = self._terms + new
        features = self._features + [term.features(training.cell) for term in new]
        sizes = [len(rows) for rows in features]
        block, start = np.repeat(np.arange(len(terms)), sizes), self._variances
        needed = _LOGIT_STEPS if self._is_logit else 1
        for _ in range(_MOST_LOGIT_STEPS):
            tables = [self._arms, self._outcome[None], *features]
            if self._is_logit:
                products = cross_products(tables, self._weights)
            else:
                products = extended_products(self._products, tables)
            fit = maximize_evidence(
                self._within_arms(products) / self._inflation,
                block,
                size=len(training.cell) / self._inflation,
                start=start,
                known_noise=1.0 if self._is_logit else None,
            )
            coefficients = np.split(fit.coefficients, np.cumsum(sizes)[:-1])
            fitted = sum(map(np.dot, coefficients, features))
            self._residuals = self._centred(self._outcome - fitted, self._weights)
            if not self._is_logit or self._advance(self._outcome - self._residuals):
                needed -= 1
            if not needed:
                break
            start = fit.variances
        kept = np.flatnonzero(fit.variances)
        is_kept = np.append(
            np.ones(len(self._arms) + 1, bool), fit.variances[block] > 0
        )
        self._products = products[is_kept][:, is_kept]
        self._terms = [terms[i] for i in kept]
        self._features = [features[i] for i in kept]
        self._variances, self._noise = fit.variances[kept], fit.noise
        self._coefficients = [coefficients[i] for i in kept]
        self._slopes = np.zeros(len(self._variables))
        if terms[0] is self._lines:
            self._slopes = coefficients[0]
        if training.is_clustered():
            # A fit to all the rows can absorb the errors that clusters share.
            by_fold = self.regression(training.held).predict(training.cell)
            residuals = training.outcome - training.out_of_fold(by_fold)
            self._inflation = training.inflation(residuals)

    def _breakdown(self) -> Breakdown:
        """Return the fit's parts, with a propensity's put down to what is behind it."""
        inputs, cells = self._bases.inputs, self._bases.sample
        slopes = np.zeros(len(inputs.values))
        slopes[self._variables] = self._slopes
        parts = []
        for term, coefficients in zip(self._terms, self._coefficients, strict=True):
            if term in self._propensities:
                slopes[inputs.propensities[self._propensities.index(term)]] += (
                    coefficients[0]
                )
            elif term is not self._lines:
                parts.append((term.credit, coefficients @ term.features(cells)))
        main = np.zeros((inputs.covariates, len(cells)))
        for j in np.flatnonzero(slopes).tolist():
            main[inputs.owners[j]] += slopes[j] * inputs.tame(j)[cells]
        total = Breakdown.of(main, parts)
        for j, behind in zip(inputs.propensities, self._bases.behind, strict=True):
            total = total.plus(behind.times(slopes[j]))
        return total
