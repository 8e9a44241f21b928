"""The functions `kbal` and `from_weights`, which estimate a treatment effect.

`kbal` computes kernel balancing weights. `from_weights` uses weights that the user
supplies.
"""

from __future__ import annotations

from typing import Unpack, overload

from kbalstats._typing import ColumnLike, TableLike
from kbalstats.effect.blocks.api import fit_in_blocks
from kbalstats.effect.blocks.results import BlockResults
from kbalstats.effect.model import GivenWeights, KernelBalance
from kbalstats.effect.results import KernelBalanceResults
from kbalstats.exceptions import NotEnoughMemoryError, keeps_warnings
from kbalstats.options import whole
from kbalstats.targets.request import check_one_target
from kbalstats.weighting.keywords import (
    ContrastKeywords,
    EffectKeywords,
    check_option_names,
    read_options,
    with_keywords,
)


@overload
def kbal(
    formula: str,
    data: TableLike,
    *,
    block_size: None = None,
    **options: Unpack[EffectKeywords],
) -> KernelBalanceResults: ...


@overload
def kbal(
    formula: str, data: TableLike, *, block_size: int, **options: Unpack[EffectKeywords]
) -> BlockResults: ...


@with_keywords(EffectKeywords)
@keeps_warnings
def kbal(
    formula: str,
    data: TableLike,
    *,
    block_size: int | None = None,
    **options: Unpack[EffectKeywords],
) -> KernelBalanceResults | BlockResults:
    """Find kernel balancing weights, and estimate the effect of a treatment.

    Kernel balancing (Hazlett 2020) finds weights that give the treatment groups equal
    means on the leading principal components of a kernel matrix. The weighted groups
    then have nearly equal means on a wide range of smooth functions of the covariates.
    Without `block_size`, calling this function is equivalent to calling
    ``KernelBalance.from_formula(...).fit()``.

    Parameters
    ----------
    formula : str
        Write ``"y ~ treat | x1 + x2"`` for the effect of ``treat`` on ``y``, with the
        covariates ``x1`` and ``x2``. Write ``"treat ~ x1 + x2"`` to find weights
        without an outcome. A dot (``.``) in the formula stands for all the columns that
        are not named elsewhere in the formula. A formula is evaluated as Python code,
        so never use a formula from a source that you do not trust.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of columns. A lazy table, such as a
        Dask DataFrame, a polars LazyFrame or a DuckDB relation, is accepted too.
    block_size : int, optional
        Use this option for a table that is too large for memory. The rows are divided
        at random into blocks of about this many rows. Each block is fitted on Dask, and
        the blocks are then pooled. The result is a :class:`BlockResults`, whose
        documentation lists the options that cannot be used with blocks.
    estimand : {"ATT", "ATC", "ATE", "ATO"}, default "ATT"
        The population for which the average effect is estimated. This population is the
        treated group for the ATT, the control group for the ATC, and the whole sample
        for the ATE. For the ATO, the population consists of the individuals who could
        plausibly be in either of two treatment groups (the overlap population). The
        chosen population is called the target population.
    target : DataFrame or dict, optional
        An external population for which to estimate the effect. You can pass a table
        with the covariates of individuals from that population. The table is treated as
        a random sample of the population. You can also pass summary statistics
        (margins), such as
        ``{"age": {"mean": 54.1, "sd": 13.2}, "sex": {"f": 0.4, "m": 0.6}}``. If you
        pass a single number for a covariate, the number is used as the mean of that
        covariate.
    target_weights : str or array_like, optional
        The survey weights of the table passed as `target`. Pass a column name or an
        array. By default, the column named in `sample_weights` is used, if the target
        table has a column with that name.
    target_cluster : str or array_like, optional
        The cluster variable of the table passed as `target`. Pass a column name or an
        array. By default, the column named in `cluster` is used, if the target table
        has a column with that name.
    treated : scalar, optional
        The level of the treatment variable that means "treated". You must set this
        option unless the names of the levels make the treated level obvious, as with 0
        and 1. The treatment variable can have three or more arms if it contains text,
        is categorical, or is written as ``C(x)``. With three or more arms, `treated`
        selects the arm that is the target population of the ATT.
    reference : scalar, optional
        The reference arm, with which every other arm is compared. This option applies
        to the ATE with three or more arms. The default is the first level.
    by : str, list of str or array_like, optional
        Find the weights separately within each level of this column, or within each
        combination of the levels of several columns.
    method : {"paper", "guided"}, default "paper"
        ``"paper"`` is the method of Hazlett (2020), which does not use the outcome to
        find the weights. ``"guided"`` fits models of the outcome. The first priority of
        the guided method is to give the groups the same mean predicted outcome. The
        method also gives more importance to the covariates that predict the outcome.
        The guided method builds its own kernel and uses a ridge penalty. You can set
        the bandwidth `b` with this method, but you cannot set the other kernel options
        or the number of components.
    guide : str, optional
        Additional outcomes that ``method="guided"`` uses to find the weights, such as
        ``"y2 + y3"``. If you pass `guide`, the formula does not need an outcome.
    kernel : {"gaussian", "linear", "polynomial"} or callable, default "gaussian"
        The kernel function. The linear kernel balances only the means of the
        covariates. A callable receives two arrays of scaled covariates, with ``n`` and
        ``m`` rows, and must return the kernel matrix of shape ``(n, m)``.
    degree : int, default 2
        The degree of the polynomial kernel.
    b : float or {"maxvar", "median"}, optional
        The bandwidth of the Gaussian kernel exp(-d² / 2b), where d is the distance
        between two rows. The default is the number of covariate dimensions. A numeric
        covariate counts as one dimension, and a factor with k levels counts as k - 1
        dimensions (or as one dimension with ``categorical="hamming"``). With
        ``method="guided"``, the default bandwidth is 1. ``"maxvar"`` chooses the
        bandwidth that maximises the variance of the entries of the kernel matrix.
        ``"median"`` uses the median of the positive squared distances between rows.
    scale : {"std", "mahalanobis", "rank", None}, default "std"
        How numeric covariates are scaled. ``"std"`` divides each covariate by its
        standard deviation, and ``"mahalanobis"`` also removes the correlations.
        ``"rank"`` first converts each covariate to normal scores, which reduces the
        influence of long tails. None leaves the covariates unscaled.
    categorical : {"standardized", "hamming"}, default "standardized"
        How categorical covariates contribute to the distance between two rows.
        ``"standardized"`` uses a standardised indicator of each level. ``"hamming"``
        adds 1 to the squared distance for each categorical covariate on which the two
        rows differ. Neither choice depends on a reference level.
    divergence : {"entropy", "empirical_likelihood", "quadratic"}, default "entropy"
        The measure of distance between the balancing weights and uniform weights. The
        solver minimises this distance.
    n_components : int, optional
        The number r of principal components to balance. By default, a search tries many
        values of r. The search ignores any value for which no weights can be found, and
        chooses the value with the smallest imbalance.
    max_components : int, default 500
        The largest number of principal components that the search for `n_components`
        tries.
    criterion : {"l1", "l2", "bias_bound"}, optional
        The measure of imbalance. The number of principal components is chosen to
        minimise this measure of imbalance. The default is ``"l1"``. If the kernel can
        have negative values, the default is ``"bias_bound"``.
    stop : {"auto", "never", "chance"}, default "auto"
        Whether the search for the number of components may stop early. With
        ``"chance"``, the search may stop when the imbalance is far smaller than is
        typical in a randomised experiment of the same size. With ``"never"``, the
        search does not use this stopping rule. With ``"auto"``, the search uses the
        rule only if there are more than 20,000 rows.
    center : bool, default True
        Whether to subtract the column means from the kernel matrix.
    trimratio : float, optional
        A threshold for excluding rows of the target population that have poor overlap.
        For each row, the estimated covariate density of the row's own group is divided
        by the density of the other group. The row is excluded if this ratio exceeds
        `trimratio`. Trimming changes the estimand.
    exact : str, optional
        Terms whose means must be balanced exactly, such as ``"age + re74"``.
    ridge : float or "auto", optional
        A ridge penalty. With a ridge penalty, the weights balance all principal
        components approximately. Without a penalty, the weights balance the leading
        components exactly. A larger penalty produces less variable weights. ``"auto"``
        chooses the penalty without using the outcome. With ``method="guided"``, the
        default penalty is 20, and the penalty does not affect how closely the predicted
        outcome is balanced. If very few rows would receive most of a group's total
        weight, the penalty for that group may be increased automatically. A penalty
        that you pass as a number is never increased.
    max_weight : float, optional
        The largest weight allowed, as a multiple of the mean weight in the group.
    sample_weights : str or array_like, optional
        Survey weights, as a column name or as values. The survey weights also apply to
        the rows that define the target population.
    base_weights : str or array_like, optional
        Initial weights, as a column name or as values. The balancing weights stay as
        close to the initial weights as possible.
    cluster : str, list or array_like, optional
        The cluster variable, as a column name or an array. Rows in the same cluster may
        be correlated. For two-way clustering, pass a list of two variables. The
        clusters are used for the standard error of the effect, and for every estimate
        that you later compute from the results.
    cov_type : str, optional
        The type of standard error. ``"fixed"`` (which is HC2), ``"HC0"`` to ``"HC3"``,
        ``"nonrobust"`` and ``"cluster"`` treat the weights as fixed. ``"linearized"``,
        ``"conditional"`` and ``"bootstrap"`` account for the estimation of the weights.
        Use ``"conditional"`` for inference on the effect in this particular sample,
        rather than the effect in the population from which the sample was drawn. The
        default is ``"fixed"``. With ``method="guided"``, or with a table passed as
        `target`, the default is ``"linearized"``. In other cases, passing `cluster`
        changes the default to ``"cluster"``.
    cov_kwds : dict, optional
        Options for the bootstrap, such as ``{"n_boot": 500}``. As in statsmodels, you
        can also pass the cluster variable here, as ``{"groups": column}``.
    missing : {"drop", "raise", "indicator", "weight"}, default "drop"
        How to handle missing values. ``"drop"`` drops incomplete rows with a warning,
        and ``"raise"`` raises an error. ``"indicator"`` fills in the missing covariate
        values, and adds missing-value indicators to the covariates that are balanced.
        With ``"weight"``, rows with a missing outcome remain part of the target
        population. The rows with an observed outcome are then weighted to represent
        that whole population.
    approx : {"auto", "exact"} or int, default "auto"
        ``"auto"`` allows a low-rank approximation of the kernel matrix for large data
        sets. ``"exact"`` never uses an approximation. An integer sets the rank of the
        approximation.
    engine : {"formulaic", "patsy"}, default "formulaic"
        The library that evaluates formulas.
    seed : int, default 0
        The random seed for the low-rank approximation, the cross-validation folds of
        outcome models, the bootstrap, and the division into blocks.
    progress : bool, optional
        Whether to show a progress bar. By default, a bar is shown during long
        computations in a terminal or a notebook.

    Returns
    -------
    KernelBalanceResults or BlockResults
        The weights, the balance diagnostics, and the estimated effect.

    Raises
    ------
    KbalError
        Raised if the input is not valid, or if no weights can balance the groups.

    See Also
    --------
    KernelBalance : The model class, which also accepts arrays.
    from_weights : Analyse weights that were computed by another method.
    kpop : Weight a survey sample to a population.
    compare : Compare kernel balancing with other estimators.

    Notes
    -----
    The estimate is the weighted difference in the means of the outcome. It has a causal
    interpretation under these assumptions:

    - The covariates include every confounder of the treatment and the outcome.
    - The groups overlap: for every individual in the target population, each treatment
      group contains individuals with similar covariates.
    - The treatment of one individual does not affect the outcome of another.
    - The expected outcome is a smooth function of the covariates, and the balanced
      principal components can approximate this function.

    Use only covariates that were measured before the treatment. Balancing a variable
    that the treatment affects can remove or distort the effect.

    References
    ----------
    Hazlett, C. (2020). Kernel balancing: A flexible non-parametric weighting procedure
    for estimating causal effects. Statistica Sinica, 30(3), 1155–1189.

    Hainmueller, J. (2012). Entropy balancing for causal effects: A multivariate
    reweighting method to produce balanced samples in observational studies. Political
    Analysis, 20(1), 25–46.

    Examples
    --------
    Estimate the effect of job training on earnings, as in Hazlett (2020).

    >>> from kbalstats import datasets, kbal
    >>> data = datasets.load_lalonde()
    >>> covariates = (
    ...     "age + educ + black + hisp + married + re74 + re75 + nodegr + u74 + u75"
    ... )
    >>> results = kbal(f"re78 ~ treat | {covariates}", data)
    >>> round(results.effect)
    1807
    """
    if block_size is not None:
        checked_options = read_options(options, kbal)
        check_one_target(checked_options, options)
        return fit_in_blocks(
            formula, data, whole("block_size", block_size, (None,)), checked_options
        )
    check_option_names(options, kbal)
    try:
        return KernelBalance.from_formula(formula, data, **options).fit()
    except NotEnoughMemoryError as error:
        advice = (
            "If the table has too many rows, fit it in blocks with an option such as "
            "block_size=250_000."
        )
        error.args = (f"{error} {advice}",)
        raise


@with_keywords(ContrastKeywords, estimand="ATE")
@keeps_warnings
def from_weights(
    formula: str,
    data: TableLike,
    weights: ColumnLike,
    **options: Unpack[ContrastKeywords],
) -> KernelBalanceResults:
    """Estimate an effect with weights that you supply.

    Use this function if your weights come from another method, such as matching or
    inverse probability weighting. The results provide estimates, balance tables and
    plots, as the results of `kbal` do.

    Parameters
    ----------
    formula : str
        Write ``"y ~ treat"`` for the effect alone, or ``"y ~ treat | x1 + x2"`` to also
        check the balance of the covariates. Without an outcome, write
        ``"~ treat | x1 + x2"``.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of columns.
    weights : str or array_like
        The name of a column, or one weight for each row. The weights are rescaled to
        have a mean of 1 in each arm. A weight may be 0, for example for a row that was
        not matched. A row whose weight is NaN is dropped.
    **options
        The options `estimand`, `treated`, `reference`, `cluster`, `cov_type`,
        `cov_kwds`, `missing`, `engine`, `seed` and `progress` of :func:`kbal`. In this
        function, `estimand` states which population your weights represent. The default
        estimand is ``"ATE"``.

    Returns
    -------
    KernelBalanceResults
        The weights, the balance diagnostics, and the estimated effect.

    See Also
    --------
    kbal : Find kernel balancing weights.

    Notes
    -----
    All standard errors treat the weights as fixed, so they do not account for how the
    weights were estimated. In the bootstrap, each resampled row keeps its weight. The
    default standard error is the HC2 standard error of MacKinnon and White (1985). If
    you pass `cluster`, the default standard error is cluster-robust.

    The estimate has a causal interpretation only if the weights remove all confounding.

    References
    ----------
    MacKinnon, J. G., and White, H. (1985). Some heteroskedasticity-consistent
    covariance matrix estimators with improved finite sample properties. Journal of
    Econometrics, 29(3), 305–325.

    Examples
    --------
    In this example, the probability of treatment is estimated separately for men and
    women. The inverse probability weights therefore balance sex exactly.

    >>> import numpy as np
    >>> from kbalstats import datasets, from_weights
    >>> data = datasets.load_nhefs()
    >>> share = data.groupby("sex", observed=True).qsmk.transform("mean")
    >>> inverse = 1 / np.where(data.qsmk == 1, share, 1 - share)
    >>> results = from_weights("wt82_71 ~ qsmk | sex", data, inverse)
    >>> bool(results.balance().smd_after.abs().max() < 1e-9)
    True
    """
    checked_options = read_options({"estimand": "ATE", **options}, from_weights)
    return GivenWeights(formula, data, weights, checked_options).fit()
