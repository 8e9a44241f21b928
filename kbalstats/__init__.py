"""Kernel balancing (Hazlett 2016) in the style of statsmodels. Start with `kbal`."""

from kbalstats import datasets
from kbalstats._version import __version__
from kbalstats.api import kbal
from kbalstats.comparison import compare
from kbalstats.exceptions import (
    ApproximationWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    KbalError,
    KbalWarning,
    NoOutcomeError,
    OptionError,
    OverlapError,
    OverlapWarning,
    SizeError,
)
from kbalstats.model import KernelBalance
from kbalstats.results.comparison import Comparison
from kbalstats.results.effect import BootstrapResults, KernelBalanceResults
from kbalstats.results.survey import SurveyResults
from kbalstats.survey import kpop

__all__ = [
    "ApproximationWarning",
    "BootstrapResults",
    "Comparison",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InferenceWarning",
    "KbalError",
    "KbalWarning",
    "KernelBalance",
    "KernelBalanceResults",
    "NoOutcomeError",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "SizeError",
    "SurveyResults",
    "__version__",
    "compare",
    "datasets",
    "kbal",
    "kpop",
]
