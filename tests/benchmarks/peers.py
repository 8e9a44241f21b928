"""What a user would otherwise run. Each returns its seconds and its estimate."""

import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

# Each leaves its weights in `w`. R's b is twice ours.
_R_CALLS = {
    "kbal": """kbal::kbal(allx = as.matrix(d[x]), treatment = d$treat,
                          b = 2 * length(x), printprogress = FALSE)$w""",
    "energy": """WeightIt::weightit(reformulate(x, "treat"), d, method = "energy",
                                    estimand = "ATT")$weights""",
}
_R_PROGRAM = """
    d <- read.csv(commandArgs(TRUE)[1])
    x <- setdiff(names(d), c("y", "treat"))
    invisible(lapply(c("kbal", "WeightIt"), requireNamespace, quietly = TRUE))
    seconds <- system.time(w <- suppressWarnings({call}))[["elapsed"]]
    cat("", seconds, coef(lm(y ~ treat, d, weights = w))[[2]])
"""


def in_r(rscript, method, data):
    """R's kbal, or WeightIt's energy balancing, not counting R's start."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "time.R"), Path(folder, "data.csv")
        script.write_text(_R_PROGRAM.format(call=_R_CALLS[method]))
        data.to_csv(table, index=False)
        output = subprocess.check_output([rscript, script, table])
    seconds, effect = output.split()[-2:]
    return float(seconds), float(effect)


def double_ml(data):
    """DoubleML's ATT, with five folds and LightGBM's default trees for both models."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    started = time.perf_counter()
    table = DoubleMLData(pd.get_dummies(data, dtype=float), "y", "treat")
    learners = LGBMRegressor(verbose=-1), LGBMClassifier(verbose=-1)
    fit = DoubleMLIRM(table, *learners, score="ATTE").fit()
    return time.perf_counter() - started, float(fit.coef[0])
