"""Model a subgroup's ψ from that subgroup's rows alone.

A subgroup's ψ is 0 outside the subgroup. A model of all the rows would have to learn
that boundary, and would blur the subgroup's own relation to the covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Rows, Subgroups
from kbalstats.learning.prediction import Prediction

# Takes a group's rows in a subgroup, the columns of ψ, and which rows the subgroup has.
SubgroupLearner = Callable[[Array, Array, Array], Prediction]


@dataclass(frozen=True)
class SubgroupShares:
    """Subgroups, and how much of each the weights hold.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
        The subgroup of each row of the data, or -1.
    ratios : ndarray of shape (n_groups, n_subgroups)
        A subgroup's share of a group's weight, over its share of the target.
    """

    codes: Array
    ratios: Array

    @classmethod
    def of(
        cls, subgroups: Subgroups, at: Array, rows: Rows, weights: Array, target: Array
    ) -> SubgroupShares:
        """Measure the `rows`, which are at the positions `at` of the data."""
        is_inside = subgroups.codes[at] >= 0
        codes, count = subgroups.codes[at][is_inside], len(subgroups.labels)
        of_target = np.bincount(codes, target[is_inside], count)
        of_weights = np.zeros((rows.n_groups, count))
        np.add.at(of_weights, (rows.group[is_inside], codes), weights[is_inside])
        ratios = np.zeros(of_weights.shape)
        np.divide(of_weights, of_target, out=ratios, where=of_target > 0)
        return cls(subgroups.codes, ratios)


def subgroup_of(psi: Array, codes: Array) -> Array:
    """Return the subgroup in which each column of ψ is not 0, or -1 if it is all 0."""
    return np.where(psi.any(axis=0), codes[np.abs(psi).argmax(axis=0)], -1)


def in_each_subgroup(
    learn: SubgroupLearner,
    members: Array,
    psi: Array,
    *,
    codes: Array,
    ratios: Array,
    target: Array,
) -> Prediction:
    """Return the model of one group, which predicts 0 outside each column's subgroup.

    `codes` and `target` are by row, and `ratios` by subgroup. With the ratios, the
    model's imbalance is the difference between two means within the subgroup, even if
    the weights do not give the subgroup exactly its share.
    """
    fitted, held_out, indirect = np.zeros((3, *psi.shape))
    attenuation, target_mean = np.zeros((2, psi.shape[1]))
    disagreements: list[Array] = []
    labels: list[str] = []
    of_columns = subgroup_of(psi[members], codes[members])
    for code in np.unique(of_columns[of_columns >= 0]):
        is_inside, columns = codes == code, of_columns == code
        model = learn(members[is_inside[members]], psi[:, columns], is_inside)
        inside = np.ix_(is_inside, columns)
        fitted[inside] = model.fitted[is_inside]
        held_out[inside] = model.held_out[is_inside]
        target_mean[columns] = ratios[code] * target @ fitted[:, columns]
        if model.attenuation is not None:
            attenuation[columns] = (target @ is_inside) * model.attenuation
        if model.indirect is not None:
            indirect[inside] = model.indirect[is_inside]
        for number, disagreement in enumerate(model.disagreements):
            if number == len(disagreements):
                disagreements.append(np.zeros(psi.shape))
            disagreements[number][inside] = disagreement[is_inside]
        labels += model.labels
    return Prediction(
        fitted,
        held_out,
        disagreements=tuple(disagreements),
        attenuation=attenuation,
        indirect=indirect,
        target_mean=target_mean,
        labels=tuple(labels),
    )
