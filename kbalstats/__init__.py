"""Kernel balancing (Hazlett 2020), with an interface in the style of statsmodels.

The main function is `kbal`, which estimates a treatment effect from a formula.
"""

from kbalstats import datasets
from kbalstats import upgrade as _upgrade
from kbalstats._version import __version__
from kbalstats.comparison.api import compare
from kbalstats.comparison.results import Comparison
from kbalstats.confounding.results import HiddenConfounding
from kbalstats.dose.api import kdose
from kbalstats.dose.results import DoseResults
from kbalstats.effect.api import from_weights, kbal
from kbalstats.effect.blocks.results import BlockResults
from kbalstats.effect.model import KernelBalance
from kbalstats.effect.results import BootstrapResults, KernelBalanceResults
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
from kbalstats.marginal.api import kmsm
from kbalstats.marginal.results import MarginalResults
from kbalstats.panel.api import kpanel
from kbalstats.panel.results import PanelResults
from kbalstats.results.composition import PooledEstimates, combine, pool
from kbalstats.results.estimates import CurveEstimates, Estimates
from kbalstats.results.side_by_side import side_by_side
from kbalstats.storage import load
from kbalstats.survey.api import kpop
from kbalstats.survey.results import SurveyResults
from kbalstats.survival.results import Survival

__all__ = [
    "ApproximationWarning",
    "BlockResults",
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
    "MarginalResults",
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
    "combine",
    "compare",
    "datasets",
    "from_weights",
    "kbal",
    "kdose",
    "kmsm",
    "kpanel",
    "kpop",
    "load",
    "pool",
    "side_by_side",
]

# Register the conversions that let `load` read files saved in earlier formats.
_upgrade.install()
