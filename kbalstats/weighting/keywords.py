"""The options of the entry points, as editors and type checkers see them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypedDict, TypeVar

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.kernels.functions import kernel_class
from kbalstats.options import Options, choice, cov_keywords, unknown_option

Function = TypeVar("Function", bound=Callable[..., Any])


class WeightingKeywords(TypedDict, total=False):
    """What shapes any weights."""

    method: Literal["paper", "guided"]
    by: Any
    kernel: str | Callable[[Array, Array], Array]
    degree: int
    b: float | Literal["maxvar", "median"] | None
    scale: Literal["std", "mahalanobis", "rank"] | None
    categorical: Literal["standardized", "hamming"]
    divergence: Literal["entropy", "empirical_likelihood", "quadratic"]
    n_components: int | None
    max_components: int
    criterion: Literal["l1", "l2", "bias_bound"] | None
    stop: Literal["auto", "never", "chance"]
    center: bool
    trimratio: float | None
    exact: str | None
    ridge: float | Literal["auto"] | None
    max_weight: float | None
    sample_weights: Any
    base_weights: Any
    missing: Literal["drop", "raise", "indicator"]
    approx: int | Literal["auto", "exact"]
    engine: Literal["formulaic", "patsy"]
    seed: int | None
    progress: bool | None


class EffectKeywords(WeightingKeywords, total=False):
    """The same, and what says which effect is meant and how sure it is."""

    estimand: Literal["ATT", "ATC", "ATE"]
    treated: Any
    reference: Any
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None


def showing(keywords: type) -> Callable[[Function], Function]:
    """Spell out a function's `**options` for `help`, notebooks and `inspect`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        spelt = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=getattr(Options, name, None),
                annotation=keywords.__annotations__[name].__forward_arg__,
            )
            for name in Options.__annotations__
            if name in keywords.__annotations__
        ]
        vars(function)["__signature__"] = signature.replace(parameters=named + spelt)
        return function

    return decorate


def read_options(
    given: Mapping[str, Any], function: Callable[..., Any], base: Options | None = None
) -> Options:
    """Return `base` with the options `given`, refusing any that `function` lacks."""
    parameters = inspect.signature(function).parameters.values()
    valid = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in given:
        if name not in valid:
            raise unknown_option(name, valid)
    options = (base or Options()).replace(**given)
    kernel_class(options)
    return options


class DoseKeywords(TypedDict, total=False):
    """What shapes penalised weights."""

    kernel: str | Callable[[Array, Array], Array]
    degree: int
    b: float | Literal["maxvar", "median"] | None
    scale: Literal["std", "mahalanobis", "rank"] | None
    categorical: Literal["standardized", "hamming"]
    divergence: Literal["entropy", "empirical_likelihood", "quadratic"]
    max_components: int
    exact: str | None
    max_weight: float | None
    sample_weights: Any
    base_weights: Any
    missing: Literal["drop", "raise", "indicator"]
    engine: Literal["formulaic", "patsy"]
    seed: int | None
    progress: bool | None


class PanelKeywords(DoseKeywords, total=False):
    """The same, and what belongs to two groups and to the search for r."""

    treated: Any
    n_components: int | None
    criterion: Literal["l1", "l2", "bias_bound"] | None
    stop: Literal["auto", "never", "chance"]
    center: bool
    approx: int | Literal["auto", "exact"]


def read_errors(
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    cluster: Any,
    valid: Collection[str],
) -> tuple[str | None, Any]:
    """Return the kind of standard error, and clusters given in either of two ways.

    "cluster" asks for the default kind, with clusters.
    """
    kind = choice("cov_type", cov_type, (*valid, "cluster", None))
    spelt = "cluster" if kind == "cluster" else "linearized"
    groups = cov_keywords(spelt, cov_kwds, cluster is not None).get("groups")
    if groups is not None and cluster is not None:
        raise OptionError("Give cluster= or cov_kwds={'groups': ...}, and not both.")
    return None if kind == "cluster" else kind, cluster if groups is None else groups
