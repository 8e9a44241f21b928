"""A regression that grows by main effects and interactions, as far as the data ask.

This is a smoothing-spline ANOVA. It starts from a ridge regression on all variables.
Each round adds the curves, steps and products that a score test finds in the residuals,
and the evidence then shrinks or drops each term. A Gaussian kernel on the variables
that turned out to matter comes last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.learning.bases import Bases, BasisTerm
from kbalstats.learning.evidence import maximize_evidence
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
# look too small: by experiment, by a tenth at 300. So each fold then searches alone.
_SHARED_SEARCH_FROM = 1200
# The same holds where the squared error rests on fewer rows than this, in effect, as
# with wealth or a rare event.
_LEAST_EFFECTIVE_ROWS = 200
_BLOCK = 4096


@dataclass(frozen=True)
class AnovaFit:
    """A ridge regression, with the same terms for one or more folds.

    Attributes
    ----------
    coefficients
        For each fold, the intercept and then a slope for each of the terms' features.
    explained
        The variance that each covariate accounts for.
    """

    terms: list[BasisTerm]
    coefficients: Array
    explained: Array

    def predict(self, cells: Array) -> Array:
        """Return each fold's predictions."""

        def work(part: slice) -> Array:
            features = [term.features(cells[part]) for term in self.terms]
            return self.coefficients @ np.vstack([np.ones(len(cells[part])), *features])

        return np.hstack(list(thread_map(work, blocks(len(cells), _BLOCK))))


def fit_anova(bases: Bases, training: TrainingSet) -> tuple[list[AnovaFit], ...]:
    """Return the linear regressions that the search starts from, and where it ends."""

    def search(rows: TrainingSet, held: Array) -> tuple[AnovaFit, AnovaFit]:
        selection = _Search(bases, rows)
        linear = selection.regression(held)
        for _ in range(_ROUNDS):
            if not selection.grow():
                break
        selection.add_surface()
        return linear, selection.regression(held)

    def search_without(fold: int) -> tuple[AnovaFit, AnovaFit]:
        rows = training.without(fold)
        return search(rows, np.zeros((1, len(rows.cell)), dtype=bool))

    if training.cluster.max() >= _SHARED_SEARCH_FROM:
        linear, smooth = search(training, training.held)
        predicted = training.out_of_fold(smooth.predict(training.cell))
        squares = (training.outcome - predicted) ** 2
        if squares.sum() ** 2 >= _LEAST_EFFECTIVE_ROWS * squares @ squares:
            return [linear], [smooth]
    pairs = thread_map(search_without, range(len(training.held)))
    return tuple(map(list, zip(*pairs, strict=True)))


class _Search:
    """The terms selected so far, fitted to all the training rows."""

    def __init__(self, bases: Bases, training: TrainingSet) -> None:
        self._bases, self._training = bases, training
        self._outcome = training.outcome - training.outcome.mean()
        self._variables = list(range(min(len(bases.inputs.values), _MOST_LINES)))
        self._shapes = [self._shape(variable) for variable in self._variables]
        self._terms: list[BasisTerm] = []
        self._features: list[Array] = []
        self._variances = np.empty(0)
        self._selected: list[tuple[int, ...]] = []
        self._inflation = training.inflation(self._outcome)
        self._lines = bases.lines(self._variables)
        self._refit([self._lines, *bases.factors()])

    def grow(self) -> bool:
        """Add the terms that stand out, and tell whether any did."""
        size = len(self._outcome)
        shapes = [term.features(self._training.cell) for term in self._shapes]
        main_tests = self._tests(shapes, [np.ones((1, size))])[0]
        # A line that is fitted already has left nothing in the residuals.
        main_tests += self._slopes**2 * size / self._noise / self._inflation
        new = []
        for (j,) in self._pick({(j,): main_tests[j] for j in self._variables}):
            new += self._bases.curves(j, pieces=int(np.clip(size // 50, 6, 24)))
            if (cut := self._step(j, shapes[j])) is not None:
                self._shapes[j] = self._shape(j, cut)
                shapes[j] = self._shapes[j].features(self._training.cell)
                new += self._bases.products([self._shapes[j]])[:1]
        # The leading variables are tried too, lest a pure interaction go unseen.
        leading = np.argsort(-main_tests)[:_MOST_NEW].tolist()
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

    def add_surface(self) -> None:
        """Add a kernel for whatever is smooth in the relevant variables together."""
        relevance = self._bases.inputs.by_variable(np.sqrt(self._explained()))
        if relevance.any():
            self._refit([self._bases.surface(relevance / relevance.sum())])

    def regression(self, held: Array) -> AnovaFit:
        """Return the present terms, fitted without each of some sets of rows."""
        outcome = self._training.outcome
        design = np.vstack([np.ones(len(outcome)), *self._features, outcome])
        means = design[1:-1].mean(axis=1)
        variances = np.repeat(self._variances, [len(rows) for rows in self._features])
        scales = np.sqrt(variances / self._noise / self._inflation)
        design[1:-1] -= means[:, None]
        design[1:-1] *= scales[:, None]
        total = design @ design.T
        total[1:-1, 1:-1] += np.eye(len(means))

        def without(rows: Array) -> Array:
            part = design[:, rows]
            rest = total - part @ part.T
            cholesky = linalg.cho_factor(rest[:-1, :-1])
            solution = linalg.cho_solve(cholesky, rest[-1, :-1])
            slopes = solution[1:] * scales
            return np.append(solution[0] - slopes @ means, slopes)

        coefficients = np.array([without(rows) for rows in held])
        return AnovaFit(self._terms, coefficients, self._explained())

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
        variances = scores**2 @ (stacked**2).T + 5 * self._noise
        tests = (scores @ stacked.T) ** 2 / variances / self._inflation
        for axis, parts in enumerate((parents, shapes)):
            starts = np.cumsum([0, *map(len, parts[:-1])])
            tests = np.maximum.reduceat(tests, starts, axis)
        return tests

    def _step(self, variable: int, shapes: Array) -> float | None:
        """Return where a variable's effect jumps, if a step beats its three shapes."""
        inputs, cell = self._bases.inputs, self._training.cell
        effect = self._residuals + self._slopes[variable] * inputs.tame(variable)[cell]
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
        if gains.max() <= smooth @ smooth + 4 * self._noise * self._inflation:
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
        centred = np.vstack(features)
        centred -= centred.mean(axis=1, keepdims=True)
        block = np.repeat(np.arange(len(terms)), sizes)
        fit = maximize_evidence(
            centred, block, self._outcome, self._variances, self._inflation
        )
        coefficients = np.split(fit.coefficients, np.cumsum(sizes)[:-1])
        kept = np.flatnonzero(fit.variances)
        self._terms = [terms[i] for i in kept]
        self._features = [features[i] for i in kept]
        self._variances, self._noise = fit.variances[kept], fit.noise
        self._term_variances = [np.var(coefficients[i] @ features[i]) for i in kept]
        self._slopes = np.zeros(len(self._variables))
        if terms[0] is self._lines:
            self._slopes = coefficients[0]
        self._residuals = self._outcome - fit.coefficients @ centred
        if training.is_clustered():
            # A fit to all the rows can absorb the errors that clusters share.
            by_fold = self.regression(training.held).predict(training.cell)
            residuals = training.outcome - training.out_of_fold(by_fold)
            self._inflation = training.inflation(residuals)

    def _explained(self) -> Array:
        """Return the variance that each covariate accounts for."""
        inputs = self._bases.inputs
        slopes = np.zeros(len(inputs.values))
        slopes[self._variables] = self._slopes
        total = inputs.by_covariate(slopes**2)
        for term, variance in zip(self._terms, self._term_variances, strict=True):
            if term is not self._lines:
                total += variance * term.credit
        return total
