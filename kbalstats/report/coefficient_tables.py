"""The parts of a summary that give estimates and say how they were made."""

from __future__ import annotations

import numpy as np

from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.requests import Inference
from kbalstats.report.grid import Grid
from kbalstats.report.text import alike, number

Fact = tuple[str, str]


def limits(alpha: float) -> list[str]:
    """Return the headings of the two ends of an interval."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_grid(
    found: Coefficients, alpha: float, heading: str = "coef", tests: bool = True
) -> Grid:
    """Return a line for each estimate, with or without its test."""
    symbol = "z" if found.is_normal else "t"
    tested = [symbol, f"P>|{symbol}|"] * tests
    columns = found.values, found.errors, found.statistics, found.p_values
    rows = []
    for name, value, error, statistic, p, ends in zip(
        found.names, *columns, found.interval(alpha), strict=True
    ):
        first, second, low, high = alike([value, error, *ends])
        test = [number(statistic), number(p)] * tests
        rows.append([name, first, second, *test, low, high])
    return Grid(["", heading, "std err", *tested, *limits(alpha)], rows)


def error_facts(inference: Inference) -> tuple[list[Fact], list[Fact]]:
    """Return the kind of standard error, for the two sides of a panel."""
    right = []
    if inference.n_clusters:
        right.append(("No. Clusters", " and ".join(map(str, inference.n_clusters))))
    if (draws := inference.coefficients.draws) is not None:
        right.append(("Replicates", f"{len(draws)} ({inference.n_failed} failed)"))
    return [("Covariance Type", inference.error_name)], right


def error_notes(inference: Inference) -> list[str]:
    """Return what the standard errors allow for, and what the intervals rest on."""
    found, notes = inference.coefficients, [_kind_note(inference)]
    if not found.is_normal and inference.cov_type != "nonrobust":
        notes.append(
            "A group has few rows or clusters, so tests and intervals use Student's t, "
            f"with as few as {np.min(found.df):.1f} degrees of freedom."
        )
    if found.is_ratio.any():
        notes.append(
            "Ratios are tested against 1. The tests"
            f"{' and intervals' * (found.draws is None)} are made on the log scale."
        )
    if found.draws is None and np.any(np.asarray(found.scales) == "logit"):
        notes.append("The interval of a share is made on the logit scale.")
    if inference.adjustment:
        notes.append(
            f"The estimate is doubly robust, adjusted by {inference.adjustment}."
        )
    return notes


def _kind_note(inference: Inference) -> str:
    kind, clustered = inference.cov_type, bool(inference.n_clusters)
    if kind == "bootstrap":
        return (
            "The bootstrap resamples "
            f"{'whole clusters' if clustered else 'rows within groups'} and finds the "
            "weights anew each time. Intervals are percentile intervals, and p-values "
            "are normal."
        )
    if kind == "placebo":
        return (
            "Inference is by placebo: the treatment is given to never-treated units "
            "instead, and the weights are found anew each time. The standard error is "
            "the root mean square of those estimates, with the estimated bias added."
        )
    if kind == "linearized":
        return (
            f"The standard error is linearized{' and clustered' * clustered}: it "
            "allows for the part of the outcome that balance on the covariates "
            "removes."
        )
    if kind == "conditional":
        return (
            f"The standard error is linearized{' and clustered' * clustered}, and is "
            "for the effect among these very rows: it leaves out that they are a "
            "sample of a population."
        )
    if kind == "nonrobust":
        return (
            "The standard error treats the weights as fixed inverse variances, which "
            "they are not. It can be far too small."
        )
    robust = (
        "cluster-robust" if clustered else f"robust ({kind.replace('fixed', 'HC2')})"
    )
    return (
        f"The standard error is {robust} and treats the weights as fixed, which is "
        "usually conservative."
    )
