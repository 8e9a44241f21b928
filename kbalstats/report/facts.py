"""The parts of a printed summary that describe the data and the fitted weights.

A summary entry (the type `Fact`) is a label with its formatted value, such as
("Estimand", "ATT"). A summary shows these entries in tables that have a left and a
right column.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.guidance import (
    interacting_covariates,
    raised_penalties,
    relevance,
)
from kbalstats.exceptions import listing
from kbalstats.formula.design import Design
from kbalstats.inference.study import Study
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import Observations, Text, console_note, listed, quoted, say
from kbalstats.naming.reading import read_name
from kbalstats.options import Options
from kbalstats.report.coefficient_tables import Fact
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.text import number
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_fit import KernelFit

# The facts in the left column and the facts in the right column of a summary table.
Sides = tuple[list[Fact], list[Fact]]

# A numerical tolerance. A smaller imbalance reflects only the precision of the solver,
# and is shown as zero.
_ZERO_TOLERANCE = 1e-7
# A numerical tolerance. A low-rank kernel matrix with a smaller error is called exact.
_EXACT_KERNEL_ERROR = 1e-12
# A note lists at most this number of terms. The number is a layout choice.
_MAX_TERMS_IN_NOTE = 8

# The labels of the values that `weight_dispersion` returns.
SPREAD = ("ESS", "min90", "Largest weight")


def question(
    design: Design, estimand: Estimand, outcome: str | None, sizes: Sequence[int]
) -> Sides:
    """Return the outcome, treatment, estimand and sample size for a printed summary.

    Each returned entry consists of a label and a formatted value. The two returned
    lists are the left and right columns of the summary's top table. The left column
    names the outcome, the treatment and the estimand. The right column shows the
    numbers of observations.

    `design` contains the prepared data. `outcome` is the name of the outcome, or
    `None`. `sizes` contains the number of rows in each group after any trimming. The
    total that is shown counts only the groups in which outcomes are recorded.
    """
    treatment = design.treatment
    if treatment.treated is None:
        level_fact = ("Reference level", str(treatment.levels[treatment.base]))
    else:
        level_fact = ("Treated level", str(treatment.levels[treatment.treated]))
    is_trimmed = len(design.used) > sum(sizes)
    left = [
        ("Dep. Variable", outcome or "none"),
        ("Treatment", treatment.variable.label),
        level_fact,
        ("Estimand", f"{estimand.name} (trimmed)" if is_trimmed else estimand.name),
    ]
    if design.subgroups is not None:
        left.append(("Balanced within", design.subgroups.name))

    arm_sizes = [sizes[group] for group in estimand.observed]
    right = [("No. Observations", str(sum(arm_sizes)))]
    if estimand.pair:
        right += [("No. Treated", str(sizes[1])), ("No. Control", str(sizes[0]))]
    else:
        right.append(("No. Arms", str(len(arm_sizes))))
    right += estimand.target.facts(design)
    study_design = design.for_outcomes()
    n_dropped = len(study_design.source) - len(study_design.positions)
    right.append(("Rows dropped", str(n_dropped)))
    return left, right


def method(study: Study) -> Sides:
    """Describe the weighting method and its settings, for a printed summary.

    Each returned entry consists of a label and a formatted value. The two returned
    lists are the left and right columns of a summary table. `study` contains the data
    and the fitted weights. For a method that uses no kernel, the only entry is the name
    of the method.

    If subgroups were balanced separately, the entries omit the number of balanced
    components and the ridge penalty. The function `diagnostics` shows these settings
    for each subgroup.
    """
    if not study.weighting.parts:
        return [("Method", study.weighting.label)], []
    options = study.options
    fits = [part.fit for part in study.weighting.parts]
    left = [("Method", "guided")] if options.method == "guided" else []
    left += _kernel_facts(fits, options)
    left.append(("Divergence", options.divergence.replace("_", " ")))

    right = []
    if len(fits) == 1:
        right += _tuning_facts(fits[0], options)
        right += _outcome_model_facts(fits[0])
    if stopping_rules := sorted({fit.stop for fit in fits if fit.stop}):
        right.append(("Stopping rule", " or ".join(stopping_rules)))
    right.append(_kernel_matrix_fact(fits))
    return left, right


def _kernel_facts(fits: Sequence[KernelFit], options: Options) -> list[Fact]:
    """Return the (label, value) pairs that report the kernel and its bandwidth b.

    The pairs are entries of a printed summary. `fits` contains one kernel balancing
    solution for each subgroup that was balanced separately. If the option `b` names a
    rule for choosing the bandwidth, such as "median", that name is shown after the
    bandwidth. A kernel without a bandwidth has no bandwidth entry.
    """
    kernel = fits[0].scaled.kernel
    facts = [("Kernel", kernel.label)]
    if kernel.b is not None:
        rule = f" ({options.b})" if isinstance(options.b, str) else ""
        is_shared = all(fit.scaled.kernel.b == kernel.b for fit in fits[1:])
        value = f"{kernel.b:.4g}" if is_shared else "by subgroup"
        facts.append(("Bandwidth (b)", value + rule))
    return facts


def _kernel_matrix_fact(fits: Sequence[KernelFit]) -> Fact:
    """Return a (label, value) pair that says if the kernel matrix was approximated.

    `fits` contains one kernel balancing solution for each separately balanced subgroup.
    The attribute `rank` of a solution is the rank of the approximation, or `None` if
    the full matrix was used. The attribute `error` is the fraction of the matrix's
    trace that the approximation omits. If there are several subgroups, the entry
    describes the least accurate approximation.
    """
    worst = max(fits, key=lambda fit: fit.error)
    if worst.rank is None or worst.error < _EXACT_KERNEL_ERROR:
        return "Kernel matrix", "exact"
    return "Kernel matrix", f"rank {worst.rank}, error {worst.error:.0e}"


def _tuning_facts(fit: KernelFit, options: Options) -> list[Fact]:
    """Report the ridge penalty or the number of kernel components, for a summary.

    Each returned entry consists of a label and a formatted value. If a ridge penalty
    was used, a single entry reports that penalty. Otherwise one entry reports r, the
    number of components of the kernel matrix that are balanced exactly. A second entry
    reports the percentage of variance that these components explain.
    """
    if fit.ridge is not None:
        return [penalty(fit.ridge, options)]
    explained = fit.variance_explained
    # More decimals prevent a share that is just below 1 from being shown as 100%.
    decimals = 4 if 0.9999 < explained < 1 - _ZERO_TOLERANCE else 2
    return [
        ("Components (r)", str(fit.n_components)),
        ("Variance explained", f"{explained:.{decimals}%}"),
    ]


def _outcome_model_facts(fit: KernelFit) -> list[Fact]:
    """Report how well the models of method="guided" predict the outcome (their R²).

    With method="guided", the weights balance a prediction of the outcome. There is one
    R² for each predicted outcome in each group that has an outcome model. If there are
    three or more distinct values of R², only their range is shown. For other methods,
    the returned list is empty.
    """
    if not (isinstance(fit, GuidedFit) and fit.guides):
        return []
    formatted = []
    for guide in fit.guides:
        formatted += [f"{stack.r_squared:.2f}" for stack in guide.stacks.values()]
    distinct = list(dict.fromkeys(formatted))
    if len(distinct) < 3:
        return [("Outcome model R2", ", ".join(distinct))]
    return [("Outcome model R2", f"{min(distinct)} to {max(distinct)}")]


def diagnostics(study: Study, assessment: Assessment) -> list[Grid]:
    """Return summary tables that show covariate imbalance and how unequal weights are.

    `study` contains the data and the fitted weights, and `assessment` contains the
    standardised differences. With two arms, one table shows both the imbalance and the
    spread of the weights, which includes the effective sample size. With more than two
    arms, a separate table shows the spread of the weights in each arm. If subgroups
    were balanced separately, a further table describes each subgroup.
    """
    weighting = study.weighting
    estimand = study.estimand
    imbalance = _imbalance_facts(weighting, assessment)
    subgroup_tables = [_subgroup_table(study)] if len(weighting.parts) > 1 else []
    spread_by_arm = {
        estimand.names[group]: weight_dispersion(weighting, group)
        for group in estimand.observed
    }
    if estimand.pair is None:
        rows = []
        for (arm, values), size in zip(
            spread_by_arm.items(), weighting.sizes, strict=False
        ):
            rows.append([arm, str(size), *values])
        before_and_after = Facts(left=imbalance[::2], right=imbalance[1::2])
        return [before_and_after, Grid(["Arm", "N", *SPREAD], rows), *subgroup_tables]
    spread_facts = []
    for arm, values in spread_by_arm.items():
        for label, value in zip(SPREAD, values, strict=True):
            spread_facts.append((f"{label}, {arm}", value))
    return [Facts(imbalance, spread_facts), *subgroup_tables]


def _imbalance_facts(weighting: Weighting, assessment: Assessment) -> list[Fact]:
    """Report the covariate imbalance before and after weighting, for a summary.

    Each returned entry consists of a label and a formatted value. There are three
    measures of imbalance. L1 is the distance between the groups' kernel densities. The
    bias bound measures the largest bias that the remaining imbalance can cause. The
    third measure is the largest absolute standardised mean difference (SMD).

    L1 and the bias bound are included only if the weights come from kernel balancing
    without subgroups. A measure whose value is NaN is omitted.
    """
    measures = {}
    if len(weighting.parts) == 1:
        fit = weighting.parts[0].fit
        measures["L1"] = (fit.before.l1, fit.after.l1)
        measures["Bias bound"] = (fit.before.bias_bound, fit.after.bias_bound)
    measures["Largest |SMD|"] = tuple(assessment.differences.abs().max())
    facts = []
    for name, values in measures.items():
        for stage, value in zip(("before", "after"), values, strict=True):
            if not math.isnan(value):
                facts.append((f"{name} {stage}", format_imbalance(value)))
    return facts


def weight_dispersion(weighting: Weighting, group: int) -> list[str]:
    """Return three formatted measures of how unequal the weights of one group are.

    `group` is the index of the group. The first measure is the effective sample size.
    The second is min90, the smallest number of rows whose weights add up to 90% of the
    group's total weight. The third is the largest weight, as a percentage of the
    group's total weight.
    """
    largest_weight = weighting.values[weighting.problem.rows.group == group].max()
    return [
        number(weighting.ess[group], decimals=1),
        str(weighting.min90[group]),
        f"{number(100 * largest_weight, decimals=1, digits=2)}%",
    ]


def penalty(ridge: float | None, options: Options) -> Fact:
    """Return the label and the value that report the ridge penalty in a summary.

    The printed value ends with "(auto)" if the penalty was chosen automatically.
    """
    if ridge is None:
        return "Ridge penalty", "none"
    suffix = " (auto)" if options.ridge == "auto" else ""
    return "Ridge penalty", f"{ridge:g}{suffix}"


def _subgroup_table(study: Study) -> Grid:
    """Return a table with one row for each subgroup that was balanced separately.

    Each row shows the sample size of the subgroup, and either the number of balanced
    kernel components (r) or the ridge penalty. The row also shows the bound on the bias
    before and after weighting. The last column is the smallest effective sample size
    among the reweighted groups. `study` contains the data and the fitted weights.
    """
    parts = study.weighting.parts
    rows = []
    for part in parts:
        fit = part.fit
        smallest_ess = min(fit.step.ess[group] for group in study.estimand.reweighted)
        rows.append(
            [
                part.label,
                str(len(part.rows)),
                f"{fit.step.setting:g}",
                format_imbalance(fit.before.bias_bound),
                format_imbalance(fit.after.bias_bound),
                number(smallest_ess, decimals=1),
            ]
        )
    setting = "r" if parts[0].fit.ridge is None else "ridge"
    return Grid(
        ["Subgroup", "N", setting, "bound before", "bound after", "least ESS"], rows
    )


def format_imbalance(value: float) -> str:
    """Format a measure of covariate imbalance as text, showing tiny values as zero.

    A value is shown as zero if it is below the precision of the solver.
    """
    if value <= _ZERO_TOLERANCE:
        value = 0.0
    return number(value, decimals=4, digits=2)


def notes(study: Study, assessment: Assessment) -> list[Text]:
    """Return the notes about the weights that are printed under a summary.

    `study` contains the data and the fitted weights. With method="guided", the first
    notes say how the outcome was used to choose the weights. The next notes describe
    the trimming, the missing outcomes and the target population. Other notes list the
    terms whose means are balanced exactly, any limit on the number of kernel
    components, and the options that the user changed. The warnings about the weights,
    `assessment.concerns`, come last.
    """
    options = study.options
    messages = _guidance_notes(study, assessment)
    if n_trimmed := int((~study.weighting.kept).sum()):
        messages.append(
            say(
                "Trimming removed {count}. Each removed {row} has covariate values "
                "that are more common in its own group than in another group. At "
                "these values, the ratio of the two groups' estimated densities is "
                "above {ratio:g}. Trimming changes the estimand: the results describe "
                "only the {rows} that remain.",
                ratio=options.trimratio,
                count=Observations(n_trimmed),
            )
        )
    if options.missing == "weight":
        messages.append(
            console_note(
                "Rows with a missing outcome stay in the target population. The rows "
                "with an observed outcome are weighted to represent that whole "
                "population. This method assumes that missingness is unrelated to the "
                "outcome, given the treatment arm and the covariates."
            )
        )
    messages += study.estimand.target.notes()
    if options.exact is not None:
        messages.append(
            console_note(
                "The weights exactly balance the means of these terms: "
                f"{options.exact}."
            )
        )
    messages += _search_notes(study)
    settings = "scale", "categorical", "criterion", "center", "max_weight", "missing"
    messages += settings_note(options, settings)
    return messages + [concern.message for concern in assessment.concerns]


def _search_notes(study: Study) -> list[Text]:
    """Return notes on limits to the search for the number of kernel components.

    Kernel balancing searches for r, the number of components of the kernel matrix to
    balance. One note says that r reached its upper limit, which is the option
    `max_components`. Another note says that the search used the option stop="chance",
    which can end the search early.
    """
    options = study.options
    fits = [part.fit for part in study.weighting.parts]
    messages: list[Text] = []
    if options.n_components is None and any(
        fit.n_components == options.max_components and not fit.scaled.kernel.is_linear
        for fit in fits
    ):
        limit = options.max_components
        messages.append(
            console_note(
                "The search for the number of kernel components to balance stopped at "
                f"its upper limit, max_components={limit}."
            )
        )
    if any(fit.stop == "chance" for fit in fits):
        messages.append(
            console_note(
                "The search for r, the number of kernel components to balance, may "
                "stop early. The search can stop once the covariate imbalance is far "
                "smaller than the imbalance expected by chance. Set stop='never' to "
                "try every value of r, as in Hazlett (2020)."
            )
        )
    return messages


def without_outcome(study: Study, role: str) -> list[Text]:
    """Return a note that explains a formula without an outcome, such as "t ~ x".

    Users may expect the left side of the formula to be the outcome, as in statsmodels.
    `role` says what the variable on the left side is, such as "treatment". The returned
    list is empty if the formula has an outcome.
    """
    design = study.design
    # A result that was loaded from an older file format keeps its original notes.
    is_from_old_file = study.weighting.version is None
    if design.outcome_variable is not None or not design.columns or is_from_old_file:
        return []
    name = design.treatment.variable.label
    return [
        console_note(
            f"The formula has no outcome, so {name!r} is the {role}, and the other "
            "terms are covariates. To estimate an effect on an outcome y, write the "
            f"formula as 'y ~ {role} | x1 + x2'."
        )
    ]


def _guidance_notes(study: Study, assessment: Assessment) -> list[Text]:
    """Return the summary notes for method="guided", or an empty list for other methods.

    With method="guided", the weights balance a prediction of the outcome. The notes say
    which outcome was used to choose the weights. If the prediction is also balanced
    within subgroups, the notes name the covariates that define the subgroups. The notes
    also report any automatic increase of the ridge penalty, and list the terms that
    remain unbalanced. `study` contains the data and the weights, and `assessment`
    contains the balance diagnostics.
    """
    design = study.design
    weighting = study.weighting
    if not weighting.guides:
        return []
    outcomes = [design.outcome_variable.label] if design.outcome_variable else []
    outcomes += [name for name, _ in weighting.problem.guides]
    messages: list[Text] = [console_note(_guiding_outcome_note(study, outcomes))]
    if interacting := interacting_covariates(design, weighting):
        covariates = listing(map(str, interacting), _MAX_TERMS_IN_NOTE)
        messages.append(
            console_note(
                "The predicted outcome is also balanced within subgroups defined by "
                f"{covariates}. Without this step, the imbalance of the predicted "
                "outcome within these subgroups would be larger than expected by "
                "chance."
            )
        )
    multipliers = raised_penalties(weighting)
    for group, multiplier in multipliers.items():
        messages.append(
            console_note(
                f"The ridge penalty for the weights of {group} was multiplied by "
                f"{multiplier:g}. Without this increase, most of the total weight "
                "would be concentrated in a small number of rows. With the larger "
                "penalty, more imbalance remains after weighting."
            )
        )
    return messages + unbalanced_term_notes(
        assessment, outcomes, was_penalty_raised=bool(multipliers)
    )


def unbalanced_term_notes(
    assessment: Assessment, outcomes: list[str], *, was_penalty_raised: bool
) -> list[Text]:
    """Return notes that list the covariates that method="guided" left unbalanced.

    With method="guided", the weights balance a prediction of the outcome, so individual
    terms can remain unbalanced. One note lists the unbalanced terms that contribute
    little to predicting the outcomes named in `outcomes`. Another note lists the
    unbalanced terms that do predict an outcome, and can therefore cause bias. The
    second note suggests a smaller ridge penalty, unless the penalty was increased
    automatically (`was_penalty_raised`).
    """
    messages: list[Text] = []
    if assessment.unbalanced_irrelevant:
        messages.append(
            say(
                "After weighting, the standardised mean difference stays above 0.1 "
                "for {terms}. Each listed term contributes little to the prediction "
                "of {outcomes}.",
                terms=quoted(assessment.unbalanced_irrelevant, _MAX_TERMS_IN_NOTE),
                outcomes=listed(map(read_name, outcomes), ", "),
                advice=(
                    "To balance a covariate exactly, fit again with an option such as "
                    "exact='age + sex'. To balance one level of a factor, put the "
                    "name of the factor in exact=, and not the name of the level."
                ),
            )
        )
    if assessment.unbalanced_relevant:
        advice = (
            "To reduce the covariate imbalance, set ridge= to a smaller value. You "
            "can also balance selected covariates exactly, with an option such as "
            "exact='age + sex'."
        )
        messages.append(
            say(
                "After weighting, the standardised mean difference stays above 0.1 "
                "for {terms}. Each listed term helps to predict the outcome. The "
                "remaining imbalance can bias the estimate if the prediction of the "
                "outcome is inaccurate.",
                terms=quoted(assessment.unbalanced_relevant, _MAX_TERMS_IN_NOTE),
                advice="" if was_penalty_raised else advice,
            )
        )
    return messages


def _guiding_outcome_note(study: Study, outcomes: list[str]) -> Text:
    """Return a note that names the outcomes that were used to choose the weights.

    The note is for method="guided", which balances a prediction of each outcome. The
    note also lists the three covariates that are most important for the prediction. The
    importance of a covariate is called its relevance, and the relevances of all
    covariates sum to 1.
    """
    relevances = relevance(study.design, study.weighting)
    most_relevant = ", ".join(
        f"{name} ({value:.0%})" for name, value in relevances.nlargest(3).items()
    )
    is_plural = len(outcomes) > 1
    return say(
        "The {noun} {outcomes} {verb} used to choose the weights. The weights balance "
        "a cross-fitted prediction of {determiner} outcome. The weights also balance "
        "the covariates. A covariate that is more important for the prediction is "
        "balanced more closely. The most important covariates are {most_relevant}, "
        "where each percentage is the covariate's relative importance. To study "
        "another outcome, {remedy}.",
        noun="outcomes" if is_plural else "outcome",
        outcomes=", ".join(outcomes),
        verb="were" if is_plural else "was",
        determiner="each" if is_plural else "this",
        most_relevant=most_relevant,
        remedy=study.advice_for_another_outcome(),
    )


def method_name(weighting: Weighting) -> str:
    """Return a short name for the weighting method, such as "kernel, ridge".

    The name is for tables that compare several sets of weights. Weights that balance a
    predicted outcome are called "guided". Weights from a linear kernel are called "mean
    balance", because they balance only the means of the covariates.
    """
    if not weighting.parts:
        return weighting.label
    if weighting.guides:
        return "guided"
    kernel = weighting.parts[0].fit.scaled.kernel
    name = "mean balance" if kernel.is_linear else "kernel"
    return name if weighting.options.ridge is None else f"{name}, ridge"


def in_brief(study: Study, assessment: Assessment) -> list[Fact]:
    """Return three (label, value) pairs that summarise one set of weights.

    The pairs are for a table that compares several analyses. The pairs report the
    method, the smallest effective sample size among the reweighted groups, and the
    largest absolute standardised mean difference after weighting. `study` contains the
    data and the weights, and `assessment` contains the standardised differences.
    """
    weighting = study.weighting
    smallest_ess = min(weighting.ess[group] for group in study.estimand.reweighted)
    smd_after = assessment.differences.iloc[:, -1].abs()
    largest_smd = smd_after.max() if len(smd_after) else math.nan
    return brief_facts(method_name(weighting), smallest_ess, largest_smd)


def brief_facts(method: str, smallest_ess: float, largest_smd: float) -> list[Fact]:
    """Format the method, the effective sample size and the imbalance of a fit."""
    return [
        ("Method", method),
        ("Effective N", number(smallest_ess, decimals=1)),
        ("Worst balance", number(largest_smd)),
    ]


def named(label: str, option: object) -> list[Fact]:
    """Report in a summary which data column the user passed to an option.

    The result is a list with one pair, which contains `label` and the name of the
    column. `option` is the value that the user passed. If the user passed an array
    without a name, the entry shows the word "given". The list is empty if `option` is
    `None`.
    """
    if option is None:
        return []
    name = option if isinstance(option, str) else getattr(option, "name", None)
    return [(label, "given" if name is None else str(name))]


def effect_label(effect: str, outcome: str, alpha: float, labels: Labels) -> str:
    """Return an axis label for effects, such as "ATT on y, with 95% interval"."""
    return with_level(f"{effect} on {labels.variable(outcome)}", alpha)


def with_level(label: str, alpha: float) -> str:
    """Append the confidence level to an axis label, as in "ATT, with 95% interval"."""
    return f"{label}, with {100 * (1 - alpha):g}% interval"


def weights_given(options: Options) -> list[Fact]:
    """Report in a summary which columns contain the sample weights and base weights."""
    sample = named("Sample weights", options.sample_weights)
    return sample + named("Base weights", options.base_weights)


def settings_note(options: Options, names: Sequence[str]) -> list[Text]:
    """Return a note for a summary that lists the options with non-default values.

    Only the options that are listed in `names` are compared with their defaults. The
    note is returned in a list. The list is empty if all these options have their
    default values.
    """
    changed = options.changed(names)
    return [console_note(f"Fitted with {', '.join(changed)}.")] if changed else []
