"""What a Methods section says of the covariates, of missing values and of weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from kbalstats.data.columns import Column
from kbalstats.data.roles import names_of
from kbalstats.naming.prose import Text, listed, say, variables
from kbalstats.options import Options


def describe_covariates(columns: Iterable[Column]) -> list[Text]:
    """Name the covariates, and tell the numbers from the factors."""
    columns = list(columns)
    numbers = listed(column.term for column in columns if column.levels is None)
    factors = listed(column.term for column in columns if column.levels is not None)
    sentences: list[Text] = []
    for kind, terms in (("numeric", numbers), ("categorical", factors)):
        if len(terms.items) == 1:
            template = "The {kind} covariate was {terms}."
        else:
            template = "The {kind} covariates were {terms}."
        if terms.items:
            sentences.append(say(template, kind=kind, terms=terms))
    return sentences


def describe_reading(options: Options) -> list[Text]:
    """Say how missing values were treated, where their rows were not simply dropped."""
    sentences: list[Text] = []
    if options.missing == "indicator":
        sentences.append(
            "Any missing value of a numeric covariate was filled with the covariate's "
            "median and marked by an indicator, which became a covariate too. Missing "
            "values of a categorical covariate formed a level of their own."
        )
    if options.missing == "weight":
        sentences.append(
            say(
                "Any {rows} without the outcome remained in the target population, and "
                "those with an outcome were weighted to represent them. This assumes "
                "that the outcome is missing at random, given the group and the "
                "covariates."
            )
        )
    if options.engine != Options.engine:
        sentences.append(f"Model terms were evaluated by the {options.engine} package.")
    return sentences


def source_of(option: Any) -> Text:
    """Return where the values of an option came from, as in "the variable w"."""
    if not (names := names_of(option)):
        return "values that were supplied separately"
    template = "the variable {names}" if len(names) == 1 else "the variables {names}"
    return say(template, names=variables(names))
