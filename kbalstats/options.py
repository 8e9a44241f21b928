"""The class `Options`, and functions that validate the options that users pass."""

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

# Standard errors that treat the weights as fixed.
FIXED_WEIGHT_COV_TYPES = ("fixed", "HC0", "HC1", "HC2", "HC3", "nonrobust", "cluster")
# Standard errors that use a linear approximation to account for the estimated weights.
LINEARIZED_COV_TYPES = ("linearized", "conditional")
COV_TYPES = (*FIXED_WEIGHT_COV_TYPES, *LINEARIZED_COV_TYPES, "bootstrap")
# The valid values of each option that takes one of a few names.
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
# The keys that `cov_kwds` may have for each `cov_type`. Other types accept no keys.
_COV_KEYWORDS = {
    "cluster": ("groups",),
    "linearized": ("groups",),
    "conditional": ("groups",),
    "bootstrap": ("n_boot", "seed", "n_jobs", "cluster", "groups", "progress"),
}
# The options that method="guided" does not accept. That method builds its own kernel,
# and uses a ridge penalty instead of searching for the number of components.
_NOT_GUIDED = (
    *("kernel", "degree", "scale", "categorical", "center"),
    *("n_components", "max_components", "criterion", "stop"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The options for fitting the weights, which are validated on construction.

    There is one field for each keyword argument of :func:`kbalstats.kbal`. The
    docstring of that function describes the options. Values are converted to a standard
    spelling, so that "att" is stored as "ATT".
    """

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
        """Validate every option, and store each value in its standard form.

        For example, estimand="att" is stored as "ATT". An `OptionError` is raised for
        an invalid value or for conflicting options.
        """
        validated: dict[str, Any] = {
            name: choice(name, getattr(self, name), valid)
            for name, valid in _CHOICES.items()
        }
        validated |= {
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
        # The dataclass is frozen, so ordinary assignment is not possible.
        for name, value in validated.items():
            object.__setattr__(self, name, value)
        cov_type = self.standard_error
        if self.cov_type is None and self.target is not None:
            # The default depends on the kind of target, which is not known yet.
            cov_type = "linearized"
        has_cluster = self.cluster is not None
        keywords = cov_keywords(cov_type, self.cov_kwds, has_cluster)
        named_clusters(keywords, self.cluster)  # raises if clusters are given twice
        object.__setattr__(self, "cov_kwds", keywords)
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Raise `OptionError` if options conflict, or if `max_weight` is at most 1."""
        if self.max_weight is not None and self.max_weight <= 1:
            raise OptionError(
                f"max_weight={self.max_weight:g} must be above 1, because this upper "
                "limit on the weights is expressed as a multiple of the mean weight."
            )
        if self.guide is not None and self.method != "guided":
            raise OptionError(
                "The option guide= lists the outcomes that are used to choose the "
                "weights when method='guided'. This option cannot be used with another "
                "method. Pass method='guided', or remove guide=."
            )
        if self.target is not None and self.trimratio is not None:
            raise OptionError(
                "trimratio= removes rows, so it would change the population that "
                "target= describes. Pass only one of the two options."
            )
        if self.method == "guided":
            unsupported = self.not_for_guided()
            if unsupported:
                name = unsupported[0]
                value = getattr(self, name)
                raise OptionError(
                    f"{name}={value!r:.60} cannot be used with method='guided'. The "
                    "guided method builds its own kernel from the ranks of the "
                    "covariates, and controls imbalance with a ridge penalty. Remove "
                    f"the option {name}=, or use method='paper'."
                )
        if self.n_components is not None and self.ridge is not None:
            raise OptionError(
                "ridge= penalises imbalance in all components of the kernel matrix, "
                "while n_components= balances only the leading components. Pass only "
                "one of the two options."
            )
        if self.n_components is not None and self.n_components > self.max_components:
            raise OptionError(
                f"n_components={self.n_components} is above max_components="
                f"{self.max_components}. Raise max_components too."
            )

    def not_for_guided(self) -> list[str]:
        """List the options whose values cannot be used with method="guided".

        The guided method builds its own kernel, so options such as `kernel` and
        `n_components` (see `_NOT_GUIDED`) must keep their default values. The one
        exception is scale="rank", which is accepted because the method always uses the
        ranks of the covariates.
        """
        names = []
        for name in _NOT_GUIDED:
            value = getattr(self, name)
            if isinstance(value, str):
                value = value.casefold()
            is_default = value == getattr(Options, name)
            is_rank_scale = name == "scale" and value == "rank"
            if not (is_default or is_rank_scale):
                names.append(name)
        return names

    def replace(self, **changes: Any) -> Options:
        """Return a copy of these options with some values changed.

        An `OptionError` is raised if a keyword in `changes` is not an option.
        """
        valid = [option.name for option in dataclasses.fields(self)]
        for name in changes:
            if name not in valid:
                raise unknown_option(name, valid)
        return dataclasses.replace(self, **changes)

    @property
    def standard_error(self) -> str:
        """The type of standard error to compute.

        The type is `cov_type` if the user set that option. Otherwise the type is
        "linearized" for method="guided", and "fixed" for method="paper". The type
        "fixed" treats the weights as known constants. If the user passed the option
        `cluster`, "fixed" is replaced by "cluster".
        """
        default = "linearized" if self.method == "guided" else "fixed"
        cov_type = self.cov_type or default
        if cov_type == "fixed" and self.cluster is not None:
            return "cluster"
        return cov_type

    @property
    def clusters(self) -> Any:
        """The cluster variables passed in `cluster` or in `cov_kwds`, or `None`."""
        return named_clusters(self.cov_kwds, self.cluster)

    @property
    def column_options(self) -> tuple[Any, ...]:
        """The values of the options that can name columns of the data."""
        weights = (self.sample_weights, self.base_weights)
        return (*weights, self.clusters, self.by, self.exact, self.guide, self.target)

    def changed(self, names: Iterable[str]) -> list[str]:
        """List the options that differ from their defaults, as "name=value" strings.

        Only the options in `names` are checked. Warnings and errors use the returned
        strings to show which options the user changed.
        """
        settings = []
        for name in names:
            value = getattr(self, name)
            if value != getattr(Options, name):
                settings.append(f"{name}={value!r}")
        return settings


# Option names from other packages, and the equivalent names in this package.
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
# The similarity, on difflib's scale from 0 to 1, that is needed to suggest a name. The
# value is a judgement. It accepts a mistake of one or two letters, and rejects names
# that only have a word in common.
_TYPO_SIMILARITY = 0.8


def unknown_option(name: str, valid: Collection[str]) -> OptionError:
    """Create an error that says that an option is unknown and lists the valid options.

    If `name` looks like a misspelling of a valid option, the message suggests that
    option. The message also suggests the equivalent option if `name` comes from another
    package.
    """
    if name == "block_size":
        return OptionError(
            "The option block_size= is available only in the function kbal()."
        )
    intended = _SYNONYMS.get(name, name)
    matches = difflib.get_close_matches(
        intended.casefold(), valid, n=1, cutoff=_TYPO_SIMILARITY
    )
    hint = ""
    if matches:
        nearest = matches[0]
        # For example, min_weight looks like max_weight but means something else.
        prefix = intended.split("_")[0]
        has_other_meaning = prefix in ("min", "max") and not nearest.startswith(prefix)
        if not has_other_meaning:
            hint = f" Did you mean {nearest!r}?"
    return OptionError(
        f"Unknown option {name!r}.{hint} The options are {', '.join(valid)}."
    )


def named_clusters(keywords: Mapping[str, Any], cluster: Any = None) -> Any:
    """Return the cluster variables that the user specified, or `None`.

    `keywords` is the value of the option `cov_kwds`. The user can specify the cluster
    variables either in `cov_kwds` or in the option `cluster`. An `OptionError` is
    raised if the user specifies clusters in both options.
    """
    groups = keywords.get("groups", keywords.get("cluster"))
    if groups is not None and cluster is not None:
        raise OptionError(
            "Specify the clusters with either cluster= or cov_kwds={'groups': ...}, "
            "but not both."
        )
    return cluster if groups is None else groups


def without_clusters(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `cov_kwds` without the keys "groups" and "cluster"."""
    cluster_keys = ("groups", "cluster")
    return {key: value for key, value in keywords.items() if key not in cluster_keys}


def warn_of_unused(given: Sequence[str], reason: str) -> None:
    """Warn the user about any options that were passed but have no effect.

    `given` lists the options as strings of the form "name=value". `reason` is the
    setting that causes these options to be ignored. The message has the form
    "name=value has no effect with `reason`".
    """
    if not given:
        return
    if len(given) == 1:
        message = f"{given[0]} has no effect with {reason}. Remove this option."
    else:
        message = (
            f"{', '.join(given)} have no effect with {reason}. Remove these options."
        )
    warn(message, KbalWarning)


def choice(name: str, value: Any, valid: Collection[Any], other: str = "") -> Any:
    """Check that the value of an option is one of its valid choices.

    The function returns the matching element of `valid`, or raises `OptionError`.

    Parameters
    ----------
    name : str
        The name of the option, which is printed in the error message.
    value : object
        The value that the user passed. Upper and lower case are not distinguished.
    valid : collection
        The valid values, which can be strings, `True`, `False` or `None`.
    other : str
        A description of any other values that the calling function accepts, such as "a
        positive number". The error message includes this description.
    """
    # Values that are not strings are compared by identity, so 1 does not match True.
    python_value = bool(value) if isinstance(value, np.bool_) else value
    for option in valid:
        if isinstance(option, str):
            if isinstance(value, str) and value.casefold() == option.casefold():
                return option
        elif option is python_value:
            return option
    allowed = [repr(option) for option in valid]
    if other:
        allowed.insert(0, other)
    # Only words are suggested. A short code such as "ATE" or "HC2" differs by a single
    # letter from codes that mean something else.
    words = [
        option
        for option in valid
        if isinstance(option, str) and option.islower() and len(option) > 4
    ]
    # A negated word, such as "nonrobust" for "robust", means the opposite.
    words = [word for word in words if word != f"non{value}".casefold()]
    hint = suggest(value, words, cutoff=_TYPO_SIMILARITY)
    raise OptionError(
        f"{name}={value!r:.60} is not valid.{hint} The option accepts "
        f"{', '.join(allowed)}."
    )


def positive(name: str, value: Any, valid: Collection[Any] = ()) -> Any:
    """Check that an option is a finite positive number, and return it as a float.

    The special values in `valid`, such as `None` or "auto", are also accepted.
    """
    if _is_number(value, numbers.Real) and 0 < value < math.inf:
        return float(value)
    return choice(name, value, valid, "a positive number")


def whole(name: str, value: Any, valid: Collection[Any] = (), least: int = 1) -> Any:
    """Check that an option is an integer of at least `least`, and return its value.

    The special values in `valid`, such as `None` or "auto", are also accepted.
    """
    if _is_number(value, numbers.Integral) and value >= least:
        return int(value)
    return choice(name, value, valid, f"a whole number of at least {least}")


def as_seed(value: Any) -> int:
    """Convert an integer, a numpy `Generator` or `None` to an integer seed.

    For `None`, the default seed 0 is returned, so that results are always reproducible.
    For a `Generator`, the seed is a random integer from that generator.
    """
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    seed = whole("seed", value, (None,), least=0)
    return 0 if seed is None else seed


def as_alpha(alpha: Any) -> float:
    """Check that a significance level is between 0 and 1, and return it as a float."""
    if _is_number(alpha, numbers.Real) and 0 < alpha < 1:
        return float(alpha)
    raise OptionError(
        f"alpha={alpha!r} is not between 0 and 1. For example, use alpha=0.05 for a "
        "95% interval."
    )


def cov_keywords(
    cov_type: str, keywords: Any, has_clusters: bool = False
) -> dict[str, Any]:
    """Check that the option `cov_kwds` is valid for the chosen type of standard error.

    `cov_type` is the type of standard error. `keywords` is the value of `cov_kwds`, and
    may be `None`. The function returns this value as a dict. An `OptionError` is raised
    if a key does not apply to `cov_type`. `has_clusters` is True if the user specified
    the clusters in another option. In that case, `cov_kwds` does not need to contain
    the clusters.
    """
    if not isinstance(keywords, Mapping | None):
        raise OptionError(
            "The option cov_kwds= takes a dict, such as {'groups': 'state'}."
        )
    keywords = dict(keywords or {})
    valid = _COV_KEYWORDS.get(cov_type, ())
    for key in keywords:
        if key in valid:
            continue
        problem = f"cov_kwds has {key!r}, but cov_type={cov_type!r} takes"
        if valid:
            raise OptionError(f"{problem} {', '.join(map(repr, valid))}.")
        raise OptionError(
            f"{problem} none of the keys of cov_kwds. To specify clusters, use "
            "cluster=, or cov_type='cluster'."
        )
    if cov_type == "cluster" and keywords.get("groups") is None and not has_clusters:
        raise OptionError(
            "cov_type='cluster' needs a cluster variable. Pass "
            "cov_kwds={'groups': column} or cluster=column."
        )
    if "groups" in keywords and "cluster" in keywords:
        raise OptionError(
            "cov_kwds= can contain the key 'groups' or the key 'cluster', but not both."
        )
    return keywords


def _is_number(value: Any, number_type: type) -> bool:
    """Return whether `value` is an instance of `number_type` and is not a bool."""
    return isinstance(value, number_type) and not isinstance(value, bool)
