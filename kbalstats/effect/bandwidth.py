"""The fit at other bandwidths, as a table that can plot itself."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.exceptions import OptionError
from kbalstats.inference.bootstrap import sweep
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.study import Study
from kbalstats.options import Options, positive
from kbalstats.report import estimate_plots, facts
from kbalstats.report.table import Table
from kbalstats.weighting.procedure import Weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MULTIPLES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])


class Sensitivity(Table):
    """A table by `b`, from :meth:`KernelBalanceResults.bandwidth_sensitivity`.

    The columns are `effect`, `std_error`, `conf_low` and `conf_high` if there is an
    outcome; `n_components` or `ridge`; `l1_after`; `ess` and `min90`, of the
    reweighted group that has the least; `feasible`; and a `note` of why not, or of any
    concern. Three or more arms have a row for each `contrast`. After a fit with `by`,
    r, the penalty and L1 are the largest among the subgroups.
    """

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the effect and its interval against b; without an outcome, L1.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.bandwidth_sensitivity([2, 8]).plot()
        """
        return estimate_plots.by_bandwidth(
            self, self.attrs["label"], self.attrs["b"], ax
        )


def bandwidth_sensitivity(
    study: Study,
    estimator: Estimator | None,
    cov_type: str,
    b: Any,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Sensitivity:
    """Refit at each of `b`."""
    estimand, parts = study.estimand, study.weights.parts
    if None in (own := [part.fit.scaled.kernel.b for part in parts]):
        raise OptionError("Only the Gaussian kernel has a bandwidth to vary.")
    fitted = float(np.mean(np.array(own)))
    given = (
        fitted * _MULTIPLES if b is None else b if pd.api.types.is_list_like(b) else [b]
    )
    if not (bandwidths := list(dict.fromkeys(positive("b", value) for value in given))):
        raise OptionError("b is empty. Give at least one bandwidth.")
    assess = partial(_estimate, estimator, study.sampling, cov_type, study.options)
    variants = [{"b": value} for value in bandwidths]
    found = sweep(study, variants, assess, n_jobs=n_jobs, progress=progress)

    setting = "n_components" if parts[0].fit.ridge is None else "ridge"
    inference = ["effect", "std_error", "conf_low", "conf_high"] if estimator else []
    columns = [*inference, setting, "l1_after", "ess", "min90"]
    contrasts = estimand.contrast_names() if estimator else [""]
    blocks, notes = [], []
    for result in found:
        if isinstance(result, str):
            blocks.append(np.full((len(contrasts), len(columns)), np.nan))
            notes.append(result)
            continue
        blocks.append(_lines(*result, alpha))
        concerns = Assessment.of(replace(study, weights=result[0])).concerns
        notes.append(" ".join(concern.message for concern in concerns))
    index = pd.Index(bandwidths, name="b").repeat(len(contrasts))
    table = Sensitivity(np.vstack(blocks), index, columns)
    table = table.astype(
        {name: "Int64" for name in ("n_components", "min90") if name in columns}
    )
    if len(contrasts) > 1:
        table.insert(0, "contrast", contrasts * len(found))
    table["feasible"] = np.repeat(
        [not isinstance(r, str) for r in found], len(contrasts)
    )
    table["note"] = np.repeat(notes, len(contrasts))
    label = "L1 imbalance after weighting"
    if estimator is not None:
        label = facts.effect_label(study.design, estimand, alpha)
    table.attrs.update(label=label, b=fitted)
    return table


def _estimate(
    estimator: Estimator | None,
    sampling: Sampling,
    cov_type: str,
    options: Options,
    weights: Weights,
) -> Coefficients | None:
    if estimator is None:
        return None
    return estimate_with_influences(estimator, weights, sampling, cov_type, options)


def _lines(weights: Weights, found: Coefficients | None, alpha: float) -> Array:
    moved, fits = (
        weights.problem.estimand.reweighted,
        [part.fit for part in weights.parts],
    )
    shared = [
        max(fit.step.setting for fit in fits),
        max(fit.after.l1 for fit in fits),
        *(min(values[g] for g in moved) for values in (weights.ess, weights.min90)),
    ]
    if found is None:
        return np.array([shared])
    lines = np.column_stack([found.values, found.errors, found.interval(alpha)])
    return np.hstack([lines, np.tile(shared, (len(lines), 1))])
