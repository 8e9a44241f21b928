"""Each row's influence on weighted group means, allowing for how the weights arose.

With m a model of ψ within group g, row i's influence on w_g'ψ is

    w_gi (ψ_i - m(x_i)) + t_i (m(x_i) - t'm),

where m never saw row i. A group that is not reweighted is the target itself, so there
ψ stands in for m.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.prediction import Prediction, plausible
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.kernel_model import Learner
from kbalstats.weighting.outcome_models import OutcomeModel
from kbalstats.weighting.procedure import Weights

# No model may predict further beyond an outcome's range than this many ranges.
_MARGIN = 1.0


@dataclass(frozen=True)
class Linearization:
    """Models of weighted means. Arrays end in axes for ψ's column and group.

    Attributes
    ----------
    influences
        By row.
    imbalance
        The part of each mean that the models put down to covariates left unbalanced.
        The augmented mean is the weighted one less this.
    doubts
        By rival model, how far its imbalance is from the others'. Their cross-product
        is the variance among the rivals.
    norms
        By part of the data, the norm of the fitted function.
    """

    influences: Array
    imbalance: Array
    doubts: Array
    norms: Array


def linearize(
    psi: Array,
    weights: Weights,
    model: OutcomeModel,
    *,
    rows: Array,
    units: Array | None,
    seed: int,
    conditional: bool = False,
) -> Linearization:
    """Linearise each group's weighted mean of each column of `psi`.

    A row where ψ is NaN is left out of that column's mean. `rows` and `units` are as
    the model takes them. `conditional` leaves out the sampling of the target.
    """
    table, estimand = weights.problem.rows, weights.problem.estimand
    shape = *psi.shape, table.n_groups
    require_memory(
        24.0 * np.prod(shape), f"Linearising {shape[1]:,} estimates", "Ask for fewer."
    )
    modelled = estimand.observed if conditional else estimand.reweighted
    target, present = weights.target, ~np.isnan(psi)
    # Until the end, `influences` holds each group's model at every row.
    influences, imbalance = np.zeros(shape, order="F"), np.zeros(shape[1:])
    norms = np.zeros((len(weights.parts), *shape[1:]))
    rivals: dict[int, Array] = {}
    attenuation = np.zeros(shape[1:])

    def own(group: int, column: int) -> Array:
        mass = weights.values * ((table.group == group) & present[:, column])
        return mass / (mass.sum() or 1.0)

    for part, group, columns, prediction in _predictions(
        psi, weights, model, modelled, rows, units, seed
    ):
        at = weights.parts[part].rows
        gap = (own(group, columns[0]) - target)[at]
        for column, held_out in zip(columns, prediction.held_out.T, strict=True):
            influences[:, column, group][at] = held_out
        norms[part, columns, group] = prediction.norm
        imbalance[columns, group] += gap @ prediction.fitted
        if prediction.attenuation is not None:
            attenuation[columns, group] += target[at].sum() * prediction.attenuation
        for number, rival in enumerate(prediction.members):
            doubt = rivals.setdefault(number, np.zeros(shape[1:]))
            doubt[columns, group] += gap @ (rival - prediction.fitted)
    for column, group in itertools.product(range(shape[1]), estimand.observed):
        mine, known = (
            own(group, column),
            np.where(present[:, column], psi[:, column], 0),
        )
        expected = influences[:, column, group] if group in modelled else mine @ known
        influence = mine * (known - expected)
        if group in modelled and estimand.target_is_sampled and not conditional:
            influence += target * (expected - target @ expected)
        influences[:, column, group] = influence
    doubts = np.reshape(list(rivals.values()), (-1, *shape[1:]))
    if len(doubts) > 1:
        doubts = (doubts - doubts.mean(axis=0)) / np.sqrt(len(doubts) - 1)
    doubts = np.concatenate([doubts, attenuation[None]])
    return Linearization(influences, imbalance, doubts, norms)


def _predictions(
    psi: Array,
    weights: Weights,
    model: OutcomeModel,
    groups: tuple[int, ...],
    rows: Array,
    units: Array | None,
    seed: int,
) -> Iterator[tuple[int, int, Array, Prediction]]:
    """Yield the part, the group, some columns and their model.

    Columns that are missing in the same rows share one fit.
    """
    patterns: dict[bytes, list[int]] = {}
    for column, missing in enumerate(np.isnan(psi).T):
        patterns.setdefault(np.packbits(missing).tobytes(), []).append(column)
    with own_threads():
        for number, part in enumerate(weights.parts):
            table, held = (
                part.fit.scaled.rows,
                None if units is None else units[part.rows],
            )
            learn = model.prepare(part.fit, rows[part.rows], held, seed)
            for columns in map(np.array, patterns.values()):
                outcomes = psi[:, columns].take(part.rows, axis=0)
                usable = (table.base_weights > 0) & ~np.isnan(outcomes[:, 0])
                for group in groups:
                    members = np.flatnonzero(usable & (table.group == group))
                    if len(members):
                        found = _fit(learn, members, outcomes, held)
                        yield number, group, columns, found


def _fit(
    learn: Learner, members: Array, outcomes: Array, units: Array | None
) -> Prediction:
    """Return the model, or the mean where there is nothing to hold out."""
    own = outcomes[members]
    if len(members) < 2 or (units is not None and not np.ptp(units[members])):
        mean = np.broadcast_to(own.mean(axis=0), outcomes.shape)
        return Prediction(mean, mean, 0.0)
    return learn(members, outcomes).within(*plausible(own, _MARGIN))
