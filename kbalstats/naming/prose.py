"""Sentence templates, in which names and citations are filled in for display.

A sentence can be displayed in two styles. In console output, names appear as they are
written in the formula, and advice to the user may follow the sentence. In text for a
paper, names are written in words and the advice is omitted. The attribute
`Labels.for_paper` selects the style.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from string import Formatter
from typing import Any

from kbalstats.exceptions import in_words, listing
from kbalstats.naming.labels import OUR_GROUPS, Labels
from kbalstats.naming.notation import is_expression, is_numeral
from kbalstats.naming.reading import read_name, with_labels
from kbalstats.naming.records import Record, TermName, written
from kbalstats.naming.references import REFERENCES
from kbalstats.storage import Storable

# Either a plain string, or a record that is converted to a string for display.
Text = str | Record

_FORMATTER = Formatter()
# The key of `labels` that sets the word for the observations, such as "patients".
OBSERVATIONS = "observations"


@dataclass(frozen=True)
class Sentence(Record, Storable):
    """A sentence template in `str.format` syntax, with the values to insert.

    Use the function `say` to create a `Sentence`.

    Attributes
    ----------
    template
        The text of the sentence, with fields in the syntax of `str.format`.
    values
        Pairs of the name of a field in `template` and the value to insert there.
    advice
        A suggestion to the user. The suggestion is appended in console output and
        omitted in text for a paper.
    """

    template: str
    values: tuple[tuple[str, Any], ...] = ()
    advice: Text = ""

    def to_text(self, labels: Labels) -> str:
        """Return the sentence as text, with variables renamed as `labels` specifies.

        `labels` can rename the variables and groups inside the sentence, but cannot
        replace the whole sentence.
        """
        return self.from_parts(labels)

    def from_parts(self, labels: Labels) -> str:
        """Return the sentence as text, by filling in the fields of its template.

        `labels` contains the user's display names, and says whether the text is for a
        paper or for the console. Only console output includes `advice`, a suggestion to
        the user. The fields {row} and {rows} become the singular and the plural word
        for an observation.
        """
        values = {**_ROW_WORDS, **dict(self.values)}
        text = ""
        for literal, field, format_spec, _ in _FORMATTER.parse(self.template):
            text += literal
            if field is not None:
                text += _field_text(field, format_spec or "", values, labels)
        if labels.for_paper:
            return text
        return " ".join(filter(None, [text, written(self.advice, labels)]))


def _field_text(
    field: str, format_spec: str, values: dict[str, Any], labels: Labels
) -> str:
    """Return the text that replaces one field of a sentence template.

    A field named "@key" becomes the citation of the publication with that key. Any
    other field is looked up in `values`. If the value is a `Record` (an object that
    represents a name or a sentence), the user's display names in `labels` are applied
    to it. Other values are formatted with `format_spec`.
    """
    if field.startswith("@"):
        return REFERENCES[field.removeprefix("@")].cited
    value = values[field]
    if isinstance(value, Record):
        return value.to_text(labels)
    return format(value, format_spec)


def say(template: str, /, *, advice: Text = "", **values: Any) -> Sentence:
    """Create a sentence from a template in the syntax of `str.format`.

    The fields are filled in only when the sentence is displayed, so that the sentence
    can use the user's display names for variables and groups.

    Parameters
    ----------
    template
        The text of the sentence. The field ``{@key}`` cites a publication. The fields
        ``{row}`` and ``{rows}`` are replaced by the singular and the plural word for an
        observation.
    advice
        A suggestion to the user. The suggestion is appended in console output and
        omitted in text for a paper.
    **values
        The value to insert in each field of the template. If a value is a `Record` (an
        object that represents a name), the user's display names are applied to it.
        Never put a name from the user's data directly in the template, because a brace
        in the name would be read as a field. Pass the name as a value instead.
    """
    return Sentence(template, tuple(values.items()), advice)


def console_note(text: Text) -> Sentence:
    """Return a note that appears in console output but not in text for a paper.

    For example, use this function for a note that would repeat what the Methods section
    of the paper already says.
    """
    return Sentence("", advice=text)


def with_prefix(name: str, note: Text) -> Text:
    """Put `name` and a colon before a note, to show what the note is about.

    Some notes are printed only at the console, and not in a report. After the prefix is
    added, such a note is still printed only at the console.
    """
    if isinstance(note, Sentence) and not note.template:
        return console_note(f"{name}: {note}")
    return say("{name}: {note}", name=name, note=note)


def kind_of(text: Text) -> object:
    """Return a key that is equal for all messages made from the same template.

    The key ignores the values that are inserted in the template. A note that appears
    only in console output has an empty template, so its key is computed from its
    console text. If `text` is not a `Sentence`, `text` itself is returned as the key.
    """
    if isinstance(text, Sentence):
        return text.template or kind_of(text.advice)
    return text


def citations(text: Any) -> Iterator[str]:
    """Yield the citation key, such as "cox1972", of each publication cited in `text`.

    The keys are used to build the reference list for the Methods section of a paper. A
    sentence template cites a publication with a field of the form {@key}. The sentences
    and lists that are nested inside `text` are also searched.
    """
    if isinstance(text, Sentence):
        for _, field, _, _ in _FORMATTER.parse(text.template):
            if field and field.startswith("@"):
                yield field.removeprefix("@")
        for _, value in text.values:
            yield from citations(value)
    elif isinstance(text, Listed):
        for item in text.items:
            yield from citations(item)


@dataclass(frozen=True)
class Listed(Record):
    """A list that is printed inside a sentence, such as "age, sex and educ".

    Attributes
    ----------
    items
        The items, in order.
    separator
        The text to put between items. If `None`, the list has the form "a, b and c".
    """

    items: tuple[Text, ...]
    separator: str | None = None

    def to_text(self, labels: Labels) -> str:
        """Return the list as text, with its items renamed as `labels` specifies.

        `labels` can rename the individual items, but cannot replace the whole list.
        """
        return self.from_parts(labels)

    def from_parts(self, labels: Labels) -> str:
        """Join the items of the list into one string, renaming them as `labels` says.

        If `separator` is `None`, the string has the form "a, b and c".
        """
        items = [written(item, labels) for item in self.items]
        if self.separator is not None:
            return self.separator.join(filter(None, items))
        if len(items) > 2 and any(", " in item for item in items):
            # Semicolons keep the items distinct when an item contains a comma.
            return f"{'; '.join(items[:-1])}; and {items[-1]}"
        return in_words(items) if items else ""


def listed(items: Iterable[Text], separator: str | None = None) -> Listed:
    """Return an object that prints items as "a, b and c", or joined by `separator`."""
    return Listed(tuple(items), separator)


@dataclass(frozen=True)
class Quoted(Record):
    """A list of names, such as variable names, to print in a note or a warning.

    The names are usually put in quotation marks. In text for a paper, the quotation
    marks are omitted if any name is replaced by a display name or rewritten in words.

    Attributes
    ----------
    names
        The names to list.
    limit
        The maximum number of names to show. If there are more names, the message says
        how many are omitted.
    """

    names: tuple[Record, ...]
    limit: int

    def from_parts(self, labels: Labels) -> str:
        """Return the list of names as text, showing at most `limit` names.

        The text is for use in a message, and states how many names are omitted.
        `labels` maps variables, levels and groups to the names that are printed. The
        names are usually in quotation marks. In text for a paper, the quotation marks
        are omitted if `labels` changes at least one name.
        """
        names = [name.to_text(labels) for name in self.names]
        if not labels.for_paper or names == [str(name) for name in self.names]:
            return listing(names, self.limit)
        n_omitted = len(names) - self.limit
        if n_omitted > 0:
            names = [*names[: self.limit], f"{n_omitted:,} more"]
        return listed(names).from_parts(labels)


def quoted(names: Iterable[Text] | Text, limit: int = 5) -> Quoted:
    """Prepare one or more names, such as variable names, for printing in a message.

    A name that is a string is split into its parts, such as a variable and a level. The
    user's display names can then be applied to each part. At most `limit` names are
    shown.
    """
    if isinstance(names, str | Record):
        names = [names]
    return Quoted(tuple(map(read_name, names)), limit)


def variables(names: Iterable[str]) -> Listed:
    """Prepare column names for printing in a sentence, as in "age, sex and educ"."""
    return listed(map(TermName.of, names))


@dataclass(frozen=True)
class TermSum(Record):
    """The right-hand side of a model formula, stored for printing in a sentence.

    Attributes
    ----------
    formula
        The text that the user wrote, such as "age * sex + educ".
    """

    formula: str

    def from_parts(self, labels: Labels) -> str:
        """Return the right-hand side of the formula as text for a reader.

        Console output shows the formula with the user's display names (`labels`). Text
        for a paper lists the terms, as in "age, sex and educ". If the formula cannot be
        expanded into terms, the text for a paper shows the formula itself.
        """
        if not labels.for_paper:
            return with_labels(self.formula, labels)
        terms = _expand_terms(self.formula)
        if terms is None:
            return f'the terms of the formula "{self.formula}"'
        return listed(terms).from_parts(labels)


def _expand_terms(formula: str) -> list[TermName] | None:
    """Expand the right-hand side of a formula into its terms, without the intercept.

    A paper lists these terms in place of the formula. For example, "a * b" has the
    terms a, b and a:b. Return `None` if the formula cannot be expanded without the
    data, for example because the formula contains ".".
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    def name_of(factor: Any) -> TermName:
        """Return the name of one variable of a formula, with Python code put in I()."""
        is_code = factor.eval_method.value == "python"
        if is_code and not is_expression(factor.expr):
            # formulaic removes the braces from code such as {age * 2}.
            return TermName.of(f"I({factor.expr})")
        return TermName.of(factor.expr)

    try:
        terms: Any = Formula(formula, _ordering="none")
    except (FormulaicError, SyntaxError):
        return None
    return [
        TermName.product(map(name_of, term.factors)) for term in terms if term != "1"
    ]


@dataclass(frozen=True)
class Observations(Record):
    """A word for the observations, such as "rows", optionally preceded by a count.

    The word is "rows" in console output and "observations" in text for a paper. The
    user can choose another word with ``labels={"observations": "patients"}``.

    Attributes
    ----------
    count
        The number to put before the word, or `None` for the word alone.
    is_singular
        Whether to use the singular form of the word when `count` is `None`.
    """

    count: int | None = None
    is_singular: bool = False

    def from_parts(self, labels: Labels) -> str:
        """Return a phrase for the observations, such as "rows" or "2,490 patients".

        The user can choose a different word for the observations, as in
        ``labels={"observations": "patients"}``. The default is "observations" in text
        for a paper, and "rows" in console output.
        """
        default_plural = OBSERVATIONS if labels.for_paper else "rows"
        plural = labels.given.get(OBSERVATIONS, default_plural)
        # The user supplies only a plural, so "observation" serves as its singular.
        singular = "row" if plural == "rows" else "observation"
        if self.count is None:
            return singular if self.is_singular else plural
        noun = singular if self.count == 1 else plural
        return f"{self.count:,} {noun}"


@dataclass(frozen=True)
class Alternatives(Record):
    """Text that has one wording in console output and another wording in a paper.

    Attributes
    ----------
    at_console
        The wording in console output.
    in_paper
        The wording in a paper.
    """

    at_console: Text
    in_paper: Text

    def from_parts(self, labels: Labels) -> str:
        """Return the wording for a paper or for the console, as `labels` specifies."""
        if not labels.for_paper:
            return written(self.at_console, labels)
        return written(self.in_paper, labels)


@dataclass(frozen=True)
class GroupName(Record):
    """The words that name a group, such as a treatment arm, inside a sentence.

    Attributes
    ----------
    group
        The name of the group, such as "treated".
    """

    group: str

    def from_parts(self, labels: Labels) -> str:
        """Return a phrase that names the group, such as "the treated group".

        `labels` maps variables, levels and groups to the names that are printed. A
        default name such as "sample" becomes "the sample", and a number such as "2"
        becomes "group 2".
        """
        label = labels.arm(self.group)
        if label in OUR_GROUPS and label not in ("treated", "control"):
            return f"the {label}"
        return f"group {label}" if is_numeral(label) else f"the {label} group"


# The fields that every sentence template can use without passing a value.
_ROW_WORDS = {"row": Observations(is_singular=True), "rows": Observations()}
