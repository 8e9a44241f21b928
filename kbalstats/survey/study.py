"""A survey's study, whose standard errors must follow its design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

from kbalstats._typing import Array
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.inference.sampling import Sampling, Strata
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Text, say
from kbalstats.options import FIXED_WEIGHT_COV_TYPES


@dataclass(frozen=True)
class SurveyStudy(Study):
    """A study whose rows were drawn within `strata`."""

    strata: Strata

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.design.clusters, self.strata)

    @property
    def can_hold_weights(self) -> bool:
        return False

    def describe_replicates(self, *, has_clusters: bool) -> Text:
        return say(
            "the primary sampling units within any strata, with rescaled weights "
            "({@rao1992})"
        )

    def describe_sampling(self, cov_type: str) -> list[Text]:
        sentences = super().describe_sampling(cov_type)
        if self.strata.is_declared:
            return ["The standard errors followed the sampling design.", *sentences]
        return sentences

    def check_error(self, cov_type: str) -> None:
        is_fixed = cov_type in FIXED_WEIGHT_COV_TYPES
        if cov_type == "conditional" or (is_fixed and self.strata.is_declared):
            raise OptionError(
                f"cov_type={cov_type!r} does not follow this survey's design. Use "
                "'linearized', or the bootstrap."
            )

    def check_formula(self, formula: str | None) -> None:
        if formula is None:
            raise OptionError(
                "A survey has no treatment, so its models need a formula, as in "
                "'y ~ x1 + x2'."
            )

    def clustered(self, clusters: Any, needed: Array | None = None) -> Self:
        if clusters is not None:
            raise OptionError("A survey's clusters are given to kpop, as cluster=.")
        return self

    def warn_unclustered(self, cov_type: str) -> None:
        warn(
            say(
                "This kind of standard error sets aside the clusters, so it may be far "
                "too small.",
                advice=f"Leave cov_type={cov_type!r} out to use the clusters.",
            ),
            InferenceWarning,
        )
