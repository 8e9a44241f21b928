"""New estimates from old: transformed, joined, or pooled over imputations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.inference.coefficients import Coefficients, Influences
from kbalstats.inference.rules import Inverted, Refitted, Transformation, Wald
from kbalstats.inference.sampling import merge_samplings
from kbalstats.naming.prose import say
from kbalstats.naming.records import Name

# Derivatives are taken over this share of a standard error, or of the value if more.
_STEP, _LEAST_STEP = 1e-4, 1e-7


def transformed(
    coefficients: Coefficients, names: Sequence[Name], function: Transformation
) -> Coefficients:
    """Return a smooth function of the estimates, by the delta method."""
    _warn_of_normal([coefficients])
    values = coefficients.values
    steps = np.fmax(_STEP * coefficients.errors, _LEAST_STEP * np.abs(values))
    steps = np.where(steps > 0, steps, _LEAST_STEP)
    rises = function(values + np.diag(steps)) - function(values - np.diag(steps))
    jacobian = rises.T / (2 * steps)
    result = coefficients.mapped(names, np.nan_to_num(jacobian), function)
    if coefficients.draws is None:
        # At the edge of its domain a function has a value, but no derivative.
        unknown = np.isnan(jacobian).any(axis=1)
        result.covariance[unknown] = result.covariance[:, unknown] = np.nan
    return result


def joined(parts: Sequence[Coefficients], names: Sequence[Name]) -> Coefficients:
    """Return estimates on the same sampling units, with their joint covariance."""
    _warn_of_normal(parts)
    return side_to_side(parts, names)


def side_to_side(parts: Sequence[Coefficients], names: Sequence[Name]) -> Coefficients:
    """Return the same, for a caller that keeps any inverted tests."""

    def stacked(read: Callable[[Coefficients], Any]) -> Array:
        return np.concatenate([part.each(read(part)) for part in parts])

    rule, influences = Wald(stacked(lambda part: part.df)), None
    if any(isinstance(part.rule, Refitted) for part in parts):
        rule = refits = _paired_refits([part.rule for part in parts])
        covariance = refits.covariance()
    else:
        influences = _aligned([part.influences for part in parts])
        covariance = influences.covariance()
        # Corrections for the number of clusters differ a little with the rows used.
        errors = np.sqrt(covariance.diagonal())
        ratios = stacked(lambda part: part.errors) / np.where(errors > 0, errors, 1.0)
        covariance *= np.outer(ratios, ratios)
        ends = np.cumsum([len(part.names) for part in parts])
        for part, end in zip(parts, ends, strict=True):
            block = slice(end - len(part.names), end)
            covariance[block, block] = part.covariance
    return Coefficients(
        tuple(names),
        stacked(lambda part: part.values),
        covariance,
        rule,
        stacked(lambda part: part.scales),
        stacked(lambda part: part.sizes),
        stacked(lambda part: part.wholes),
        influences,
    )


def _paired_refits(rules: Sequence[Wald]) -> Refitted:
    first, *others = rules
    for other in others:
        if not (
            isinstance(first, Refitted)
            and isinstance(other, type(first))
            and first.key == other.key
        ):
            raise OptionError(
                "Estimates from a bootstrap or from placebos combine only with others "
                "from the very same refits. Ask for each with cov_type='linearized'."
            )
        first = first.beside(other)
    assert isinstance(first, Refitted)
    return first


def _aligned(given: Sequence[Influences | None]) -> Influences:
    """Return influences side by side, with zero on a unit that an estimate lacks."""
    parts = [part for part in given if part is not None]
    assert len(parts) == len(given)
    positions = np.unique(np.concatenate([part.positions for part in parts]))
    places = [np.searchsorted(positions, part.positions) for part in parts]
    width = sum(part.values.shape[1] for part in parts)
    values, start = np.zeros((len(positions), width)), 0
    allowances: dict[str, Array] = {}
    for part, rows in zip(parts, places, strict=True):
        columns = slice(start, start := start + part.values.shape[1])
        values[rows, columns] = part.values
        # Allowances of one kind, such as two estimated biases, move together.
        for name, lines in part.allowances.items():
            kind = f"{name.partition('#')[0]}#{len(lines)}"
            allowances.setdefault(kind, np.zeros((len(lines), width)))[:, columns] = (
                lines
            )
    sampling = merge_samplings(
        [part.sampling for part in parts], places, len(positions)
    )
    return Influences(values, positions, sampling, allowances)


def pooled(sets: Sequence[Coefficients], df: float) -> tuple[Coefficients, Array]:
    """Return Rubin's estimates, and each one's fraction of missing information.

    Ratios are pooled as logarithms, and the degrees of freedom are Barnard and Rubin's
    (1999). `df` is those that complete data would have, wherever the estimates have no
    fewer of their own.
    """
    if any(one.rule.is_ranked for one in sets):
        raise OptionError(
            "Rubin's rules pool variances, and these estimates are judged by their "
            "rank among placebos. Fit each with cov_type='linearized'."
        )
    _warn_of_normal(sets)
    count, first = len(sets), sets[0]
    values, within = map(np.array, zip(*(one.tested() for one in sets), strict=True))
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    total = within.mean(axis=0) + between
    variance = total.diagonal()
    missing = between.diagonal() / np.where(variance > 0, variance, 1.0)
    complete = np.mean([np.minimum(one.df, df) for one in sets], axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    pooled_df = (count - 1) * observed / (count - 1 + missing**2 * observed)
    mean = values.mean(axis=0)
    ratios = np.exp(np.where(first.is_ratio, mean, 0.0))
    # An imputed outcome may be yes or no in some data sets only.
    scales = np.array([one.each(one.scales) for one in sets])
    coefficients = Coefficients(
        first.names,
        np.where(first.is_ratio, ratios, mean),
        total * np.outer(ratios, ratios),
        Wald(pooled_df),
        np.where((scales == scales[0]).all(axis=0), scales[0], "identity"),
        np.min([one.each(one.sizes) for one in sets], axis=0),
        np.mean([one.each(one.wholes) for one in sets], axis=0),
    )
    return coefficients, missing + (1 - missing) * 2 / (pooled_df + 3)


def _warn_of_normal(parts: Sequence[Coefficients]) -> None:
    """Warn where estimates are about to be judged by an error that does not serve."""
    for rule in (part.rule for part in parts):
        if isinstance(rule, Inverted) and rule.is_needed:
            warn(
                say(
                    f"{rule.cause}, so the estimates are far from normal, and what is "
                    "built on their standard errors may mislead.",
                    advice="Their own intervals, t_test() and wald_test() hold.",
                ),
                InferenceWarning,
            )
            return
