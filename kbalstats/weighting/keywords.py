"""Type declarations of the public functions' options, for IDEs and type checkers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, Literal, TypedDict, TypeVar

from kbalstats._typing import Array, ColumnLike, ColumnsLike, MarginsLike, TableLike
from kbalstats.exceptions import OptionError
from kbalstats.kernels.functions import kernel_class
from kbalstats.options import (
    Options,
    choice,
    cov_keywords,
    named_clusters,
    unknown_option,
)

Function = TypeVar("Function", bound=Callable[..., Any])


class InputKeywords(TypedDict, total=False):
    """The keyword arguments that every function for fitting weights accepts."""

    cluster: ColumnsLike | None
    missing: Literal["drop", "raise", "indicator", "keep", "weight"]
    engine: Literal["formulaic", "patsy"]
    seed: int | None
    progress: bool | None


class KernelKeywords(InputKeywords, total=False):
    """The options of `InputKeywords`, plus options for the kernel and the weights."""

    kernel: str | Callable[[Array, Array], Array]
    degree: int
    b: float | Literal["maxvar", "median"] | None
    scale: Literal["std", "mahalanobis", "rank"] | None
    categorical: Literal["standardized", "hamming"]
    divergence: Literal["entropy", "empirical_likelihood", "quadratic"]
    max_components: int
    exact: str | None
    max_weight: float | None
    sample_weights: ColumnLike | None
    base_weights: ColumnLike | None


class ComponentKeywords(KernelKeywords, total=False):
    """The options of `KernelKeywords`, plus options for choosing kernel components."""

    n_components: int | None
    criterion: Literal["l1", "l2", "bias_bound"] | None
    stop: Literal["auto", "never", "chance"]
    center: bool
    approx: int | Literal["auto", "exact"]


class WeightingKeywords(ComponentKeywords, total=False):
    """All the options for weighting groups to resemble a target population."""

    method: Literal["paper", "guided"]
    by: ColumnsLike | None
    trimratio: float | None
    ridge: float | Literal["auto"] | None


class ContrastKeywords(InputKeywords, total=False):
    """The options of `InputKeywords`, plus the estimand and standard error options."""

    estimand: Literal["ATT", "ATC", "ATE", "ATO"]
    treated: Hashable | None
    reference: Hashable | None
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None


class EffectKeywords(WeightingKeywords, ContrastKeywords, total=False):
    """Every option of `kbal`."""

    guide: str | None
    target: TableLike | MarginsLike | None
    target_weights: ColumnLike | None
    target_cluster: ColumnsLike | None


def with_keywords(keywords: type, **defaults: Any) -> Callable[[Function], Function]:
    """Return a decorator that expands `**options` in a function's displayed signature.

    `keywords` is a TypedDict that declares the options. Tools such as `help()`,
    notebooks and `inspect` then show each option as a keyword-only parameter. The
    default value of an option comes from `defaults`. If `defaults` does not contain the
    option, the default value comes from the class `Options`.
    """

    def decorate(function: Function) -> Function:
        """Replace `**options` in the signature of `function` by the named options."""
        signature = inspect.signature(function)
        # The last parameter is **options, which is replaced.
        parameters = list(signature.parameters.values())[:-1]
        for name in Options.__annotations__:
            if name not in keywords.__annotations__:
                continue
            parameters.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=defaults.get(name, getattr(Options, name, None)),
                    annotation=keywords.__annotations__[name].__forward_arg__,
                )
            )
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate


def read_options(
    given: Mapping[str, Any], function: Callable[..., Any], base: Options | None = None
) -> Options:
    """Validate the options in `given`, and return them as an `Options` object.

    Every key of `given` must be a keyword-only parameter of `function`, or an
    `OptionError` is raised. An option that is absent from `given` keeps its value from
    `base`. If `base` is `None`, such an option has its default value.
    """
    check_option_names(given, function)
    options = (base or Options()).replace(**given)
    kernel_class(options)  # Raises an error if the kernel's options are not valid.
    return options


def check_option_names(given: Collection[str], function: Callable[..., Any]) -> None:
    """Raise `OptionError` unless every name is a keyword option of `function`."""
    parameters = inspect.signature(function).parameters.values()
    valid = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in given:
        if name not in valid:
            raise unknown_option(name, valid)


def read_errors(
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    cluster: Any,
    valid: Collection[str],
) -> tuple[str | None, Any]:
    """Validate the options for standard errors, and return `cov_type` and `cluster`.

    `cov_type` must be "cluster", `None`, or one of the types in `valid`. The returned
    type is `None` if the default type of standard error should be used.
    `cov_type="cluster"` also selects the default type. The user may pass the clusters
    in `cluster` or in `cov_kwds`.
    """
    if str(cov_type).lower() == "bootstrap":
        raise OptionError(
            "cov_type='bootstrap' is not available in this function. Call bootstrap() "
            "on the results object instead."
        )
    kind = choice("cov_type", cov_type, (*valid, "cluster", None))
    # Every type except "cluster" accepts the same cov_kwds as "linearized".
    checked_as = "cluster" if kind == "cluster" else "linearized"
    keywords = cov_keywords(checked_as, cov_kwds, cluster is not None)
    if kind == "cluster":
        kind = None
    return kind, named_clusters(keywords, cluster)
