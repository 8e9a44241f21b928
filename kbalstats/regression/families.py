"""The families and links of a GLM: their names, their ranges and their derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, OptionError, counted
from kbalstats.options import choice

_FAMILIES = ("Binomial", "Gamma", "Gaussian", "InverseGaussian", "Poisson")
_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_squared": links.InverseSquared,
}
# Nearer than this to an end of its range, a mean has too few digits for derivatives.
_EDGE = 1e-12


def read_family(family: Any, link: Any, outcome: pd.Series) -> Any:
    """Return a statsmodels family that suits `outcome`, from names or objects."""
    family = _family_with_link(family, link)
    (least, most), low, high = mean_range(family), outcome.min(), outcome.max()
    name = str(outcome.name)
    extent = f"{name!r} runs from {low:g} to {high:g}"
    if most == 1 and not 0 <= low <= high <= 1:
        raise DataError(
            f"A binomial outcome lies between 0 and 1, and {extent}. Say what counts "
            f"as 1, as in I({name} > {low:g}) or I({name} == {low:g})."
        )
    if low < least:
        kind = type(family).__name__
        raise DataError(f"A {kind} outcome cannot be negative, and {extent}.")
    if low == high and low in (least, most):
        raise DataError(
            f"{name!r} is {low:g} in every row that has weight. That is complete "
            "separation, so the model has no finite coefficients."
        )
    return family


def _family_with_link(family: Any, link: Any) -> Any:
    if isinstance(family, families.Family):
        if link is not None:
            raise OptionError(
                f"{type(family).__name__}() already has a link. Name the family, as in "
                "family='binomial', or leave link= out."
            )
        return family
    if not (isinstance(family, type) and issubclass(family, families.Family)):
        name = choice("family", family, _FAMILIES, "a statsmodels family")
        family = getattr(families, name)
    if link is None:
        return family()
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    elif not isinstance(link, links.Link):
        link = _LINKS[choice("link", link, _LINKS, "a statsmodels link")]()
    try:
        return family(link=link)
    except ValueError as error:
        allowed = tuple(family.links)
        valid = [name for name, kind in _LINKS.items() if issubclass(kind, allowed)]
        raise OptionError(
            f"The {family.__name__} family does not take the link "
            f"{type(link).__name__}. It takes {', '.join(map(repr, valid))}."
        ) from error


def mean_range(family: Any) -> tuple[float, float]:
    """Return the least and the greatest mean that the family allows."""
    if isinstance(family, families.Binomial):
        return 0.0, 1.0
    return -np.inf if isinstance(family, families.Gaussian) else 0.0, np.inf


def total_offset(
    family: Any, offset: Array | None, exposure: Array | None, n_rows: int
) -> Array:
    """Return the offset plus the log of the exposure; either may be None."""
    offset = np.zeros(n_rows) if offset is None else offset
    if exposure is None:
        return offset
    if not isinstance(family.link, links.Log):
        raise OptionError(
            "exposure= needs the log link, as family='poisson' has. With any other, "
            "give offset= on the scale of the link."
        )
    if count := int(np.sum(exposure <= 0)):
        raise DataError(
            f"The exposure is zero or negative in {counted(count, 'row')}. Drop them "
            "before the weights are found."
        )
    return offset + np.log(exposure)


def infinite_sides(family: Any, outcome: Array) -> Array:
    """Return -1 or 1 where only that infinity of the predictor fits the outcome."""
    link = family.link
    is_probability = isinstance(link, links.Logit)  # the base of probit and the rest
    sides = np.zeros(len(outcome))
    if is_probability or isinstance(link, links.Log):
        sides[outcome <= 0] = -1
    if is_probability:
        sides[outcome >= 1] = 1
    elif isinstance(link, links.LogC):
        sides[outcome >= 1] = -1
    return sides


def derivatives(family: Any, outcome: Array, mean: Array) -> tuple[Array, Array, Array]:
    """Return each row's score, and its expected and observed information.

    All three are with respect to the linear predictor, and finite for a mean at the
    very end of its range, where `GLM.score_factor` and `hessian_factor` are NaN.
    """
    low, high = mean_range(family)
    inner = np.clip(mean, low + _EDGE * min(1.0, np.abs(outcome).max()), high - _EDGE)
    slope, variance = family.link.deriv(inner), family.variance(inner)
    score = (outcome - mean) / (slope * variance)
    expected = 1 / (slope**2 * variance)
    bend = variance * family.link.deriv2(inner) + family.variance.deriv(inner) * slope
    observed = expected * (1 + score * bend)
    # A row that is fitted ever more exactly tells ever less, however far out it lies.
    fade = np.ones(len(mean))
    np.divide(outcome - mean, outcome - inner, out=fade, where=inner != mean)
    fade = np.clip(fade, 0, 1)
    return score, expected * fade, observed * fade
