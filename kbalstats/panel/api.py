"""Estimate the effect of a treatment that units adopt over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

from kbalstats._typing import ColumnLike, TableLike
from kbalstats.data.frames import snapshot
from kbalstats.data.source import Source
from kbalstats.diagnostics.concerns import warn_of_concerns
from kbalstats.exceptions import OptionError, keeps_warnings
from kbalstats.options import choice, warn_of_unused, whole
from kbalstats.panel.adoption import Timing
from kbalstats.panel.balance import panel_concerns
from kbalstats.panel.data import parse_panel, read_panel
from kbalstats.panel.results import PanelResults
from kbalstats.panel.study import PanelStudy, require_history
from kbalstats.panel.weights import CohortMethod, CohortWeighting
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.weighting.keywords import (
    ComponentKeywords,
    read_errors,
    read_options,
    with_keywords,
)

# The default number of placebo fits. The value 99 is conventional: with 99 placebo fits
# and the real fit, every p-value is a multiple of 0.01.
_DEFAULT_N_PLACEBOS = 99
# These options affect only the weights, so they are unused if nothing is balanced.
_WEIGHTING_OPTIONS = (
    "kernel",
    "degree",
    "b",
    "scale",
    "categorical",
    "divergence",
    "max_weight",
    "n_components",
    "max_components",
    "criterion",
    "stop",
    "center",
    "approx",
)


class PanelKeywords(ComponentKeywords, total=False):
    """The options of `kbal` that `kpanel` also accepts."""

    treated: Any


@with_keywords(PanelKeywords)
@within_memory()
@keeps_warnings
def kpanel(
    formula: str,
    data: TableLike,
    *,
    unit: ColumnLike,
    time: ColumnLike,
    method: Literal["paper", "guided"] = "paper",
    controls: Literal["never", "not_yet"] = "never",
    anticipation: int = 0,
    demean: bool | Literal["last"] = True,
    n_pre: int | None = None,
    ridge: float | Literal["auto"] | None = "auto",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    n_placebos: int = _DEFAULT_N_PLACEBOS,
    **options: Unpack[PanelKeywords],
) -> PanelResults:
    """Estimate a treatment effect in panel data by trajectory balancing.

    A cohort is the set of units that are first treated in the same period. For each
    cohort, the control units are weighted to resemble the cohort in their pre-treatment
    outcomes and their covariates (Hazlett and Xu 2018). The estimated effect is the
    cohort's mean outcome minus the weighted mean outcome of its controls, in the
    periods from adoption onwards. By default, each unit's mean pre-treatment outcome is
    first subtracted from the outcomes of that unit.

    Parameters
    ----------
    formula : str
        The formula is either ``"y ~ treated"`` or ``"y ~ treated | x1 + x2"``. The
        variable `treated` is 0 before a unit adopts the treatment and 1 from then on. A
        numeric covariate that changes over time is replaced by its mean before
        adoption. A categorical covariate is replaced by its last observed value before
        adoption.
    data : DataFrame or other table
        A table with one row for each unit and period. The rows may be in any order.
    unit : str or array_like
        The column that identifies the units.
    time : str or array_like
        The column that identifies the periods. The column may contain numbers, dates or
        an ordered categorical variable.
    method : {"paper", "guided"}, default "paper"
        ``"paper"`` is the method of Hazlett and Xu (2018). ``"guided"`` estimates
        weights for the pre-treatment periods as well as for the units. These time
        weights depend on how well the outcome in each pre-treatment period predicts the
        later outcomes of the controls. ``"guided"`` usually gives more accurate
        estimates than ``"paper"``. See :attr:`PanelResults.time_weights`.
    controls : {"never", "not_yet"}, default "never"
        With ``"never"``, the controls are the units that are never treated. With
        ``"not_yet"``, the controls in each period are all the units that are still
        untreated in that period.
    anticipation : int, default 0
        The number of periods before adoption in which the treatment may already affect
        the outcome. The weights do not balance the outcomes in these periods, and the
        average effect excludes these periods. The event study does report estimates for
        these periods.
    demean : bool or "last", default True
        Whether to subtract each unit's mean pre-treatment outcome from all the outcomes
        of that unit. ``"last"`` subtracts the last outcome before adoption instead.
        With ``n_pre=0`` and no covariates, ``"last"`` gives the estimator of Callaway
        and Sant'Anna (2021).
    n_pre : int, optional
        The number of pre-treatment periods whose outcomes are balanced. The last
        `n_pre` periods before treatment are used. By default, all the pre-treatment
        periods are used. With ``n_pre=0`` and no covariates, the estimator is
        difference-in-differences.
    ridge : float, "auto" or None, default "auto"
        The ridge penalty, which allows the balance to be approximate, as in
        :func:`kbal`. If you set ``ridge=None`` or pass `n_components`, there is no
        penalty. The leading principal components of the kernel matrix are then balanced
        exactly. With ``method="guided"``, a penalty is required, and ``"auto"`` means a
        penalty of 1.
    cov_type : {"linearized", "placebo"}, optional
        The method of inference. ``"placebo"`` repeatedly pretends that some control
        units were treated, and estimates the weights and the effect again each time.
        The default is ``"placebo"`` if there are fewer than ten treated units and more
        than twice as many controls as treated units. Otherwise the default is
        ``"linearized"``. If you pass `cluster`, clusters are counted instead of units
        when the default is chosen.
    cov_kwds : dict, optional
        Passing ``{"groups": column}`` is equivalent to passing ``cluster=column``.
    n_placebos : int, default 99
        The maximum number of times that the analysis is repeated with a placebo
        treatment. Like bootstrap replicates, the placebo fits are run by the joblib
        library.
    **options
        Further options of :func:`kbal`. `base_weights` and `cluster` must be constant
        within each unit. If a unit's `sample_weights` change over time, their mean
        before adoption is used. By default, a unit with a missing outcome in any period
        is dropped. With ``missing="keep"``, such a unit is kept, and its observed
        periods are used.

    Returns
    -------
    PanelResults
        The average effect on the treated units, with the weights and diagnostics.

    See Also
    --------
    kbal : Kernel balancing for cross-sectional data.
    PanelResults.event_study : The effect at each time since treatment began.
    PanelResults.placebo : A test of the method on periods before treatment.

    Notes
    -----
    A causal interpretation assumes that, without treatment, the mean outcome of each
    cohort would have followed the mean outcome of its weighted controls. This
    assumption is plausible if a few unobserved time trends (common factors) determine
    the outcomes of all the units. There must also be enough pre-treatment periods to
    show how strongly each trend affects each unit. Units must not adopt the treatment
    because of a temporary shock to their outcome.

    The treatment must not affect other units. The treatment must also have no effect
    before adoption, except in the periods allowed by `anticipation`.

    References
    ----------
    Hazlett, C., and Xu, Y. (2018). Trajectory balancing: A general reweighting
    approach to causal inference with time-series cross-sectional data. SSRN Working
    Paper 3214231.

    Callaway, B., and Sant'Anna, P. H. C. (2021). Difference-in-differences with
    multiple time periods. Journal of Econometrics, 225(2), 200–230.

    Examples
    --------
    >>> from kbalstats import datasets, kpanel
    >>> data = datasets.load_castle()
    >>> results = kpanel("np.log(homicide) ~ law", data, unit="state", time="year")
    >>> results.weights.shape
    (50, 5)
    """
    if options.get("n_components") is not None and str(ridge) == "auto":
        ridge = None
    settings = CohortMethod(
        options=read_options({**options, "ridge": ridge, "method": method}, kpanel),
        demean=choice("demean", demean, (True, False, "last")),
        n_pre=whole("n_pre", n_pre, (None,), least=0),
    )
    if settings.is_guided:
        settings = _checked_for_guided_method(settings)
    timing = Timing(
        anticipation=whole("anticipation", anticipation, least=0),
        uses_not_yet_treated=choice("controls", controls, ("never", "not_yet"))
        == "not_yet",
    )
    checked_cov_type, clusters = read_errors(
        cov_type, cov_kwds, settings.options.cluster, ("linearized", "placebo")
    )
    checked_n_placebos = whole("n_placebos", n_placebos, least=2)
    mentions = [formula, unit, time, clusters, *settings.options.column_options]
    source = Source(snapshot(data, mentions=mentions), user_namespace())
    panel, long_data = read_panel(
        parse_panel(formula), source, settings.options, unit, time, clusters, timing
    )
    require_history(panel, settings.n_pre)
    study = PanelStudy.of(
        long_data,
        panel,
        panel.cohorts(),
        settings,
        cov_type=checked_cov_type,
        n_placebos=checked_n_placebos,
    )
    _warn_of_unused_options(study)
    concerns = panel_concerns(study)
    warn_of_concerns(concerns)
    return PanelResults(study, concerns)


def _checked_for_guided_method(settings: CohortMethod) -> CohortMethod:
    """Reject settings that ``method="guided"`` cannot use, and set its ridge penalty.

    With ``method="guided"``, weights are estimated for the pre-treatment periods as
    well as for the units. An `OptionError` is raised if `demean`, `n_pre`, `ridge` or
    `scale` conflicts with this method. The guided method does not search for a penalty,
    so ``ridge="auto"`` is replaced by 1 in the settings that are returned.
    """
    options = settings.options
    for name, value, is_valid in (
        ("demean", settings.demean, settings.demean is True),
        ("n_pre", settings.n_pre, settings.n_pre != 0),
        ("ridge", options.ridge, options.ridge is not None),
        ("scale", options.scale, options.scale == "std"),
    ):
        if not is_valid:
            raise OptionError(
                f"method='guided' cannot be used with {name}={value!r}. The guided "
                "method always estimates each unit's baseline level from the unit's "
                "pre-treatment outcomes. The guided method also needs a ridge penalty "
                f"and the default value of scale=. Omit {name}=, or use method='paper'."
            )
    ridge = 1.0 if options.ridge == "auto" else options.ridge
    return replace(settings, options=options.replace(ridge=ridge))


def _warn_of_unused_options(study: PanelStudy) -> None:
    """Warn about options that the user set but that had no effect on the results.

    For example, the kernel options have no effect if there is nothing to balance, and
    `n_placebos` has no effect without placebo inference. `study` contains the settings,
    the weights and the estimates of one call to `kpanel`.
    """
    options = study.settings.options
    is_guided = study.settings.is_guided
    unused_by_reason = CohortWeighting.unused_options(options)
    if not any(paths.weighting.parts for paths in study.paths):
        unused_by_reason = {"nothing to balance": _WEIGHTING_OPTIONS}
        if isinstance(options.ridge, float) and not is_guided:
            unused_by_reason["nothing to balance"] += ("ridge",)
    elif is_guided and not any(paths.covariates for paths in study.paths):
        unused_by_reason["method='guided' and no covariates"] = ("b",)
    for reason, names in unused_by_reason.items():
        warn_of_unused(options.changed(names), reason)
    if study.placebos is None and study.n_placebos != _DEFAULT_N_PLACEBOS:
        warn_of_unused([f"n_placebos={study.n_placebos}"], "cov_type='linearized'")
