"""What a Methods section says of a weighted regression."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from kbalstats.naming.prose import Text, listed, say
from kbalstats.naming.reading import read_term
from kbalstats.naming.records import TermName

_FAMILIES = {
    "Gaussian": "Gaussian",
    "Poisson": "Poisson",
    "InverseGaussian": "inverse Gaussian",
    "NegativeBinomial": "negative binomial",
    "Tweedie": "Tweedie",
}
_LINKS = {
    "cloglog": "complementary log-log",
    "loglog": "log-log",
    "logc": "log-complement",
    "inversepower": "inverse",
    "inversesquared": "inverse square",
    "sqrt": "square root",
}
# The settings of statsmodels' families and links that change a fit.
_SETTINGS = {"alpha": "dispersion", "var_power": "variance power"}


def family_and_link(model: Any) -> tuple[str, str]:
    """Return the names of a GLM's family and link; empty for any other model."""
    if (family := getattr(model, "family", None)) is None:
        return "", ""
    name, link = type(family).__name__, type(family.link).__name__.lower()
    if link == "power":
        link = f"power {family.link.power:g}"
    return _FAMILIES.get(name, name.lower()), _LINKS.get(link, link)


def model_name(model: Any) -> str:
    """Return what kind of model this is, with a GLM's family and link."""
    family, link = family_and_link(model)
    if not family:
        kinds = {"WLS": "weighted least squares", "OLS": "ordinary least squares"}
        return kinds.get(type(model).__name__, f"{type(model).__name__} model")
    settings = "".join(
        f" ({words} {getattr(model.family, name):g})"
        for name, words in _SETTINGS.items()
        if hasattr(model.family, name)
    )
    return (
        f"generalised linear model with the {family} family{settings} and the {link} "
        "link"
    )


def describe_terms(names: Iterable[str]) -> Text:
    """Return the terms that have coefficients of these names."""
    names = list(names)
    terms = dict.fromkeys(
        read_term(name).without_levels() for name in names if name != "Intercept"
    )
    if not terms:
        return "an intercept alone"
    ending = "" if "Intercept" in names else ", without an intercept"
    return say("{terms}{ending}", terms=listed(terms), ending=ending)


def describe_regression(model: Any, columns: dict[str, str | None]) -> list[Text]:
    """Say what was regressed on what. `columns` names any offset and exposure."""
    sentences: list[Text] = [
        say(
            "We fitted a weighted regression of {outcome} on {terms} ({kind}).",
            outcome=TermName.of(str(model.endog_names)),
            terms=describe_terms(model.exog_names),
            kind=model_name(model),
        )
    ]
    templates = {
        "offset": "The offset was {name}.",
        "exposure": "The logarithm of {name} was included as an offset.",
    }
    for role, name in columns.items():
        if name is not None:
            sentences.append(say(templates[role], name=TermName.of(name)))
    return sentences


def describe_totals(*, are_equal: bool) -> Text:
    """Say how much each group counted in a regression."""
    if are_equal:
        return "In the regression, each group had the same total weight."
    return "In the regression, each group's weights added up to its size."
