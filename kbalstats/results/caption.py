"""What a reader needs beside some estimates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients
from kbalstats.naming.account import Account, Sentences
from kbalstats.naming.labels import Vocabulary
from kbalstats.naming.prose import Text
from kbalstats.naming.records import Name, Phrase, Record
from kbalstats.report.coefficient_tables import Fact
from kbalstats.report.journal import ArmValues

# That of estimates which an earlier release stored.
_NO_ACCOUNT = Account()


@dataclass(frozen=True)
class Caption:
    """What a reader needs beside the numbers.

    Attributes
    ----------
    quantity
        What the estimates are, such as "Risk ratio", for a title and an axis.
    left, right
        The two sides of the top panel.
    is_effect
        Whether there is a value that means no effect, to be tested and drawn.
    comparable
        For each name, the positions of its estimates with a line for each subgroup.
    outcome
        What table makers head the column with, if not `quantity`.
    subject
        What must be the same in estimates that are pooled, beside their names.
    fit
        The method and how well it did, for a table of several fits.
    vocabulary
        What a user's labels can refer to.
    account
        The Methods, but for the sentences that the estimates' own rule gives.
    arms
        The arms' own values, if the estimates are contrasts of them.
    """

    quantity: str | Phrase
    left: Sequence[Fact] = ()
    right: Sequence[Fact] = ()
    notes: Sequence[Text] = ()
    is_effect: bool = True
    comparable: Mapping[Name, Array] = field(default_factory=dict)
    outcome: Record | None = None
    subject: Mapping[str, Any] = field(default_factory=dict)
    fit: Sequence[Fact] = ()
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    account: Account = _NO_ACCOUNT
    arms: ArmValues | None = None

    def unit(self, coefficients: Coefficients) -> float:
        """Return what a report multiplies by: a difference of risks is in percent."""
        are_risks = self.arms is not None and self.arms.are_risks
        return 100.0 if are_risks and not coefficients.is_ratio.any() else 1.0

    def telling(self, **topics: Sentences) -> Caption:
        """Return the caption with more sentences in some topics of its account."""
        return replace(self, account=self.account.adding(**topics))

    def aiming(self, *aim: Text) -> Caption:
        """Return the caption with other sentences on what was estimated."""
        return replace(self, account=replace(self.account, aim=aim))

    def about(
        self, subject: Mapping[str, Any], variables: Iterable[str] = ()
    ) -> Caption:
        """Return the caption with more of a `subject`, and more variables to label."""
        return replace(
            self,
            subject={**self.subject, **subject},
            vocabulary=self.vocabulary.including(variables),
        )
