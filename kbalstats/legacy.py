"""Read formats 1 and 2, which are pickles of classes that are gone.

Each object is unpickled as an inert stand-in that has only its class's name and its
attributes. Those are brought to the next format kind by kind, from the leaves up. So
nothing here depends on the package's present classes.
"""

from __future__ import annotations

import pickle
import re
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Self

import numpy as np

from kbalstats import exceptions

# The attributes of what was pickled by position.
_POSITIONAL = {
    "Use": ("name", "mode"),
    "Concern": ("message", "category"),
    "Snapshot": ("table", "index"),
}
_STILL_THERE = ("kbalstats.storage", "kbalstats.exceptions", "kbalstats.report.table")
_RENAMED = {("kbalstats.design.formula", "Part"): "FormulaPart"}
# These releases had `save` on the results of kbal, wls and glm alone.
_NEVER_SAVED = re.compile(
    r"(Survey|Dose|Panel|Curve|Pooled).*|Estimates|Comparison|Survival"
    r"|HiddenConfounding|Sensitivity|TableOne"
)


class StandIn:
    """An object of an earlier release, without its behaviour."""

    def __new__(cls, *values: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(_POSITIONAL.get(cls.__name__, ()), values, strict=True))
        return self


@cache
def _kind(name: str) -> type[StandIn]:
    return type(name, (StandIn,), {"__module__": __name__})


def _new(kind: str, like: Any = None, /, **attributes: Any) -> Any:
    """Return a stand-in with these attributes, and any others that `like` has."""
    stand_in = object.__new__(_kind(kind))
    vars(stand_in).update(vars(like) if like else {}, **attributes)
    return stand_in


class Reader(pickle.Unpickler):
    """Reads any format. `version` is then 1 or 2 if the file held stand-ins."""

    version: int | None = None

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "kbalstats" or module in _STILL_THERE:
            return super().find_class(module, name)
        if _NEVER_SAVED.fullmatch(name):
            raise exceptions.KbalError(
                f"The file is a plain pickle of a {name} from kbalstats 0.1, in which "
                "only the results of kbal, wls and glm had save(). Open it with that "
                "version, or fit again."
            )
        self.version = 1 if module == "kbalstats.problem" else self.version or 2
        return _kind(_RENAMED.get((module, name), name))

    def upgrade(self, value: Any) -> Any:
        """Return what was read, with each stand-in as format 3 has it."""
        if self.version == 1:
            value = _walk(value, _FROM_1, {})
        return _walk(value, _FROM_2, {})


def _walk(
    value: Any, steps: Mapping[str, Callable[[Any], Any]], seen: dict[int, Any]
) -> Any:
    if id(value) not in seen:
        result = value
        if type(value) in (list, tuple, set, frozenset):
            result = type(value)(_walk(item, steps, seen) for item in value)
        elif type(value) is dict:
            result = dict(_walk(list(value.items()), steps, seen))
        elif isinstance(value, StandIn):
            kind = type(value).__name__
            result = _new(kind, **_walk(vars(value), steps, seen))
            result = steps[kind](result) if kind in steps else result
        seen[id(value)] = value, result
    return seen[id(value)][1]


def _without(old: Any, *names: str) -> Any:
    kept = {name: value for name, value in vars(old).items() if name not in names}
    return _new(type(old).__name__, **kept)


# From format 1 to format 2.


def _source_1(old: Any) -> Any:
    table = _new("Snapshot", table=old.frame, index=old.frame.index)
    return _new(
        "Source", _without(old, "frame"), table=table, index=table.index, _checked=set()
    )


def _formula_part_1(old: Any) -> Any:
    def named(match: re.Match[str]) -> str:
        return f"Q({old.quoted[match[0]]!r})" if match[0] in old.quoted else match[0]

    atoms = {s: re.sub(r"\b_[nq]\d+_\b", named, code) for s, code in old.atoms.items()}
    return _new("FormulaPart", text=old.text, algebra=old.algebra, atoms=atoms)


def _design_1(old: Any) -> Any:
    return _new(
        "Design",
        _without(old, "problem"),
        **vars(old.problem),
        weightless=np.empty(0, dtype=np.intp),
        subgroups=None,
        clusters=() if old.clusters is None else (old.clusters,),
    )


def _model_1(old: Any) -> Any:
    keywords = old._options.cov_kwds
    clusters = keywords.get("groups", keywords.get("cluster"))
    return _new("KernelBalance", old, _clusters=clusters, _built_with=clusters)


def _weights_1(design: Any, options: Any, fit: Any) -> Any:
    target = {"ATT": (1,), "ATC": (0,), "ATE": (0, 1)}[options.estimand]
    estimand = _new(
        "Estimand",
        name=options.estimand,
        groups=design.groups,
        target=target,
        moved=tuple(1 - group for group in target),
        contrasts=((1, 0),),
    )
    space = fit.space
    kind = "Custom" if callable(options.kernel) else options.kernel.capitalize()
    kernel = _new(
        kind,
        points=space.points,
        b=space.b,
        degree=options.degree,
        kernel=options.kernel,
    )
    scaled = _new(
        "ScaledProblem",
        _without(space, "points", "b"),
        kernel=kernel,
        estimand=estimand,
        totals=None,
    )
    stop = None
    if options.ridge is None and options.n_components is None and kind != "Linear":
        stop = "chance" if space.rows.counts.sum() > 20_000 else "never"
    kernel_fit = _new(
        "KernelFit", _without(fit, "space", "kept"), scaled=scaled, stop=stop
    )
    problem = _new(
        "Problem",
        covariates=design.covariates,
        exact=design.exact,
        rows=design.rows,
        estimand=estimand,
        subgroups=None,
        outcome=design.outcome,
        units=design.clusters[0] if design.clusters else None,
    )
    values = np.zeros(len(fit.kept))
    values[fit.kept] = fit.weights
    part = _new("Part", label="", rows=np.flatnonzero(fit.kept), fit=kernel_fit)
    return _new("Weights", problem=problem, values=values, kept=fit.kept, parts=(part,))


def _inference_1(old: Any) -> Any:
    names = old.coefficients.names
    if old.estimator is not None:
        statistic = _new("Mean", name=names[0], outcome=old.estimator.outcome)
        contrast, model = "difference", old.estimator.model
    else:
        matrix, outcome = old.statistic.design, old.statistic.outcome
        statistic = _new(
            "LinearCoefficients", names=names, matrix=matrix, outcome=outcome
        )
        contrast, model = "pooled", None
    estimator = _new(
        "Estimator",
        statistics=(statistic,),
        contrast=contrast,
        subgroups=None,
        model=model,
        equal_totals=False,
    )
    coefficients = _new(
        "Coefficients",
        old.coefficients,
        scales="identity",
        sizes=np.inf,
        influences=None,
        draws=old.draws,
    )
    return _new(
        "Inference",
        coefficients=coefficients,
        cov_type=old.cov_type,
        n_clusters=(old.n_clusters,) if old.n_clusters else (),
        estimator=estimator,
        n_failed=old.n_failed,
        has_effect=True,
    )


def _results_1(old: Any) -> Any:
    solved, inference = old._solved, old._inference
    design, options = solved.design, solved.options
    weights = _weights_1(design, options, solved.fit)
    # A bootstrap's own clusters were kept with its estimator.
    if inference and inference.estimator and inference.estimator.clusters is not None:
        design = _new("Design", design, clusters=(inference.estimator.clusters,))
    return _new(
        type(old).__name__,
        _model=old._model,
        _study=_new("Study", design=design, options=options, weights=weights),
        _assessment=_new(
            "Assessment",
            differences=solved.differences,
            concerns=solved.concerns,
            spared=(),
        ),
        _inference=inference and _inference_1(inference),
    )


_FROM_1: dict[str, Callable[[Any], Any]] = {
    "Source": _source_1,
    "FormulaPart": _formula_part_1,
    "Design": _design_1,
    "KernelBalance": _model_1,
    "KernelBalanceResults": _results_1,
    "BootstrapResults": _results_1,
    "Rows": lambda old: _new("Rows", old, n_groups=2),
    "KernelModel": lambda old: _new("KernelModel", quick=False),
    "Treatment": lambda old: _new(
        "Treatment", old, treated=1, reference=None, doses=None
    ),
    "Options": lambda old: _new(
        "Options",
        old,
        reference=None,
        by=None,
        method="paper",
        stop="auto",
        max_weight=None,
    ),
}


# From format 2 to format 3.

_MODEL_LABELS = {
    "KernelModel": "kernel ridge regression",
    "StackedModel": "a stack of regressions and boosted trees",
}


def _estimand_2(old: Any) -> Any:
    groups = tuple(
        _new(
            "Group",
            name=name,
            in_target=code in old.target,
            is_reweighted=code in old.moved,
            has_outcomes=True,
        )
        for code, name in enumerate(old.groups)
    )
    return _new(
        "Estimand",
        name=old.name,
        groups=groups,
        contrasts=old.contrasts,
        pair=old.contrasts[0] if len(groups) == 2 else None,
        target_is_sampled=True,
        has_margins=False,
    )


def _guided_fit_2(old: Any) -> Any:
    guide = _new("Guide", name="", outcome=old.problem.outcome, stacks=old.stacks)
    guides = (guide,) if old.stacks else ()
    return _new("GuidedFit", _without(old, "stacks"), guides=guides, propensities=None)


def _study_2(old: Any) -> Any:
    kept = {n: getattr(old.weights, n) for n in ("problem", "values", "kept", "parts")}
    weighting = _new("KernelWeighting", **kept, options=old.options)
    return _new("Study", design=old.design, weighting=weighting, strata=None)


def _inference_2(old: Any, study: Any) -> Any:
    design, numbers, model = (
        study.design,
        old.coefficients,
        getattr(old.estimator, "model", None),
    )
    rule, influences = _new("Wald", df=numbers.df), None
    if numbers.draws is not None:
        key = zlib.crc32(numbers.draws.tobytes())
        rule = _new(
            "Bootstrap", rule, draws=numbers.draws, n_failed=old.n_failed, key=key
        )
    elif numbers.influences is not None and old.cov_type != "nonrobust":
        influences = _new(
            "Influences",
            values=numbers.influences,
            positions=np.arange(len(design.used)),
            sampling=_new(
                "Sampling",
                clusters=design.clusters if old.n_clusters else (),
                strata=None,
            ),
            allowances={},
        )
    adjustment = None
    if model is not None and hasattr(model, "regressor"):
        adjustment = f"{type(model.regressor).__name__}, cross-fitted in 5 folds"
    elif model is not None:
        adjustment = _MODEL_LABELS.get(type(model).__name__) or model.label
    table = design.source.table
    return _new(
        "Inference",
        _without(old, "estimator", "n_failed"),
        coefficients=_new(
            "Coefficients",
            _without(numbers, "df", "draws", "whole"),
            rule=rule,
            wholes=1.0,
            influences=influences,
        ),
        measure=old.estimator,
        units=_new(
            "SamplingUnits",
            used=design.used,
            labels=table.index,
            _table=table,
            _checksums={},
        ),
        nobs=int(study.weighting.kept.sum()),
        unused=(),
        adjustment=adjustment,
        ignores_clusters=bool(design.clusters) and not old.n_clusters,
        holds_weights=False,
        drawn="rows within groups",
    )


def _results_2(old: Any) -> Any:
    study, inference = old._study, old._inference
    model = getattr(inference.estimator, "model", None) if inference else None
    return _new(
        type(old).__name__,
        _model=old._model,
        _analysis=_new(
            "Analysis", study=study, assessment=old._assessment, adjustment=model
        ),
        _inference=inference and _inference_2(inference, study),
        # Its summary had no note on overlap, and that on bias may be worked out.
        saved={"_overlap_notes": []}
        | ({"_caveats": old._doubts} if hasattr(old, "_doubts") else {}),
    )


_FROM_2: dict[str, Callable[[Any], Any]] = {
    "Estimand": _estimand_2,
    "Study": _study_2,
    "GuidedFit": _guided_fit_2,
    "KernelBalanceResults": _results_2,
    "BootstrapResults": _results_2,
    "Options": lambda old: _new("Options", old, cluster=None),
    "Design": lambda old: _new("Design", old, outcome_source=None),
    "Problem": lambda old: _new(
        "Problem", _without(old, "units"), holdout=old.units, amounts=None
    ),
    "_ModelData": lambda old: _new("FormulaData", old),
}
