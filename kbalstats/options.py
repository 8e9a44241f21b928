"""The options of a fit, as one frozen object that is checked when it is made."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import KbalWarning, OptionError, suggest, warn

FIXED_WEIGHT_COV_TYPES = ("fixed", "HC0", "HC1", "HC2", "HC3", "nonrobust", "cluster")
LINEARIZED_COV_TYPES = ("linearized", "conditional")
COV_TYPES = (*FIXED_WEIGHT_COV_TYPES, *LINEARIZED_COV_TYPES, "bootstrap")
_CHOICES: dict[str, tuple[str | None, ...]] = {
    "estimand": ("ATT", "ATC", "ATE", "ATO"),
    "method": ("paper", "guided"),
    "scale": ("std", "mahalanobis", "rank", None),
    "categorical": ("standardized", "hamming"),
    "divergence": ("entropy", "empirical_likelihood", "quadratic"),
    "criterion": ("l1", "l2", "bias_bound", None),
    "stop": ("auto", "never", "chance"),
    "cov_type": (*COV_TYPES, None),
    "missing": ("drop", "raise", "indicator", "keep", "weight"),
    "engine": ("formulaic", "patsy"),
}
_COV_KEYWORDS = {
    "cluster": ("groups",),
    "linearized": ("groups",),
    "conditional": ("groups",),
    "bootstrap": ("n_boot", "seed", "n_jobs", "cluster", "groups", "progress"),
}
# Guided balancing chooses its own kernel, and has a penalty in place of a search for r.
_NOT_GUIDED = (
    *("kernel", "degree", "scale", "categorical", "center"),
    *("n_components", "max_components", "criterion", "stop"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Everything that :func:`kbalstats.kbal` takes by keyword; see its docstring."""

    estimand: Literal["ATT", "ATC", "ATE", "ATO"] = "ATT"
    target: Any = None
    target_weights: Any = None
    target_cluster: Any = None
    treated: Any = None
    reference: Any = None
    by: Any = None
    method: Literal["paper", "guided"] = "paper"
    guide: str | None = None
    kernel: str | Callable[[Array, Array], Array] = "gaussian"
    degree: int = 2
    b: float | Literal["maxvar", "median"] | None = None
    scale: Literal["std", "mahalanobis", "rank"] | None = "std"
    categorical: Literal["standardized", "hamming"] = "standardized"
    divergence: Literal["entropy", "empirical_likelihood", "quadratic"] = "entropy"
    n_components: int | None = None
    max_components: int = 500
    criterion: Literal["l1", "l2", "bias_bound"] | None = None
    stop: Literal["auto", "never", "chance"] = "auto"
    center: bool = True
    trimratio: float | None = None
    exact: str | None = None
    ridge: float | Literal["auto"] | None = None
    max_weight: float | None = None
    sample_weights: Any = None
    base_weights: Any = None
    cluster: Any = None
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    missing: Literal["drop", "raise", "indicator", "keep", "weight"] = "drop"
    approx: int | Literal["auto", "exact"] = "auto"
    engine: Literal["formulaic", "patsy"] = "formulaic"
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {
            name: choice(name, getattr(self, name), valid)
            for name, valid in _CHOICES.items()
        }
        clean |= {
            "degree": whole("degree", self.degree),
            "b": positive("b", self.b, ("maxvar", "median", None)),
            "n_components": whole("n_components", self.n_components, (None,)),
            "max_components": whole("max_components", self.max_components),
            "center": choice("center", self.center, (True, False)),
            "trimratio": positive("trimratio", self.trimratio, (None,)),
            "ridge": positive("ridge", self.ridge, ("auto", None)),
            "max_weight": positive("max_weight", self.max_weight, (None,)),
            "approx": whole("approx", self.approx, ("auto", "exact")),
            "seed": as_seed(self.seed),
            "progress": choice("progress", self.progress, (None, True, False)),
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        has_cluster = self.cluster is not None
        kind = self.standard_error
        if self.cov_type is None and self.target is not None:
            kind = "linearized"  # until the fit knows what kind of target it is
        keywords = cov_keywords(kind, self.cov_kwds, has_cluster)
        named_clusters(keywords, self.cluster)
        object.__setattr__(self, "cov_kwds", keywords)
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Refuse an option that another would leave without effect."""
        if self.max_weight is not None and self.max_weight <= 1:
            raise OptionError(
                f"max_weight={self.max_weight:g} must be above 1: it is a multiple of "
                "the mean weight."
            )
        if self.guide is not None and self.method != "guided":
            raise OptionError("guide names outcomes for method='guided' to learn from.")
        if self.target is not None and self.trimratio is not None:
            raise OptionError(
                "trimratio would change whom target= describes. Give one."
            )
        if self.method == "guided" and (names := self.not_for_guided()):
            name, value = names[0], getattr(self, names[0])
            raise OptionError(
                f"method='guided' has no use for {name}={value!r:.60}: it makes "
                "its own kernel from ranks, and penalises imbalance with ridge. "
                f"Leave {name} out, or use method='paper'."
            )
        if self.n_components is not None and self.ridge is not None:
            raise OptionError(
                "ridge replaces the cut at n_components with a penalty on every "
                "component. Give one of the two."
            )
        if (self.n_components or 0) > self.max_components:
            raise OptionError(
                f"n_components={self.n_components} is above max_components="
                f"{self.max_components}. Raise max_components too."
            )

    def not_for_guided(self) -> list[str]:
        """Name the options that were given, and that guided balancing refuses."""
        names = []
        for name in _NOT_GUIDED:
            value = getattr(self, name)
            value = value.casefold() if isinstance(value, str) else value
            if value != getattr(Options, name) and (name, value) != ("scale", "rank"):
                names.append(name)
        return names

    def replace(self, **changes: Any) -> Options:
        """Return these options with some changed, refusing unknown names."""
        valid = [f.name for f in dataclasses.fields(self)]
        for name in changes:
            if name not in valid:
                raise unknown_option(name, valid)
        return dataclasses.replace(self, **changes)

    @property
    def standard_error(self) -> str:
        """The `cov_type` that was given, or else the method's own."""
        kind = self.cov_type or ("linearized" if self.method == "guided" else "fixed")
        return "cluster" if kind == "fixed" and self.cluster is not None else kind

    @property
    def clusters(self) -> Any:
        """The columns or values that were given as clusters, in either way."""
        return named_clusters(self.cov_kwds, self.cluster)

    def changed(self, names: Iterable[str]) -> list[str]:
        """Return "name=value" for those of these options that are not the default."""
        return [
            f"{name}={value!r}"
            for name in names
            if (value := getattr(self, name)) != getattr(Options, name)
        ]


# What other packages call our options.
_SYNONYMS = {
    "weights": "sample_weights",
    "w": "sample_weights",
    "s_weights": "sample_weights",
    "sample_weight": "sample_weights",
    "numdims": "n_components",
    "maxnumdims": "max_components",
    "random_state": "seed",
    "bandwidth": "b",
    "ids": "cluster",
    "groups": "cluster",
    "clusters": "cluster",
}


def unknown_option(name: str, valid: Collection[str]) -> OptionError:
    """Return the refusal of an option, with a suggestion only if it means the same."""
    meant, hint = _SYNONYMS.get(name, name), ""
    # A slip of a letter or two, and not merely a name with a word in common.
    if close := difflib.get_close_matches(meant.casefold(), valid, 1, 0.8):
        is_other = meant.split("_")[0] in ("min", "max") and meant[:3] != close[0][:3]
        hint = "" if is_other else f" Did you mean {close[0]!r}?"
    return OptionError(
        f"Unknown option {name!r}.{hint} The options are {', '.join(valid)}."
    )


def named_clusters(keywords: Mapping[str, Any], cluster: Any = None) -> Any:
    """Return the clusters that are given, by `cov_kwds` or by `cluster`, if any."""
    groups = keywords.get("groups", keywords.get("cluster"))
    if groups is not None and cluster is not None:
        raise OptionError("Give cluster= or cov_kwds={'groups': ...}, and not both.")
    return cluster if groups is None else groups


def without_clusters(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return `cov_kwds` less any clusters."""
    return {k: v for k, v in keywords.items() if k not in ("groups", "cluster")}


def warn_of_unused(given: Sequence[str], reason: str) -> None:
    """Warn that some options, written as "name=value", have no effect."""
    if given:
        verb, pronoun = ("has", "it") if len(given) == 1 else ("have", "them")
        warn(
            f"{', '.join(given)} {verb} no effect with {reason}. Leave {pronoun} out.",
            KbalWarning,
        )


def choice(name: str, value: Any, valid: Collection[Any], other: str = "") -> Any:
    """Return the member of `valid` that `value` spells, in any letter case."""
    for option in valid:
        if isinstance(option, str):
            if isinstance(value, str) and value.casefold() == option.casefold():
                return option
        elif option is (bool(value) if isinstance(value, np.bool_) else value):
            return option
    allowed = ", ".join([*filter(None, [other]), *map(repr, valid)])
    # Codes such as "ATE" and "HC2" are a letter away from others that mean otherwise.
    words = [o for o in valid if isinstance(o, str) and o.islower() and len(o) > 4]
    hint = suggest(value, words, cutoff=0.8)
    raise OptionError(f"{name}={value!r:.60} is not valid.{hint} It takes {allowed}.")


def positive(name: str, value: Any, valid: Collection[Any] = ()) -> Any:
    """Return `value` as a positive float, unless it is one of `valid`."""
    if _is(value, numbers.Real) and 0 < value < math.inf:
        return float(value)
    return choice(name, value, valid, "a positive number")


def whole(name: str, value: Any, valid: Collection[Any] = (), least: int = 1) -> Any:
    """Return `value` as an int of at least `least`, unless it is one of `valid`."""
    if _is(value, numbers.Integral) and value >= least:
        return int(value)
    return choice(name, value, valid, f"a whole number of at least {least}")


def as_seed(value: Any) -> int:
    """Return an integer seed. `None` is the default seed, never fresh entropy."""
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    return whole("seed", value, (None,), least=0) or 0


def as_alpha(alpha: Any) -> float:
    """Return a significance level, refusing one outside (0, 1)."""
    if _is(alpha, numbers.Real) and 0 < alpha < 1:
        return float(alpha)
    raise OptionError(
        f"alpha={alpha!r} is not between 0 and 1. Use 0.05 for a 95% interval."
    )


def cov_keywords(
    cov_type: str, keywords: Any, has_clusters: bool = False
) -> dict[str, Any]:
    """Check `cov_kwds` against `cov_type`, so that no keyword is ignored."""
    if not isinstance(keywords, Mapping | None):
        raise OptionError("cov_kwds takes a dict, such as {'groups': 'state'}.")
    keywords = dict(keywords or {})
    valid = _COV_KEYWORDS.get(cov_type, ())
    for key in keywords:
        if key not in valid:
            takes = ", ".join(map(repr, valid)) or (
                "none; for clusters use cluster=, or cov_type='cluster'"
            )
            raise OptionError(
                f"cov_kwds has {key!r}, but cov_type={cov_type!r} takes {takes}."
            )
    if cov_type == "cluster" and keywords.get("groups") is None and not has_clusters:
        raise OptionError(
            "cov_type='cluster' needs cov_kwds={'groups': column}, or cluster=."
        )
    if "groups" in keywords and "cluster" in keywords:
        raise OptionError("cov_kwds takes 'groups' or 'cluster', not both.")
    return keywords


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
