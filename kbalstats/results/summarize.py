"""Lay out the summary of a kernel balancing fit."""

from __future__ import annotations

import math

from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.text import alike, number
from kbalstats.results import describe
from kbalstats.results.inference import Inference
from kbalstats.results.solved import Solved


def summarize(
    solved: Solved, inference: Inference | None, bias: float | None, alpha: float
) -> Summary:
    """Return the summary; without `inference`, of the weights alone."""
    tables: list[Grid] = [_header(solved, inference), describe.diagnostics(solved)]
    notes = []
    if inference is not None:
        tables.insert(1, _coefficients(inference, alpha))
        notes = _inference_notes(inference)
    if bias is not None and inference is not None:
        notes.append(
            "The imbalance that remains could bias the effect by up to about "
            f"{number(bias, 0, 3)}. This is an estimate: the bias bound times the "
            f"norm of a kernel ridge fit of {inference.outcome}. It ignores "
            "unmeasured confounders."
        )
    return Summary("Kernel Balancing Results", tables, notes + describe.notes(solved))


def standard_error_name(cov_type: str, clustered: bool) -> str:
    """Name a kind of standard error in a few words."""
    if cov_type in ("linearized", "bootstrap"):
        return f"{'cluster ' * clustered}{cov_type}"
    kind = "cluster" if clustered else cov_type.replace("fixed", "HC2")
    return f"fixed, {kind}"


def _header(solved: Solved, inference: Inference | None) -> Facts:
    design, options = solved.design, solved.options
    trimmed = int((~solved.fit.kept).sum())
    estimand = options.estimand + " (trimmed)" * bool(trimmed)
    outcome = None if inference is None else inference.outcome
    left, right = describe.study(design, outcome, estimand, solved.sizes())
    if options.trimratio is not None:
        right.append(("Rows trimmed", str(trimmed)))
    more_left, more_right = describe.method(solved)
    left += more_left + describe.named("Sample weights", options.sample_weights)
    right += more_right + describe.named("Base weights", options.base_weights)
    if inference is not None:
        clustered = inference.n_clusters is not None
        left.append(
            ("Covariance Type", standard_error_name(inference.cov_type, clustered))
        )
        if clustered:
            right.append(("No. Clusters", str(inference.n_clusters)))
        if inference.draws is not None:
            right.append(
                ("Replicates", f"{len(inference.draws)} ({inference.n_failed} failed)")
            )
    return Facts(left, right)


def _coefficients(inference: Inference, alpha: float) -> Grid:
    found = inference.coefficients
    symbol = "z" if math.isinf(found.df) else "t"
    header = ["", "coef", "std err", symbol, f"P>|{symbol}|", *describe.limits(alpha)]
    rows = []
    for i, limits in enumerate(inference.interval(alpha)):
        value, error, low, high = alike([found.values[i], found.errors[i], *limits])
        tests = number(found.statistics[i]), number(found.p_values[i])
        rows.append([found.names[i], value, error, *tests, low, high])
    return Grid(header, rows)


def _inference_notes(inference: Inference) -> list[str]:
    clustered, notes = inference.n_clusters is not None, []
    if inference.cov_type == "bootstrap":
        notes.append(
            "The bootstrap resamples "
            f"{'whole clusters' if clustered else 'rows within groups'} and finds the "
            "weights anew each time. Intervals are percentile intervals, and p-values "
            "are normal."
        )
    elif inference.cov_type == "linearized":
        notes.append(
            f"The standard error is linearized{' and clustered' * clustered}: it "
            "allows for the part of the outcome that balance on the covariates "
            "removes."
        )
    elif inference.cov_type == "nonrobust":
        notes.append(
            "The standard error treats the weights as fixed inverse variances, which "
            "they are not. It can be far too small."
        )
    else:
        robust = (
            "cluster-robust"
            if clustered
            else f"robust ({inference.cov_type.replace('fixed', 'HC2')})"
        )
        notes.append(
            f"The standard error is {robust} and treats the weights as fixed, which is "
            "usually conservative."
        )
    if inference.estimator is None:
        notes.append("The coefficients are those of weighted least squares.")
    elif (model := inference.estimator.model) is not None:
        notes.append(f"The estimate is doubly robust, adjusted by {model.label}.")
    return notes
