"""Cross-fit a user's regressor, which needs only `fit` and `predict`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError


def cross_fit(
    regressor: Any,
    points: Array,
    outcome: Array,
    members: Array,
    folds: Array,
    seed: int,
) -> Array:
    """Predict each fold from the `members` of the other folds."""
    predicted = np.empty(len(outcome))
    for fold in np.unique(folds):
        train, test = members[folds[members] != fold], folds == fold
        try:
            model = _unfitted(regressor, seed)
            model.fit(points[train], outcome[train])
            values = np.asarray(model.predict(points[test]), dtype=float)
            predicted[test] = values.reshape(test.sum())
        except Exception as error:
            raise OptionError(f"The outcome model failed: {error!r}") from error
    if not np.isfinite(predicted).all():
        raise OptionError("The outcome model predicted NaN or an infinity.")
    return predicted


def _unfitted(regressor: Any, seed: int) -> Any:
    clone = getattr(regressor, "__sklearn_clone__", None)
    model = clone() if clone else copy.deepcopy(regressor)
    for name, value in getattr(model, "get_params", dict)().items():
        # Left unset, it would draw on and change NumPy's global state.
        if name.endswith("random_state") and value is None:
            model.set_params(**{name: seed % 2**32})
    return model
