"""Ridge regression within one group, with the penalty chosen by leaving data out.

With features F whose products are K, this is kernel ridge regression. The intercept
is not penalised. One eigendecomposition serves every penalty.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_map, thread_sum

# Penalties, as shares of the largest eigenvalue of the group's features.
PENALTIES = np.logspace(2, -8, 31)
_BLOCK = 2048
# Leaving out clusters costs a solve for each, so about this many rows choose the
# penalty.
_TUNING_ROWS = 3000

Features = Callable[[Array], Array]


@dataclass(frozen=True)
class Prediction:
    """An outcome model of one group, evaluated at every row of both.

    Attributes
    ----------
    fitted
        The model's predictions.
    held_out
        The same, but at the group's own rows made without that row or its cluster.
    norm
        The norm of the coefficients, which for kernel features is the RKHS norm.
    """

    fitted: Array
    held_out: Array
    norm: float = np.nan


def ridge_regression(
    features: Features,
    cell: Array,
    members: Array,
    outcome: Array,
    clusters: Array | None,
    penalties: Array = PENALTIES,
) -> Prediction:
    """Fit the rows `members`. `features(cells)` has a column for each cell given."""
    report("outcome model")
    level = outcome[members].mean()
    model = _Rotated(features, cell[members], outcome[members] - level, penalties)
    if clusters is None:
        best, left_out = model.leave_one_out()
    else:
        best, left_out = model.leave_clusters_out(clusters[members])
    slopes = model.rotation.T @ model.coefficients[best]
    cells = np.arange(cell.max() + 1)
    pieces = thread_map(
        lambda p: slopes @ features(cells[p]), blocks(len(cells), _BLOCK)
    )
    fitted = np.concatenate(list(pieces))[cell] + (level - slopes @ model.mean)
    held_out = fitted.copy()
    held_out[members] = outcome[members] - left_out
    return Prediction(fitted, held_out, float(np.linalg.norm(slopes)))


class _Rotated:
    """A group's centred features in their eigenbasis, and the fit at each penalty."""

    def __init__(
        self, features: Features, cell: Array, outcome: Array, penalties: Array
    ) -> None:
        self._features, self._outcome = features, outcome
        self._cells, self._cell, counts = np.unique(
            cell, return_inverse=True, return_counts=True
        )
        self._counts, self._totals = counts, np.bincount(self._cell, outcome)
        self._parts = blocks(len(counts), _BLOCK)
        origin = features(self._cells[:1])

        def moments(part: slice) -> Array:
            root = np.sqrt(counts[part])
            block = (features(self._cells[part]) - origin) * root
            block = np.vstack([block, root, self._totals[part] / root])
            return block @ block.T

        products = thread_sum(moments, self._parts)
        sums = products[:-2, -2]
        self.mean = origin[:, 0] + sums / len(cell)
        spread = products[:-2, :-2] - np.outer(sums, sums / len(cell))
        values, vectors = np.linalg.eigh(spread)
        largest = values[-1] if values[-1] > 0 else 1.0
        kept = values > 1e-13 * largest
        self.rotation = vectors[:, kept].T
        self._shrinkage = 1 / (values[kept] + largest * penalties[:, None])
        self.coefficients = self._shrinkage * (self.rotation @ products[:-2, -1])

    def leave_one_out(self) -> tuple[int, Array]:
        """Return the best penalty's position, and its leave-one-out residuals."""
        outcome, cell, counts = self._outcome, self._cell, self._counts
        means = self._totals / counts
        scatter = np.bincount(cell, (outcome - means[cell]) ** 2)

        def work(part: slice) -> tuple[Array, Array, Array]:
            block = self._rotated(part)
            fitted = self.coefficients @ block
            slack = np.maximum(1 - 1 / len(cell) - self._shrinkage @ block**2, 1e-12)
            squares = scatter[part] + counts[part] * (means[part] - fitted) ** 2
            return np.sum(squares / slack**2, axis=1), fitted, slack

        losses, fitted, slack = zip(*thread_map(work, self._parts), strict=True)
        best = int(np.argmin(np.sum(losses, axis=0)))
        at_best = [np.concatenate([x[best] for x in both]) for both in (fitted, slack)]
        return best, (outcome - at_best[0][cell]) / at_best[1][cell]

    def leave_clusters_out(self, clusters: Array) -> tuple[int, Array]:
        """Return the best penalty's position, and residuals without each cluster.

        Leaving out single rows would let the rest of a cluster predict its shared
        error, and the variance would come out too small.
        """
        labels = np.unique(clusters, return_inverse=True)[1]
        count = labels.max() + 1
        stride = max(1, min(len(labels) // _TUNING_ROWS, count // 10))
        # Clusters are ranked by their cells, which do not depend on the row order.
        ranks = np.argsort(np.argsort(np.bincount(labels, self._cell), kind="stable"))
        sample = np.flatnonzero(ranks[labels] % stride == 0)
        every = list(range(len(self._shrinkage)))
        losses = thread_sum(
            lambda rows: np.sum(self._without(rows, every) ** 2, axis=(1, 2)),
            list(_batches(sample, labels)),
        )
        best, residuals = int(np.argmin(losses)), np.empty(len(labels))
        batches = list(_batches(np.arange(len(labels)), labels))
        found = thread_map(lambda rows: self._without(rows, [best])[0], batches)
        for rows, values in zip(batches, found, strict=True):
            residuals[rows] = values
        return best, residuals

    def _without(self, rows: Array, penalties: list[int]) -> Array:
        """Return (I - H)⁻¹ e for each penalty and each cluster, a row of `rows`."""
        block = self._rotated(self._cell[rows.ravel()])
        intercept = np.full(rows.size, len(self._cell) ** -0.5)
        design = np.vstack([block, intercept]).T.reshape(*rows.shape, -1)
        across = design.swapaxes(1, 2)
        # A cluster with more rows than features is solved in the features' space.
        inner = across @ design if rows.shape[1] > design.shape[2] else None
        results = []
        for index in penalties:
            fitted = self.coefficients[index] @ block
            errors = (self._outcome[rows] - fitted.reshape(rows.shape))[..., None]
            shrinkage = np.append(self._shrinkage[index], 1.0)
            if inner is None:
                hat = (design * shrinkage) @ across
                errors = np.linalg.solve(np.eye(rows.shape[1]) - hat, errors)
            else:
                rest = np.diag(1 / shrinkage) - inner
                errors += design @ np.linalg.solve(rest, across @ errors)
            results.append(errors[..., 0])
        return np.array(results)

    def _rotated(self, cells: slice | Array) -> Array:
        return self.rotation @ (self._features(self._cells[cells]) - self.mean[:, None])


def _batches(rows: Array, labels: Array) -> Iterator[Array]:
    """Yield matrices of `rows`, with a whole cluster on each line."""
    sizes = np.bincount(labels)[labels[rows]]
    order = np.lexsort((labels[rows], sizes))
    for size in np.unique(sizes):
        clusters = rows[order][sizes[order] == size].reshape(-1, size)
        for part in blocks(len(clusters), max(1, _BLOCK // size)):
            yield clusters[part]
