"""What a Methods section says of weights that a kernel gave.

A function here takes the fits of all the parts that were weighted apart, such as
subgroups. A setting that differs among them is given as a range.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from kbalstats.exceptions import in_words
from kbalstats.formula.description import source_of
from kbalstats.kernels.functions import Kernel
from kbalstats.learning.stack import LEARNERS
from kbalstats.learning.training import FOLDS
from kbalstats.naming.prose import TermSum, Text, say
from kbalstats.options import Options
from kbalstats.weighting.kernel_fit import KernelFit
from kbalstats.weighting.ridge import AUTO_GRID

_SCALES = {
    "std": "standardised",
    "mahalanobis": "standardised and made uncorrelated (Mahalanobis scaling)",
    "rank": "standardised, after any numeric values had been replaced by the normal "
    "scores of their ranks",
    None: "used without rescaling the numeric ones",
}
_BANDWIDTH_RULES = {
    None: "the number of dimensions in which the covariates varied",
    "maxvar": "the value that maximised the variance of the kernel matrix",
    "median": "the median squared distance",
}
_CRITERIA = {
    "l1": "L1 distance between the kernel density estimates",
    "l2": "L2 distance between the kernel density estimates",
    "bias_bound": "bound on the bias",
}
_SEARCHES = {
    "never": "Every feasible number was tried, up to a limit of {most}.",
    "chance": "The search roughly doubled the number at each step, up to a limit of "
    "{most}. Its rule was to stop early if the imbalance fell below a threshold, which "
    "was 1% of that expected under randomisation, and up to 5% in a long search.",
}
_DIVERGENCES = {
    "entropy": "entropy (Kullback-Leibler)",
    "empirical_likelihood": "empirical likelihood",
    "quadratic": "quadratic (chi-squared)",
}
# A factor of the kernel matrix that misses less than this is the matrix itself.
_ROUNDING = 1e-12


def value_range(values: Iterable[float]) -> str:
    """Write one value, or the least and the greatest of several."""
    distinct = sorted(set(values))
    ends = dict.fromkeys(f"{value:.6g}" for value in (distinct[0], distinct[-1]))
    return " to ".join(ends)


def _describe_scaling(options: Options) -> list[Text]:
    scaling = _SCALES[options.scale]
    if options.categorical != "hamming":
        return [f"The covariates were {scaling}."]
    if options.scale == "mahalanobis":
        return [
            f"The covariates were {scaling}.",
            "This scaling replaced the Hamming distance for categorical covariates.",
        ]
    which = "covariates" if options.scale is None else "numeric covariates"
    return [
        f"The {which} were {scaling}.",
        "A mismatch on a categorical covariate added 1 to the squared distance "
        "(Hamming distance).",
    ]


def describe_kernel(kernels: Sequence[Kernel], options: Options) -> list[Text]:
    """Say how the covariates were scaled, and which kernel they entered."""
    sentences = [*_describe_scaling(options), kernels[0].describe()]
    if bandwidths := [kernel.b for kernel in kernels if kernel.b is not None]:
        rule = "as specified"
        if not isinstance(options.b, float):
            rule = _BANDWIDTH_RULES[options.b]
        sentences.append(f"The bandwidth b was {value_range(bandwidths)}, {rule}.")
    return sentences


def describe_penalty(ridges: Iterable[float], options: Options) -> Text:
    """Give the ridge penalty, and say how it was chosen."""
    value = value_range(ridges)
    if options.ridge is None:
        return f"The ridge penalty had its default value of {value}."
    if options.ridge != "auto":
        return f"The ridge penalty was set to {value}."
    grid = in_words(f"{ridge:g}" for ridge in AUTO_GRID)
    return (
        f"The ridge penalty was {value}. It was chosen automatically: we tried {grid} "
        "in turn, for as long as the remaining imbalance times the sum of the squared "
        "weights decreased."
    )


def describe_balancing(fits: Sequence[KernelFit], options: Options) -> list[Text]:
    """Say what weights that never saw an outcome were asked to balance."""
    kernels = [fit.scaled.kernel for fit in fits]
    ridges = [fit.ridge for fit in fits if fit.ridge is not None]
    if ridges:
        return [
            *describe_kernel(kernels, options),
            "Balance on the kernel was approximate: the imbalance was penalised, and "
            "not constrained to be zero.",
            describe_penalty(ridges, options),
        ]
    if kernels[0].is_linear and options.n_components is None:
        return ["The means of the covariates were balanced exactly."]
    return [*describe_kernel(kernels, options), *_describe_components(fits, options)]


def _describe_components(fits: Sequence[KernelFit], options: Options) -> list[Text]:
    count = value_range(fit.step.setting for fit in fits)
    kind = "principal components of the"
    if not options.center:
        kind = "eigenvectors of the uncentred"
    balanced = f"The weights exactly balanced the leading {kind} kernel matrix."
    if options.n_components is not None:
        return [balanced, f"Their number was set to {count}."]
    rules = sorted({fit.stop or "never" for fit in fits})
    is_at_limit = any(fit.step.setting == options.max_components for fit in fits)
    return [
        balanced,
        f"Their number, {count}, was chosen to minimise the "
        f"{_CRITERIA[fits[0].criterion]}.",
        *(_SEARCHES[rule].format(most=options.max_components) for rule in rules),
        *(["The chosen number reached that limit."] if is_at_limit else []),
    ]


def describe_guidance(
    fits: Sequence[KernelFit],
    options: Options,
    outcomes: Text,
    *,
    has_clusters: bool,
    has_arms: bool,
) -> list[Text]:
    """Say how the `outcomes` were predicted, and how that guided the weights."""
    bandwidth = value_range(fit.scaled.kernel.b or 1.0 for fit in fits)
    rule = "" if options.b is None else "chosen "
    if isinstance(options.b, str):
        bandwidth += f", {_BANDWIDTH_RULES[options.b]}"
    return [
        say(
            "We first predicted {outcomes} from the covariates with {learners}.",
            outcomes=outcomes,
            learners=LEARNERS,
        ),
        "The learners were combined by non-negative least squares, and cross-fitted in "
        f"{FOLDS} folds{', with clusters kept whole' if has_clusters else ''}. Terms "
        "were usually selected once for all the folds.",
        *(
            ["The learners also used an estimated propensity score."]
            if has_arms
            else []
        ),
        "An outcome with heavy tails could also be modelled on the inverse hyperbolic "
        "sine scale.",
        "The weights were chosen to balance these predictions and, less strictly, the "
        "covariates. The covariates entered the sum of a linear kernel and a Gaussian "
        f"kernel on the normal scores of their ranks, with a {rule}bandwidth of "
        f"{bandwidth}, and each counted more the more it contributed to the "
        "predictions.",
        describe_penalty((fit.ridge or 0.0 for fit in fits), options),
    ]


def describe_constraints(
    options: Options, *, is_penalized: bool, is_tilted: bool = False
) -> list[Text]:
    """Say what else the weights had to meet, and what they stayed close to.

    `is_tilted` tells whether the target gave them uneven starting values.
    """
    sentences: list[Text] = []
    if options.exact is not None:
        terms = TermSum(options.exact)
        sentences.append(say("Exact balance was required on {terms}.", terms=terms))
    if options.max_weight is not None:
        cap = options.max_weight
        sentences.append(f"Weights were capped at {cap:g} times the group mean.")
    divergence = _DIVERGENCES[options.divergence]
    is_given = not (options.sample_weights is None and options.base_weights is None)
    start = "the supplied weights" if is_given else "equal weights"
    if is_tilted:
        start = "the weights that defined the target population"
        if options.base_weights is not None:
            start += ", multiplied by any base weights"
    penalty = ", plus the penalty on imbalance" if is_penalized else ""
    closest = (
        f"Subject to these conditions, the weights minimised the {divergence} "
        f"divergence from {start}{penalty}."
    )
    return [*sentences, closest]


def describe_starting_weights(options: Options) -> list[Text]:
    """Say which weights the user gave, and what they did."""
    sentences: list[Text] = []
    if options.sample_weights is not None:
        sentences.append(
            say(
                "Sampling weights were taken from {source}, and the final weights "
                "include them.",
                source=source_of(options.sample_weights),
            )
        )
    if options.base_weights is not None:
        sentences.append(
            say(
                "The balancing started from base weights, taken from {source}, which "
                "did not change the target population.",
                source=source_of(options.base_weights),
            )
        )
    return sentences


def describe_approximation(fits: Sequence[KernelFit], options: Options) -> list[Text]:
    """Say whether a low-rank factor stood in for the kernel matrix."""
    if options.approx == "exact":
        return ["Low-rank approximation of the kernel matrix was turned off."]
    sentences: list[Text] = []
    if ranks := [fit.rank for fit in fits if fit.rank and fit.error > _ROUNDING]:
        sentences.append(
            "The kernel matrix was approximated by a randomly pivoted Cholesky factor "
            f"of rank {value_range(ranks)}."
        )
    if options.approx != "auto":
        sentences.append(
            f"The rank of the kernel matrix was limited to {options.approx}."
        )
    return sentences
