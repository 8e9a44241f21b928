"""Describe a weighted regression in sentences for the Methods section of a paper."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from kbalstats.naming.prose import Text, listed, say
from kbalstats.naming.reading import read_term
from kbalstats.naming.records import TermName

# The words that are printed for statsmodels' family classes. Any other class name is
# printed in lower case.
_FAMILIES = {
    "Gaussian": "Gaussian",
    "Poisson": "Poisson",
    "InverseGaussian": "inverse Gaussian",
    "NegativeBinomial": "negative binomial",
    "Tweedie": "Tweedie",
}
# The words that are printed for a link function whose class name is not readable in a
# sentence.
_LINKS = {
    "cloglog": "complementary log-log",
    "loglog": "log-log",
    "logc": "log-complement",
    "inversepower": "inverse",
    "inversesquared": "inverse square",
    "sqrt": "square root",
}
# The parameters of statsmodels' families that affect a fit, and the words that are
# printed for each parameter.
_SETTINGS = {"alpha": "dispersion", "var_power": "variance power"}


def family_and_link(model: Any) -> tuple[str, str]:
    """Return the names of the family and the link of a statsmodels GLM.

    Both names are empty strings if the model is not a GLM.
    """
    family = getattr(model, "family", None)
    if family is None:
        return "", ""
    name = type(family).__name__
    link = type(family.link).__name__.lower()
    if link == "power":
        link = f"power {family.link.power:g}"
    return _FAMILIES.get(name, name.lower()), _LINKS.get(link, link)


def model_name(model: Any) -> str:
    """Describe a statsmodels model in words, including the family and link of a GLM."""
    family, link = family_and_link(model)
    if not family:
        # An object that stands in for a statsmodels model names the model's class.
        class_name = getattr(model, "stands_for", type(model).__name__)
        kinds = {"WLS": "weighted least squares", "OLS": "ordinary least squares"}
        return kinds.get(class_name, f"{class_name} model")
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
    """Return a phrase that lists the terms of a model, given its coefficient names.

    The levels of a categorical variable are listed as one term. The intercept is listed
    only if it is the only term. If the model has no intercept, the phrase ends with
    "without an intercept".
    """
    names = list(names)
    terms = dict.fromkeys(
        read_term(name).without_levels() for name in names if name != "Intercept"
    )
    if not terms:
        return "an intercept alone"
    ending = "" if "Intercept" in names else ", without an intercept"
    return say("{terms}{ending}", terms=listed(terms), ending=ending)


def describe_regression(model: Any, columns: dict[str, str | None]) -> list[Text]:
    """Describe a regression model in sentences for the Methods section of a paper.

    The sentences name the outcome, the terms and the type of model. `model` is a
    statsmodels model. `columns` maps "offset" and "exposure" to their column names. The
    column name is `None` if the model has no offset or no exposure.
    """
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
    """Describe the scaling of the regression weights for a paper's Methods section.

    `are_equal` says whether all the treatment groups had the same total weight.
    """
    if are_equal:
        return "In the regression, each treatment group had the same total weight."
    return (
        "In the regression, the weights in each treatment group summed to the sample "
        "size of that group."
    )
