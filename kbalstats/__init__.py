"""Kernel balancing (Hazlett 2016) in the style of statsmodels. Start with `kbal`."""

from kbalstats import datasets
from kbalstats._version import __version__
from kbalstats.api.compare import compare
from kbalstats.api.kbal import kbal
from kbalstats.api.kdose import kdose
from kbalstats.api.kpanel import kpanel
from kbalstats.api.kpop import kpop
from kbalstats.api.model import KernelBalance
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
from kbalstats.results.comparison import Comparison
from kbalstats.results.confounding import HiddenConfounding
from kbalstats.results.curves import CurveEstimates
from kbalstats.results.dose import DoseResults
from kbalstats.results.effect import BootstrapResults, KernelBalanceResults
from kbalstats.results.estimates import Estimates
from kbalstats.results.panel import PanelResults
from kbalstats.results.pooled import PooledEstimates, pool
from kbalstats.results.survey import SurveyResults
from kbalstats.results.survival import Survival

__all__ = [
    "ApproximationWarning",
    "BootstrapResults",
    "Comparison",
    "CurveEstimates",
    "DataError",
    "DataWarning",
    "DoseResults",
    "Estimates",
    "FormulaError",
    "HiddenConfounding",
    "InferenceWarning",
    "KbalError",
    "KbalWarning",
    "KernelBalance",
    "KernelBalanceResults",
    "NoOutcomeError",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "PanelResults",
    "PooledEstimates",
    "SizeError",
    "SurveyResults",
    "Survival",
    "__version__",
    "compare",
    "datasets",
    "kbal",
    "kdose",
    "kpanel",
    "kpop",
    "pool",
]
