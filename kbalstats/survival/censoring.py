"""Let the rows that are still followed stand for those like them that were lost.

A weighted Cox model of censoring gives each row's chance of still being followed. Its
follow-up is cut into episodes, each weighted by the inverse of that chance at the
middle event of its interval (Robins and Finkelstein 2000). The model is part of the
statistic, so ψ includes each row's pull on it.
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import quotient
from kbalstats.survival.follow_up import Episodes, FollowUp, from_the_end

_INTERVALS = 30
_STEPS, _TOLERANCE = 40, 1e-9
# A prior of this precision keeps a slope finite where a level has no censoring.
_PRECISION = 0.01
_MOST_HAZARD = 30.0


class Followed:
    """Some weighted rows as `episodes`. Without terms for censoring, one for each."""

    def __init__(self, follow_up: FollowUp, rows: Array, weights: Array) -> None:
        self.episodes = whole = follow_up.episodes(rows, weights)
        self._model = None
        if follow_up.censoring is None or whole.ends.all() or not whole.ends.any():
            return
        self._model = model = _CensoringModel(whole, follow_up.censoring[rows])
        events = np.sort(whole.last[whole.ends])
        shares = np.arange(1, _INTERVALS + 1) / _INTERVALS
        edges = np.unique(np.quantile(events, shares, method="lower"))
        counts = np.searchsorted(events, edges, "right")
        middles = events[(np.append(0, counts[:-1]) + counts) // 2]
        edges[-1] = whole.size - 1
        begin, end = (
            np.searchsorted(edges, step) for step in (whole.first, whole.last)
        )
        self._row = row = np.repeat(np.arange(len(rows)), end - begin + 1)
        interval = end[row] + 1 + np.arange(len(row)) - np.cumsum(end - begin + 1)[row]
        self._from = whole.first[row]
        self._to = np.maximum(middles[interval], self._from)
        before = np.append(0, np.cumsum(model.hazard))
        self._hazard = model.risks[row] * (before[self._to] - before[self._from])
        self._factors = np.exp(np.minimum(self._hazard, _MOST_HAZARD))
        # Each risk set keeps its total, which leaves a hazard ratio its usual average.
        totals = (np.bincount(interval, weights[row] * f) for f in (1, self._factors))
        self._factors *= quotient(*totals)[interval]
        is_last = interval == end[row]
        self.episodes = Episodes(
            np.maximum(np.append(0, edges + 1)[interval], self._from),
            np.minimum(edges[interval], whole.last[row]),
            whole.event[row] & is_last,
            whole.ends[row] & is_last,
            weights[row] * self._factors,
            whole.size,
        )

    def by_row(self, psi: Array) -> Array:
        """Turn a derivative in each episode's weight into one in each row's."""
        if (model := self._model) is None:
            return psi
        pulls, size = self.episodes.weights * psi, self.episodes.size
        on_hazard = pulls * model.risks[self._row]
        to, since = (
            np.bincount(at, on_hazard, size + 1) for at in (self._to, self._from)
        )
        on_slopes = np.bincount(self._row, pulls * self._hazard) @ model.terms
        direct = np.bincount(self._row, self._factors * psi)
        return direct + model.psi(from_the_end(to - since)[1:], on_slopes)


class _CensoringModel:
    """A Cox model with Breslow's ties. At one time, events come before censoring."""

    def __init__(self, rows: Episodes, terms: Array) -> None:
        self._rows, self._is_lost = rows, ~rows.ends
        shares = rows.weights / rows.weights.sum()
        terms = terms - shares @ terms
        spread = np.sqrt(shares @ terms**2)
        self.terms = terms / np.where(spread > 1e-12, spread, np.inf)
        precision = _PRECISION * rows.weights.sum() / len(shares)
        slopes = np.zeros(terms.shape[1])
        for _ in range(_STEPS):
            self._evaluate(slopes, precision)
            gradient = rows.weights @ self._scores - precision * slopes
            step = np.linalg.solve(self._information, gradient)
            if np.abs(step).max() < _TOLERANCE:
                break
            slopes += step / max(1.0, np.abs(step).max())

    def psi(self, on_hazard: Array, on_slopes: Array) -> Array:
        """Return ψ of a value with these derivatives in the hazard and the slopes."""
        on_slopes = on_slopes - (on_hazard * self.hazard) @ self._means
        through_slopes = self._scores @ np.linalg.solve(self._information, on_slopes)
        return through_slopes + self._residuals(quotient(on_hazard, self._exposed))

    def _evaluate(self, slopes: Array, precision: float) -> None:
        rows = self._rows
        self.risks = np.exp(np.clip(self.terms @ slopes, -_MOST_HAZARD, _MOST_HAZARD))
        mass, lost = (
            rows.weights * self.risks,
            rows.at_last(rows.weights * self._is_lost),
        )
        self._exposed = rows.at_risk(mass, self._is_lost)
        self.hazard = quotient(lost, self._exposed)
        sums = [rows.at_risk(mass * term, self._is_lost) for term in self.terms.T]
        self._means = quotient(np.array(sums), self._exposed).T
        residuals = self._residuals(np.ones(rows.size))
        at_means = np.column_stack([self._residuals(mean) for mean in self._means.T])
        self._scores = self.terms * residuals[:, None] - at_means
        expected = rows.weights * (self._is_lost - residuals)
        self._information = self.terms.T * expected @ self.terms
        self._information -= self._means.T * lost @ self._means
        self._information += precision * np.eye(len(slopes))

    def _residuals(self, by_step: Array) -> Array:
        """Return each row's sum of `by_step` times its censoring less that expected."""
        rows, steps = self._rows, by_step * self.hazard
        expected = rows.summed(steps) - rows.ends * steps[rows.last]
        return self._is_lost * by_step[rows.last] - self.risks * expected
