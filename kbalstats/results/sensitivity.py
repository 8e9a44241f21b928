"""The fit at other bandwidths, as a table that can plot itself."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.estimate import Effect, Estimator
from kbalstats.estimation.refit import sweep
from kbalstats.exceptions import OptionError
from kbalstats.options import positive
from kbalstats.report import effect_plots
from kbalstats.report.table import Table
from kbalstats.results import describe
from kbalstats.results.solved import Solved
from kbalstats.weighting.procedure import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MULTIPLES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])


class Sensitivity(Table):
    """A table by `b`, from :meth:`KernelBalanceResults.bandwidth_sensitivity`.

    The columns are `effect`, `std_error`, `conf_low` and `conf_high` if there is an
    outcome; `n_components` or `ridge`; `l1_after`; `ess` and `min90`, of the moved
    group that has the least; `feasible`; and a `note` of why not, or of any concern.
    """

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the effect and its interval against b; without an outcome, L1."""
        return effect_plots.by_bandwidth(self, self.attrs["label"], self.attrs["b"], ax)


def bandwidth_sensitivity(
    solved: Solved,
    estimator: Estimator | None,
    b: Any,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Sensitivity:
    """Refit at each of `b`."""
    design, options, fitted = solved.design, solved.options, solved.fit.space.b
    if fitted is None:
        raise OptionError("Only the Gaussian kernel has a bandwidth to vary.")
    given = (
        fitted * _MULTIPLES if b is None else b if pd.api.types.is_list_like(b) else [b]
    )
    if not (bandwidths := list(dict.fromkeys(positive("b", value) for value in given))):
        raise OptionError("b is empty. Give at least one bandwidth.")
    found = sweep(
        design.problem, options, estimator, bandwidths, n_jobs=n_jobs, progress=progress
    )

    setting = "n_components" if options.ridge is None else "ridge"
    inference = ["effect", "std_error", "conf_low", "conf_high"] if estimator else []
    columns = [*inference, setting, "l1_after", "ess", "min90"]
    rows, notes = [], []
    for result in found:
        if isinstance(result, str):
            rows.append([np.nan] * len(columns))
            notes.append(result)
            continue
        rows.append(_row(*result, solved.estimand.moved, alpha))
        concerns = Solved.from_fit(design, options, result[0]).concerns
        notes.append(" ".join(concern.message for concern in concerns))
    table = Sensitivity(rows, pd.Index(bandwidths, name="b"), columns, dtype=float)
    table = table.astype(
        {name: "Int64" for name in ("n_components", "min90") if name in columns}
    )
    table["feasible"] = [not isinstance(result, str) for result in found]
    table["note"] = notes
    label = "L1 imbalance after weighting"
    if estimator is not None:
        label = describe.effect_label(design, options.estimand, alpha)
    table.attrs.update(label=label, b=fitted)
    return table


def _row(
    fit: Fit, effect: Effect | None, moved: tuple[int, ...], alpha: float
) -> list[float]:
    step, estimate = fit.step, []
    if effect is not None:
        one = Coefficients.single("", effect.value, effect.variance, effect.df)
        estimate = [effect.value, *one.errors, *one.interval(alpha)[0]]
    spread = [
        min(values[group] for group in moved) for values in (step.ess, step.min90)
    ]
    return [*estimate, step.setting, fit.after.l1, *spread]
