"""Model a subgroup's ψ from that subgroup's rows alone.

A subgroup's ψ is 0 outside the subgroup. A model of all the rows would have to learn
that boundary, and would blur the subgroup's own relation to the covariates.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.prediction import Prediction

# Takes a group's rows in a subgroup, the columns of ψ, and which rows the subgroup has.
SubgroupLearner = Callable[[Array, Array, Array], Prediction]


def subgroup_of(psi: Array, codes: Array) -> Array:
    """Return the subgroup in which each column of ψ is not 0, or -1 if it is all 0."""
    return np.where(psi.any(axis=0), codes[np.abs(psi).argmax(axis=0)], -1)


def in_each_subgroup(
    learn: SubgroupLearner,
    members: Array,
    psi: Array,
    *,
    codes: Array,
    target: Array,
) -> Prediction:
    """Return the model of one group, which predicts 0 outside each column's subgroup.

    `codes` and `target` have the shape (n_rows,).
    """
    fitted, held_out, indirect = np.zeros((3, *psi.shape))
    attenuation = np.zeros(psi.shape[1])
    disagreements: list[Array] = []
    labels: list[str] = []
    of_columns = subgroup_of(psi[members], codes[members])
    for code in np.unique(of_columns[of_columns >= 0]):
        is_inside, columns = codes == code, of_columns == code
        model = learn(members[is_inside[members]], psi[:, columns], is_inside)
        inside = np.ix_(is_inside, columns)
        fitted[inside] = model.fitted[is_inside]
        held_out[inside] = model.held_out[is_inside]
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
        labels=tuple(labels),
    )
