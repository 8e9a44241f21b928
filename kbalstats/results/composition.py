"""Pool estimates over imputed data sets, or join estimates from different analyses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import (
    DataError,
    NoOutcomeError,
    OptionError,
    keeps_warnings,
    listing,
    with_warnings_from,
)
from kbalstats.inference.bootstrap import checksum
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.composition import joined, pooled
from kbalstats.inference.requests import Inference
from kbalstats.inference.rules import Refitted, Wald
from kbalstats.naming.account import Account
from kbalstats.naming.labels import GivenLabels, Labels
from kbalstats.naming.prose import (
    Text,
    console_note,
    kind_of,
    listed,
    say,
    with_prefix,
)
from kbalstats.naming.reading import read_name
from kbalstats.naming.records import Name, Point, Record, TermName, crossed
from kbalstats.report.grid import Grid
from kbalstats.report.sections import Exhibit
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.results.caption import Caption
from kbalstats.results.estimates import Estimates, HasEstimates, inference_and_caption
from kbalstats.results.exhibits import estimates_table
from kbalstats.results.side_by_side import vocabulary_of
from kbalstats.targets.profile import Profile

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResults

# The sample size that `pool` assumes if the estimates do not record one. The value is
# arbitrary, and is large enough to act as infinite complete-data degrees of freedom.
_MANY_ROWS = 1e9
_ADVICE_FOR_OTHER_RESULTS = (
    "For any other type of result, first call a method of that result that returns an "
    "Estimates object, such as at(), rmst() or hazard_ratio()."
)


class PooledEstimates(Estimates):
    """Estimates that :func:`pool` has combined over imputed data sets.

    The class has all the methods of :class:`Estimates`. The class also reports the
    degrees of freedom and the fraction of missing information of each estimate.
    """

    def __init__(
        self, inference: Inference, caption: Caption, missing: Array, count: int
    ) -> None:
        """Store estimates that were pooled over `count` imputed data sets.

        `missing` contains the fraction of missing information of each estimate.
        """
        super().__init__(inference, caption)
        self._missing = missing  # the fraction of missing information, by estimate
        self._count = count  # the number of imputed data sets

    @property
    def n_imputations(self) -> int:
        """The number of imputed data sets that were pooled."""
        return self._count

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate (Barnard and Rubin 1999)."""
        return self._series(np.asarray(self._coefficients.df))

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information for each estimate."""
        return self._series(self._missing)

    @property
    def effect(self) -> float:
        """The pooled estimate as a number, if there is only one estimate.

        If there are several estimates, `NoOutcomeError` is raised. Use `params`
        instead.
        """
        params = self.params
        if len(params) > 1:
            raise NoOutcomeError(
                f"There are several estimates: {listing(params.index)}. Use the "
                "attribute 'params' instead of the attribute 'effect'."
            )
        return float(params.iloc[0])

    def tidy(self, alpha: float = 0.05, *, labels: GivenLabels = None) -> Table:
        """Return a table with one row for each pooled estimate.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default corresponds to 95% confidence intervals.
        labels : dict, optional
            The names to display for variables, factor levels and treatment arms, such
            as ``{"age": "Age, years", "sex[female]": "Women", "treated": "Surgery"}``.

        Returns
        -------
        Table
            The columns of :meth:`Estimates.tidy`, the degrees of freedom `df`, and the
            fraction of missing information `fmi`.
        """
        table = super().tidy(alpha, labels=labels)
        return with_warnings_from(
            table.assign(df=self.df.to_numpy(), fmi=self._missing), [self]
        )

    def _table(self, labels: Labels) -> Exhibit:
        """Return a report's table of the estimates pooled over imputed data sets.

        The title of the table contains the word "pooled". For a pooled regression, the
        title also names the kind of model. `labels` maps variables and treatment arms
        to the names that are printed.
        """
        # The notes of the caption already explain how the intervals were computed.
        exhibit = estimates_table(
            self._inference, self._caption, labels, standard_error_notes=[]
        )
        model = self._caption.pooling_settings.get("model")
        if model:
            return exhibit._replace(title=f"{exhibit.title} ({model}), pooled")
        return exhibit._replace(title=f"{exhibit.title}, pooled")

    def _summarize(self, alpha: float) -> Summary:
        """Build the summary of the pooled estimates, with 1 - `alpha` intervals.

        An additional table shows the degrees of freedom and the fraction of missing
        information of each estimate.
        """
        summary = super()._summarize(alpha)
        rows = [
            [name, number(df, 1), number(fmi)]
            for name, df, fmi in zip(self.params.index, self.df, self.fmi, strict=True)
        ]
        grid = Grid(["", "df", "Fraction of missing information"], rows)
        return Summary(
            f"{summary.title}, pooled", [*summary.tables, grid], self._caption.notes
        )


@keeps_warnings
def pool(fits: Iterable[HasEstimates | RegressionResults]) -> PooledEstimates:
    """Combine the estimates from several imputed data sets by Rubin's rules.

    First impute the missing values, for example with statsmodels or scikit-learn.
    Include the treatment and the outcome in the imputation model. Then fit the weights
    separately in each imputed data set, and pass the results to `pool`.

    Parameters
    ----------
    fits : iterable of results
        Two or more results of the same kind, one for each imputed data set. You can
        pass the results of a fitting function such as `kbal`, the `Estimates` from a
        method such as `hazard_ratio`, or the results of `wls` or `glm`. All the results
        must estimate the same quantity by the same method.

    Returns
    -------
    PooledEstimates
        The pooled estimates, with their standard errors and degrees of freedom.

    See Also
    --------
    combine : Join different estimates from the same data.

    Notes
    -----
    With m imputed data sets, the pooled estimate is the mean of the m estimates. The
    variance of the pooled estimate is W + (1 + 1/m) B (Rubin 1987). Here W is the mean
    of the m estimated variances, and B is the variance between the m estimates. Ratios
    are pooled on the log scale. Intervals and tests use Student's t distribution, with
    the degrees of freedom of Barnard and Rubin (1999).

    The results are valid only if the imputation model is adequate. Most imputation
    methods assume that the values are missing at random.

    References
    ----------
    Barnard, J., and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
    imputation. Biometrika, 86(4), 948-955.

    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. New York:
    Wiley.

    Examples
    --------
    In this example, random noise is used instead of a real imputation model.

    >>> import numpy as np
    >>> from kbalstats import datasets, kbal, pool
    >>> data = datasets.load_nhefs()
    >>> noise = np.random.default_rng(0).normal(0, 3, (3, len(data)))
    >>> imputed = [data.assign(age=data.age + e * (data.index % 5 == 0)) for e in noise]
    >>> fits = [kbal("death ~ qsmk | age + sex", table) for table in imputed]
    >>> pool(fit.estimate(contrast="ratio") for fit in fits).n_imputations
    3
    """
    if isinstance(fits, Mapping) or not pd.api.types.is_list_like(fits):
        raise OptionError(
            "Pass pool() a list of results, with one result for each imputed data set."
        )
    fits = list(fits)
    sets = [_to_pool(fit) for fit in fits]
    if len(sets) < 2:
        raise OptionError(
            "pool() needs the results of two or more imputed data sets, but you "
            f"passed {len(sets)}."
        )
    _require_alike(sets)
    inferences, captions = zip(*sets, strict=True)

    # The complete-data degrees of freedom are the smallest number of clusters minus 1.
    # Without clusters, they are the number of rows minus 2.
    n_rows = captions[0].pooling_settings.get("number of rows", _MANY_ROWS)
    cluster_counts = [n for inference in inferences for n in inference.n_clusters]
    complete_df = min(cluster_counts, default=n_rows - 1) - 1
    coefficients, missing_information = pooled(
        [inference.coefficients for inference in inferences], complete_df
    )
    estimates = PooledEstimates(
        replace(inferences[0], coefficients=coefficients, measure=None),
        _pooled_caption(captions, has_ratios=bool(coefficients.is_ratio.any())),
        missing=missing_information,
        count=len(sets),
    )
    return with_warnings_from(estimates, fits)


def _pooled_caption(captions: Sequence[Caption], *, has_ratios: bool) -> Caption:
    """Return the text that describes pooled estimates in a summary or a paper.

    `captions` contains the description of the estimates in each imputed data set. The
    result is the text of the first data set, with added notes and sentences about
    Rubin's rules. Any statistics of the separate treatment arms, such as their mean
    outcomes, are averaged over the data sets. `has_ratios` says whether any estimate is
    a ratio.
    """
    first = captions[0]
    count = len(captions)
    notes: list[Text] = [
        f"The estimates from {count} imputed data sets are combined by Rubin's rules. "
        "The degrees of freedom are computed by the method of Barnard and Rubin."
    ]
    if has_ratios:
        notes.append(
            "Ratios are pooled and tested on the log scale. The null hypothesis is "
            "that the ratio equals 1."
        )
    notes += _one_of_each_kind(note for caption in captions for note in caption.notes)
    step = say(
        "The whole analysis was repeated in each of {count} imputed data sets. The "
        "estimates were combined by Rubin's rules ({@rubin1987}), with small-sample "
        "degrees of freedom ({@barnard1999}). The description of the weights refers "
        "only to the first imputed data set.",
        count=count,
    )
    # `weights_key` is a checksum by which a report detects different sets of weights.
    keys = [caption.account.weights_key or 0 for caption in captions]
    account = replace(first.account, weights_key=checksum(keys), tests=())
    arms = first.arms
    if arms is not None:
        values = [
            caption.arms.values for caption in captions if caption.arms is not None
        ]
        arms = arms._replace(values=np.mean(values, axis=0))
    # Group sizes can differ between data sets because of trimming or an imputed
    # treatment, so keep only the facts that all the data sets share.
    shared_facts = _shared([caption.right for caption in captions])
    return replace(
        first,
        account=account.adding(estimation=[step]),
        arms=arms,
        right=[*shared_facts, ("Imputations", str(count))],
        notes=notes,
    )


@keeps_warnings
def combine(**named: HasEstimates) -> Estimates:
    """Join estimates from the same data into one set, with their joint covariance.

    The estimates can come from analyses that use different weights. Use the returned
    object to estimate or test a difference between the estimates.

    Parameters
    ----------
    **named : fit or Estimates
        The results to join. Pass each result as a keyword argument. If a result has one
        estimate, the keyword becomes the name of that estimate. If a result has several
        estimates, the keyword is added before the name of each estimate. All the
        results must come from the same data table and use the same clusters.

    Returns
    -------
    Estimates
        The estimates of all the results in one object. Joining the estimates does not
        change their standard errors. Use `t_test` or `transform` to compare the
        estimates.

    See Also
    --------
    pool : Combine estimates from several imputed data sets.

    Notes
    -----
    The covariance is computed from the influence functions of the estimates, evaluated
    for each row of the data. Bootstrap estimates can be joined only if they were
    computed from the same bootstrap samples.

    Examples
    --------
    >>> from kbalstats import combine, datasets, kbal
    >>> att = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
    >>> ate = att.model.fit(estimand="ATE")
    >>> both = combine(att=att.estimate(), ate=ate.estimate())
    >>> bool(both.transform(lambda p: p.att - p.ate).bse.item() < both.bse.min())
    True
    """
    if not named:
        raise OptionError(
            "Pass the results to combine() as keyword arguments, as in "
            "combine(a=first, b=second)."
        )
    sets = {name: _to_combine(name, result) for name, result in named.items()}
    inference = _combined_inference({name: pair[0] for name, pair in sets.items()})
    estimates = Estimates(inference, _combined_caption(sets))
    return with_warnings_from(estimates, named.values())


def _combined_inference(by_name: dict[str, Inference]) -> Inference:
    """Join several named sets of estimates, and compute their joint covariance.

    The covariance is computed from influence values, which measure the contribution of
    each row of the data to each estimate. The analyses may have used different rows of
    one table, or the same rows in a different order. To match the rows across the
    analyses, all influence values are put in the row order of the first analysis. A
    `DataError` is raised if the analyses started from tables that contain different
    rows.
    """
    inferences: list[Inference] = list(by_name.values())
    first_name = next(iter(by_name))
    units = inferences[0].units
    assert units is not None
    parts = []
    names: list[Name] = []
    for name, inference in by_name.items():
        assert inference.units is not None
        positions = units.locate(inference.units)
        if positions is None:
            raise DataError(
                f"{first_name!r} and {name!r} come from tables with different rows, "
                "so their covariance is not known. Run both analyses on the same data "
                "table. If you use target=, pass the same target table to both "
                "analyses. To compare subgroups, run a single analysis with the "
                "option by=."
            )
        part = inference.coefficients
        influences = part.influences
        if influences is not None:
            positions = positions[inference.units.used[influences.positions]]
            influences = replace(influences, positions=positions)
        parts.append(replace(part, influences=influences))
        names += crossed([Point(name)], part.names if len(part.names) > 1 else [None])
    cov_types = {inference.cov_type for inference in inferences}
    rows_used = [
        inference.nobs - min(inference.n_unused, default=0)  # type: ignore[operator]
        for inference in inferences
    ]
    return Inference(
        joined(parts, names),
        cov_types.pop() if len(cov_types) == 1 else "combined",
        inferences[0].n_clusters,
        units=units.all(),
        nobs=max(rows_used),
        resampled_units=inferences[0].resampled_units,
        holds_weights=all(inference.holds_weights for inference in inferences),
    )


def _combined_caption(sets: dict[str, tuple[Inference, Caption]]) -> Caption:
    """Return the text that describes the result of `combine` in a summary or a paper.

    `sets` maps each keyword of `combine` to a set of estimates and the text that
    describes that set. In the returned description, the first notes say what each set
    estimates. The next notes apply to only some of the sets, and the last notes apply
    to all the sets.
    """
    captions = [caption for _, caption in sets.values()]
    notes: list[Text] = []
    for name, (inference, caption) in sets.items():
        description = f"{name}: {caption.quantity}"
        if inference.adjustment:
            description += f", adjusted by {inference.adjustment}"
        notes.append(console_note(f"{description} ({inference.error_name})."))
    shared_notes = _shared([caption.notes for caption in captions])
    for name, (_, caption) in sets.items():
        for note in caption.notes:
            if note not in shared_notes:
                notes.append(with_prefix(name, note))
    return Caption(
        quantity="Combined estimates",
        left=_shared([caption.left for caption in captions]),
        right=_shared([caption.right for caption in captions]),
        notes=notes + shared_notes,
        is_effect=any(caption.is_effect for caption in captions),
        pooling_settings={
            **captions[0].pooling_settings,
            **{f"what {name!r} is": _described(*sets[name]) for name in sets},
        },
        vocabulary=captions[0].vocabulary.including(
            name for caption in captions for name in caption.vocabulary.variables
        ),
        account=_combined_account(
            {name: caption.account for name, (_, caption) in sets.items()}
        ),
    )


def _combined_account(accounts: dict[str, Account]) -> Account:
    """Describe the estimates that `combine` joins, for the Methods section of a paper.

    `accounts` maps the name of each set of estimates to the sentences that describe
    that set. The returned text says that the sets were analysed jointly, and then
    describes each set.
    """
    aim = say(
        "We jointly analysed the estimates named {names}, and accounted for their "
        "covariance. Each of these estimates is described below.",
        names=listed(accounts),
    )
    populations = dict.fromkeys(account.population for account in accounts.values())
    return Account(
        population=listed(filter(None, populations)),
        aim=[aim],
        parts=tuple(accounts.items()),
    )


def _one_of_each_kind(notes: Iterable[Text]) -> list[Text]:
    """Remove each note that repeats an earlier note apart from names and numbers.

    Two notes are of the same kind if they differ only in the names and numbers that
    they mention. The imputed data sets often produce notes of the same kind. The
    summary of the pooled estimates shows only one note of each kind.
    """
    kinds: dict[object, Text] = {}
    for note in notes:
        kinds.setdefault(kind_of(note), note)
    return list(kinds.values())


def _to_combine(name: str, result: Any) -> tuple[Inference, Caption]:
    """Check one argument of `combine`, and return its estimates and their description.

    `name` is the keyword of the argument. The joint covariance requires either the
    influence of each row on the estimates, or replicate estimates such as those of a
    bootstrap. An `OptionError` is raised if `result` contains neither influence values
    nor replicates.
    """
    if not isinstance(result, HasEstimates):
        raise OptionError(
            f"combine() accepts fitted results and Estimates, but {name!r} is of type "
            f"{type(result).__name__}. If this result comes from wls() or glm(), "
            "compute the effect with estimate() instead. "
            f"{_ADVICE_FOR_OTHER_RESULTS}"
        )
    inference, caption = inference_and_caption(result)
    coefficients = inference.coefficients
    if coefficients.influences is None and not isinstance(coefficients.rule, Refitted):
        raise OptionError(
            f"{name!r} does not store the influence of each row, so its covariance "
            "with other estimates cannot be computed. With multiple imputation, call "
            "combine() in each imputed data set, and call pool() afterwards. If the "
            "results use cov_type='nonrobust' or were saved in an older file format, "
            "compute new estimates with a method such as estimate() or means(), and "
            "pass these estimates to combine(). With block_size=, estimate several "
            "outcomes in one call, as in estimate('y1 + y2')."
        )
    return inference, caption


def _to_pool(fit: Any) -> tuple[Inference, Caption]:
    """Check one result passed to `pool`, and return its estimates and description.

    The results of a statsmodels regression are converted to the classes of this
    package. The outcome and the kind of model are recorded in `pooling_settings`, so
    that `pool` can check that all the regressions agree. A regression from `wls` or
    `glm` also supplies further settings to compare, such as the estimand, and sentences
    for the Methods section of a paper.
    """
    if isinstance(fit, PooledEstimates):
        raise OptionError(
            "These estimates have already been pooled. Pass the results for all the "
            "imputed data sets in a single call of pool()."
        )
    if isinstance(fit, HasEstimates):
        return inference_and_caption(fit)
    if not hasattr(getattr(fit, "model", None), "endog_names"):
        raise OptionError(
            "pool() accepts fitted results, Estimates, and results of wls() or glm(), "
            f"but not objects of type {type(fit).__name__}. {_ADVICE_FOR_OTHER_RESULTS}"
        )
    model = fit.model
    kind = type(model).__name__
    family = getattr(model, "family", None)
    if family:
        kind = f"{type(family).__name__}, {type(family.link).__name__.lower()}"
    coefficients = Coefficients(
        tuple(map(read_name, model.exog_names)),
        np.asarray(fit.params),
        np.asarray(fit.cov_params()),
        Wald(getattr(fit, "df_resid_inference", fit.df_resid)),
    )
    outcome = TermName.of(str(model.endog_names))
    left = [("Dep. Variable", model.endog_names), ("Model", kind)]
    caption = Caption(
        "Coefficients",
        left,
        outcome=outcome,
        pooling_settings={
            **getattr(fit, "subject", {}),
            "dep. variable": outcome,
            "model": kind,
        },
        vocabulary=vocabulary_of(fit),
        account=getattr(fit, "account", Account()),
    )
    return Inference(coefficients, fit.cov_type, nobs=int(fit.nobs)), caption


def _shared(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """Return the elements that occur in all of `lists`, in the order of the first."""
    return [item for item in lists[0] if all(item in other for other in lists)]


def _described(inference: Inference, caption: Caption) -> dict[str, Any]:
    """Return the analysis settings that identify what was estimated, and how.

    `pool` compares these settings to check that the same analysis was run in every
    imputed data set. `inference` contains the estimates, and `caption` contains their
    description.
    """
    return {
        "quantity": caption.quantity,
        **caption.pooling_settings,
        "estimates": list(inference.coefficients.names),
        "standard error": inference.error_name,
        "adjustment": inference.adjustment,
    }


def _require_alike(sets: list[tuple[Inference, Caption]]) -> None:
    """Check that the same analysis was run in all the imputed data sets.

    `sets` contains the estimates and their description for each data set. The settings
    of each analysis, such as the estimand and the covariates, are compared with the
    settings of the first analysis. If a setting differs, an `OptionError` names that
    setting.
    """
    first, *others = [_described(inference, caption) for inference, caption in sets]
    for position, other in enumerate(others, start=2):
        for name in first:
            # Estimates loaded from an old file may not record every setting.
            if name in other and not _are_alike(first[name], other[name]):
                raise OptionError(
                    "The results cannot be pooled, because they come from different "
                    f"analyses. The results differ in {name}. This setting is "
                    f"{_shown(first[name])!r:.200} in the first result, but "
                    f"{_shown(other[name])!r:.200} in result number {position}."
                )


def _are_alike(first: Any, second: Any) -> bool:
    """Return whether an analysis setting agrees between two imputed data sets.

    The two values of the setting must be equal, except for a `Profile`, which is a set
    of checksums of the table that describes the target population. The two target
    tables need only be similar, because their imputed values can differ. Dicts are
    compared entry by entry.
    """
    if isinstance(first, Profile) and isinstance(second, Profile):
        return first.resembles(second)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _are_alike(first[name], second[name]) for name in first
        )
    if isinstance(first, Record) and isinstance(second, Record):
        return Name.of(first) == Name.of(second)
    return bool(first == second)


def _shown(value: Any) -> Any:
    """Convert the value of an analysis setting to a form for an error message.

    Each `Record`, which is the structured name of a variable or an estimate, is
    replaced by its text. Dicts and lists are converted recursively.
    """
    if isinstance(value, dict):
        return {name: _shown(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_shown(part) for part in value]
    return str(value) if isinstance(value, Record) else value
