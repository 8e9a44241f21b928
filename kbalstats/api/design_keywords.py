"""The options of `kdose` and `kpanel`, which each take some of `kbal`'s."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypedDict

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.options import choice, cov_keywords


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
