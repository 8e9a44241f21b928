"""The data sets that ship with the package."""

from __future__ import annotations

from importlib import resources
from typing import Literal

import pandas as pd

from kbalstats.options import choice

_NHEFS_LABELS = {
    "sex": ["male", "female"],
    "race": ["white", "black or other"],
    "education": [
        "8th grade or less",
        "high school dropout",
        "high school",
        "college dropout",
        "college or more",
    ],
    "exercise": ["much", "moderate", "little or none"],
    "active": ["very", "moderately", "inactive"],
}


def load_lalonde(
    controls: Literal["psid", "cps", "experiment"] = "psid",
) -> pd.DataFrame:
    """Load the 185 treated men of the National Supported Work study, with controls.

    The data are from LaLonde (1986), in the subset of Dehejia and Wahba (1999, 2002).
    Please cite them. The experiment puts the effect on `re78` at $1,794.

    Parameters
    ----------
    controls
        The 2,490 PSID-1 controls of Hazlett (2020), the 15,992 CPS-1 controls, or
        the experiment's own 260.

    Returns
    -------
    DataFrame
        `treat`; `age` and `educ` in years; the indicators `black`, `hisp`, `married`
        and `nodegr` (no high school degree); earnings `re74`, `re75` and `re78`; and
        `u74` and `u75`, which mark a year without earnings.
    """
    controls = choice("controls", controls, ("psid", "cps", "experiment"))
    data = _read("lalonde_psid" if controls == "psid" else "lalonde_experiment")
    if controls == "cps":
        data = pd.concat(
            [data[data.treat == 1], _read("cps_controls")], ignore_index=True
        )
    for year in ("74", "75"):
        unemployed = (data[f"re{year}"] == 0).astype("int64")
        data.insert(data.shape[1] - 1, f"u{year}", unemployed)
    return data


def load_nhefs() -> pd.DataFrame:
    """Load 1,566 smokers of the NHANES I Epidemiologic Follow-up Study.

    The data were collected by the US National Center for Health Statistics. This is
    the extract of Hernán and Robins, *Causal Inference: What If* (2020).

    Returns
    -------
    DataFrame
        The treatment `qsmk` (quit smoking between 1971 and 1982); the outcomes
        `wt82_71` (weight gain in kg) and `death` (by 1992); the factors `sex`,
        `race`, `education`, `exercise` and `active`; and `age`, `smokeintensity`
        (cigarettes a day), `smokeyrs` and `wt71` (kg), all as of 1971.
    """
    data = _read("nhefs")
    data["education"] -= 1  # the only code that starts at 1
    for name, labels in _NHEFS_LABELS.items():
        data[name] = pd.Categorical.from_codes(data[name], labels)
    return data


def load_castle() -> pd.DataFrame:
    """Load homicide rates in the 50 US states from 2000 to 2010.

    Cheng and Hoekstra (2013) collected these data to study "castle doctrine" laws,
    which widen the right to use lethal force in self-defence. Rates are the FBI's.

    Returns
    -------
    DataFrame
        A row for each `state` (a number) and `year`; `law`, which is 1 once such a law
        is in force; `homicide` per 100,000 people; `unemployment` and `poverty` in
        percent; and `population`, a weight that is constant within a state.

    Examples
    --------
    The number of states that adopt a law:

    >>> int(load_castle().groupby("state").law.max().sum())
    21
    """
    return _read("castle")


def _read(name: str) -> pd.DataFrame:
    with resources.files("kbalstats.datasets").joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)
