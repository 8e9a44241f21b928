"""What an error or a warning suggests works when it is followed."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from kbalstats import (
    KbalError,
    KbalWarning,
    OverlapError,
    from_weights,
    kbal,
    kdose,
    kpanel,
    kpop,
)

from support import ignoring

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(200, 4)), columns=["a", "b", "y", "z"]).assign(
    d=lambda f: 1 * (f.a + RNG.logistic(size=200) > 0),
    time=RNG.exponential(size=200),
    status=RNG.choice(["Alive", "Dead"], 200),
    code=RNG.choice([1, 2], 200),
    arm=np.resize([1, 2, 3], 200),
    g=np.arange(200) // 5,
    w=RNG.uniform(1, 2, 200),
)
APART = DATA.assign(a=DATA.a + 2.5 * DATA.d)
GAPS = DATA.assign(a=DATA.a.mask(DATA.index < 9), z=DATA.z.mask(DATA.index > 190))
PANEL = DATA.assign(
    t=DATA.index % 5, first=np.where(DATA.g < 24, 3 + DATA.g % 2, np.inf)
)
MARGINS = {"margins": {"status": {"Alive": 0.4, "Dead": 0.6}}}


def fit(formula="y ~ d | a + b", data=DATA, **options):
    return kbal(formula, data, **{"ridge": 1} | options)


def panel(formula="y ~ I(t >= first)", data=PANEL, **options):
    return kpanel(formula, data, unit="g", time="t", **options)


def said(call):
    """Return the text of a call's refusal and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KbalWarning)
        try:
            call()
        except KbalError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


# A call that takes a term, and how many its message offers in place of the first.
OFFERED_TERMS = [
    (lambda t="status": fit().survival("time", t), 2),
    (lambda t="code": fit().survival("time", t), 2),
    (lambda t="status": fit(f"{t} ~ d | a"), 2),
    (lambda t="code": fit().glm(f"{t} ~ d", "binomial"), 2),
    (lambda t="a**2": fit(f"y ~ d | b + {t}"), 1),
]


@pytest.mark.parametrize(("call", "count"), OFFERED_TERMS)
def test_a_term_that_is_offered_works_and_no_coding_is_guessed(call, count):
    terms = re.findall(r"\bI\([^()]*\)", said(call))
    assert len(set(terms)) == count
    for term in terms:
        assert not said(lambda term=term: call(term))


# A call that takes options, the words of its advice, and the options that follow them.
CASES = [
    (lambda **k: fit("y ~ code | a", **k), "treated=1 or treated=2", {"treated": 1}),
    (lambda **k: fit("y ~ C(arm) | a", **k), "estimand='ATE'", {"estimand": "ATE"}),
    (lambda **k: fit("y ~ C(arm) | a", **k), "treated='3'", {"treated": "3"}),
    (
        lambda missing="raise": fit(data=GAPS, missing=missing),
        "missing='indicator'",
        {"missing": "indicator"},
    ),
    (lambda f="y ~ arm | a": fit(f, estimand="ATE"), "C(arm)", {"f": "y ~ C(arm) | a"}),
    (lambda f="d ~ a", **k: fit(f, method="guided", **k), "guide=", {"guide": "y"}),
    (lambda **k: fit(cov_type="cluster", **k), "cluster=", {"cluster": "g"}),
    (
        lambda **k: fit(ridge=None, n_components=3, **{"max_components": 2} | k),
        "Raise max_components",
        {"max_components": 3},
    ),
    (
        lambda kernel="linear": fit(kernel=kernel, b=2),
        "kernel='gaussian'",
        {"kernel": "gaussian"},
    ),
    (
        lambda **k: fit(method="guided").estimate("z", **k),
        "adjust='auto'",
        {"adjust": "auto"},
    ),
    (lambda **k: fit(method="guided", **k).wls("z ~ d"), "guide=", {"guide": "z"}),
    (
        lambda kind="HC1": fit().estimate(adjust=True, cov_type=kind),
        "'linearized'",
        {"kind": "linearized"},
    ),
    (
        lambda kind="HC2": kpop("y ~ status", DATA, **MARGINS).means(
            adjust=True, cov_type=kind
        ),
        "'linearized' or 'bootstrap'.",
        {"kind": "linearized"},
    ),
    (
        lambda **k: kpop("y ~ status", DATA, **MARGINS, **k).totals(),
        "population_size",
        {"population_size": 1000},
    ),
    (
        lambda kind="HC3": fit().glm("y ~ d", cov_type=kind),
        "cov_type='HC0'",
        {"kind": "HC0"},
    ),
    (
        lambda kind="ratio": fit().estimate("I(y - 9)", contrast=kind),
        "contrast='difference'",
        {"kind": "difference"},
    ),
    (
        lambda kind="linearized": from_weights("y ~ d", DATA, "w").estimate(
            cov_type=kind
        ),
        "Leave cov_type out",
        {"kind": None},
    ),
    (
        lambda **k: from_weights("y ~ d | a", DATA, "w").estimate("I(y > 2)", **k),
        "adjust=True",
        {"adjust": True},
    ),
    (
        lambda y="y": kdose(f"{y} ~ w | b", GAPS).curve(outcome="z"),
        "Make it the outcome",
        {"y": "z"},
    ),
    (lambda f="y ~ first": panel(f), "write I(t >= first)", {"f": "y ~ I(t >= first)"}),
    (lambda n_pre=4: panel(n_pre=n_pre), "Lower n_pre", {"n_pre": 3}),
]


@pytest.mark.parametrize(("call", "words", "remedy"), CASES, ids=[c[1] for c in CASES])
def test_the_advice_ends_the_message(call, words, remedy):
    assert words in said(call)
    with ignoring():
        call(**remedy)
    assert words not in said(lambda: call(**remedy))


REMEDIES = {
    "a larger b": {"b": 50},
    "trimratio": {"trimratio": 20},
    "ridge in place of n_components": {"ridge": 30, "n_components": None},
    "ridge": {"ridge": 30},
    "another estimand": {"estimand": "ATC"},
    "method='guided'": {"method": "guided"},
    "method='guided' in place of kernel": {"method": "guided", "kernel": "gaussian"},
    "method='guided' in place of n_components": {
        "method": "guided",
        "n_components": None,
    },
}


@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "linear", "ridge": 30}, {"n_components": 1}],
    ids=str,
)
@pytest.mark.parametrize("entry", ["kbal", "kpop"])
def test_every_cure_for_poor_overlap_is_accepted(entry, options):
    data = APART.eval("y = y + 3 * a")

    def call(**more):
        if entry == "kbal":
            return kbal("y ~ d | a + b", data, **options | more)
        return kpop("y ~ a + b", data[data.d == 0], data[data.d == 1], **options | more)

    offered = re.search(r"(?:consider|Try) ([^.]*)\.", said(call))[1]
    cured = []
    for remedy in re.split(", | or ", offered):
        with ignoring(), suppress(OverlapError):  # a cure may be too weak, but is valid
            cured.append(call(**REMEDIES[remedy]))
    assert cured


@pytest.mark.parametrize(
    "option", [{"estimand": "LATE"}, {"cov_type": "HC4"}, {"criterion": "l3"}]
)
def test_a_code_gets_the_valid_values_and_no_guess(option):
    message = said(lambda: fit(**option))
    assert "It takes" in message
    assert "Did you mean" not in message
