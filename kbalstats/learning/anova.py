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

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import expit

from kbalstats._typing import Array
from kbalstats.learning.bases import Bases, BasisTerm
from kbalstats.learning.breakdown import Breakdown
from kbalstats.learning.evidence import maximize_evidence
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.training import TrainingSet
from kbalstats.runtime.threads import blocks, thread_map

_ROUNDS = 3
_MOST_LINES = 600
# In one round, for each of curves and products.
_MOST_NEW = 20
# A term is added if its chi-square passes 2 log(candidates) by this much, which noise
# seldom does.
_MARGIN = 2.0
# In fewer clusters than this, terms that were chosen on all the rows make the residuals
# look too small: by experiment, by a tenth at 300. So each fold then searches alone,
# but in a model of several arms, whose weights gain more from the better score.
_SHARED_SEARCH_FROM = 1200
# The same holds where the squared error rests, in effect, on under so many rows, as
# with wealth, a rare event or large clusters. Several arms need only this share.
_LEAST_EFFECTIVE_ROWS, _LEAST_EFFECTIVE_SHARE = 200, 1 / 40
_BLOCK = 4096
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


@dataclass(frozen=True)
class AnovaFit:
    """A ridge regression, with the same terms for one or more folds.

    Attributes
    ----------
    coefficients
        For each fold, the arms' intercepts and then a slope for each feature.
    breakdown, steepness
        The parts of the linear predictor, and the prediction's mean slope in that.
    """

    inputs: Inputs
    terms: list[BasisTerm]
    coefficients: Array
    breakdown: Breakdown
    steepness: float
    is_logit: bool

    @property
    def explained(self) -> Array:
        """The variance that each covariate accounts for."""
        return self.breakdown.explained() * self.steepness**2

    def predict(self, cells: Array) -> Array:
        """Return each fold's predictions."""
        index = self.index(cells)
        return expit(index) if self.is_logit else index

    def index(self, cells: Array) -> Array:
        """Return each fold's linear predictor."""

        def work(part: slice) -> Array:
            features = [term.features(cells[part]) for term in self.terms]
            return self.coefficients @ np.vstack(
                [self.inputs.arms(cells[part]), *features]
            )

        return np.hstack(list(thread_map(work, blocks(len(cells), _BLOCK))))


def fit_anova(bases: Bases, training: TrainingSet) -> tuple[list[AnovaFit], ...]:
    """Return the linear regressions that the search starts from, and where it ends."""

    def search(rows: TrainingSet, held: Array) -> tuple[AnovaFit, AnovaFit]:
        selection = _Search(bases, rows)
        linear = selection.regression(held)
        selection.complete()
        return linear, selection.regression(held)

    def search_without(fold: int) -> tuple[AnovaFit, AnovaFit]:
        rows = training.without(fold)
        return search(rows, np.zeros((1, len(rows.cell)), dtype=bool))

    if bases.inputs.contrasts or training.cluster.max() >= _SHARED_SEARCH_FROM:
        linear, smooth = search(training, training.held)
        predicted = training.out_of_fold(smooth.predict(training.cell))
        squares = np.bincount(training.cluster, (training.outcome - predicted) ** 2)
        least: float = _LEAST_EFFECTIVE_ROWS
        if bases.inputs.contrasts:
            least = min(least, _LEAST_EFFECTIVE_SHARE * len(predicted))
        if squares.sum() ** 2 >= least * squares @ squares:
            return [linear], [smooth]
    pairs = thread_map(search_without, range(len(training.held)))
    return tuple(map(list, zip(*pairs, strict=True)))


def fit_at_once(bases: Bases, training: TrainingSet) -> AnovaFit:
    """Return the regression at the end of one search, which all the folds share."""
    selection = _Search(bases, training)
    selection.complete()
    return selection.regression(training.held)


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
        new = []
        for (j,) in self._pick({(j,): main_tests[j] for j in self._variables}):
            new += self._bases.curves(j, pieces=int(np.clip(size // 50, 6, 24)))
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
        if new:
            self._refit(new)
        return bool(new)

    def _add_surface(self) -> None:
        """Add a kernel for whatever is smooth in the relevant variables together."""
        explained = self._breakdown().explained()
        relevance = self._bases.inputs.by_variable(np.sqrt(explained))
        if relevance.any():
            surface = self._bases.surface(relevance / relevance.sum())
            by_arm = [self._bases.by_arm(surface)] if self._arms.shape[0] > 1 else []
            self._refit([surface, *by_arm])

    def regression(self, held: Array) -> AnovaFit:
        """Return the present terms, fitted without each of some sets of rows.

        A logit takes one step of Newton's method from the fit to all the rows.
        """
        design, arms = (
            np.vstack([self._arms, *self._features, self._outcome]),
            len(self._arms),
        )
        means = design[arms:-1].mean(axis=1)
        variances = np.repeat(self._variances, [len(rows) for rows in self._features])
        scales = np.sqrt(variances / self._noise / self._inflation)
        design[arms:-1] -= means[:, None]
        design[arms:-1] *= scales[:, None]
        design *= np.sqrt(self._weights)
        total = design @ design.T
        total[:-1, :-1] += np.diag(
            np.append(np.full(arms, _TRACE), np.ones(len(means)))
        )

        def without(rows: Array) -> Array:
            part = design[:, rows]
            rest = total - part @ part.T
            cholesky = linalg.cho_factor(rest[:-1, :-1])
            solution = linalg.cho_solve(cholesky, rest[-1, :-1])
            slopes = solution[arms:] * scales
            return np.append(solution[:arms] - slopes @ means, slopes)

        coefficients = np.array([without(rows) for rows in held])
        return AnovaFit(
            self._bases.inputs,
            self._terms,
            coefficients,
            self._breakdown(),
            self._weights.mean(),
            self._is_logit,
        )

    @property
    def _row_noise(self) -> float:
        """The variance of a residual, on the outcome's own scale."""
        return self._noise * self._weights.mean()

    def _centred(self, columns: Array, weights: Array) -> Array:
        """Take each arm's weighted mean off each line of `columns`."""
        masses = self._arms * weights
        return columns - columns @ masses.T / (masses.sum(axis=1) + _TRACE) @ self._arms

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
        return self._bases.shapes(variable, cut).centred(self._training.cell)

    def _tests(self, shapes: list[Array], parents: list[Array]) -> Array:
        """Return a robust chi-square for each parent's product with each variable.

        Each has several shapes, and the best pair of them counts.
        """
        scores = np.vstack(parents) * self._residuals
        stacked = np.vstack(shapes)
        # The second term keeps a few rows that agree by chance from passing.
        variances = scores**2 @ (stacked**2).T + 5 * self._row_noise
        tests = (scores @ stacked.T) ** 2 / variances / self._inflation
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
        threshold = 2 * np.log(max(len(tests), 1)) + _MARGIN
        passing = [key for key, value in tests.items() if value > threshold]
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
            roots = np.sqrt(self._weights)
            centred = self._centred(
                np.vstack([*features, self._outcome]), self._weights
            )
            centred *= roots
            noise = 1.0 if self._is_logit else None
            fit = maximize_evidence(
                centred[:-1], block, centred[-1], start, self._inflation, noise
            )
            self._residuals = (centred[-1] - fit.coefficients @ centred[:-1]) / roots
            if not self._is_logit or self._advance(self._outcome - self._residuals):
                needed -= 1
            if not needed:
                break
            start = fit.variances
        coefficients = np.split(fit.coefficients, np.cumsum(sizes)[:-1])
        kept = np.flatnonzero(fit.variances)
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
