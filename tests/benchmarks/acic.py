"""Score the estimators on the data sets of the ACIC 2016 competition.

python tests/benchmarks/acic.py FOLDER [--methods guided paper] [--figure PATH]

FOLDER holds covariates.csv; draws.npz, with `treat`, `y`, `satt` and `replication` by
data set; and entries.csv, with each entry's bias, rmse, cover and length on them. The
data are from Dorie, Hill, Shalit, Scott and Cervone (2019), and are not ours to ship.
Errors and lengths are in standard deviations of the outcome.
"""

import argparse
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from kbalstats import KbalWarning, kbal

METHODS = {"guided": {"method": "guided", "cov_type": "conditional"}, "paper": {}}


def one_set(data, truth, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KbalWarning)
        start = time.process_time()
        fit = kbal("y ~ treat | .", data, **METHODS[method])
        seconds = time.process_time() - start
    (low, high), spread = fit.conf_int().iloc[0], data.y.std()
    return {
        "method": method,
        "error": (fit.effect - truth) / spread,
        "cover": low <= truth <= high,
        "length": (high - low) / spread,
        "seconds": seconds,
        "warned": bool(caught),
        "noted": "standard errors. method=" in " ".join(str(fit.summary()).split()),
    }


def score(sets):
    missed = sets[~sets.cover]
    return {
        "sets": len(sets),
        "bias": sets.error.mean(),
        "rmse": np.sqrt(np.mean(sets.error**2)),
        **sets[["cover", "length", "seconds", "warned"]].mean(),
        "noted, of misses": missed.noted.mean(),
    }


def draw_figure(table, path):
    from matplotlib import pyplot

    table = table.sort_values("rmse", ascending=False)
    is_ours = table.index.str.startswith("kbalstats")
    figure, panels = pyplot.subplots(
        1, 2, sharey=True, figsize=(8, 6.2), layout="constrained"
    )
    for ax, values in zip(panels, (table.rmse, 100 * table.cover), strict=True):
        ax.scatter(values, table.index, c=np.where(is_ours, "#D55E00", "#666666"))
        ax.grid(axis="y", color="#EEEEEE")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    for label, ours in zip(panels[0].get_yticklabels(), is_ours, strict=True):
        label.set_fontweight("bold" if ours else "normal")
    ticks = [0.01, 0.02, 0.05, 0.1, 0.2]
    panels[0].set(xscale="log", xlabel="RMSE, in standard deviations of the outcome")
    panels[0].set_xticks(ticks, map(str, ticks))
    panels[1].set_xlabel("Coverage of 95% intervals, %")
    panels[1].axvline(95, color="black", linewidth=0.8, linestyle=":")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["guided"])
    parser.add_argument("--every", type=int, default=1, help="take every n-th data set")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--save", type=Path, help="a CSV file for every fit's result")
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    covariates = pd.read_csv(arguments.folder / "covariates.csv")
    draws = dict(np.load(arguments.folder / "draws.npz"))
    chosen = range(0, len(draws["satt"]), arguments.every)
    cases = [(i, method) for method in arguments.methods for i in chosen]
    tasks = (
        joblib.delayed(one_set)(
            covariates.assign(treat=draws["treat"][i], y=draws["y"][i].astype(float)),
            draws["satt"][i],
            method,
        )
        for i, method in cases
    )
    sets = pd.DataFrame(joblib.Parallel(arguments.jobs)(tasks))
    sets["replication"] = [draws["replication"][i] for i, _ in cases]
    if arguments.save:
        sets.to_csv(arguments.save, index=False)
    ours = {f"kbalstats, {name}": score(own) for name, own in sets.groupby("method")}
    apart = {key: score(own) for key, own in sets.groupby(["method", "replication"])}
    print(pd.DataFrame(ours | apart).T.round(4).to_string(), end="\n\n")
    entries = pd.read_csv(arguments.folder / "entries.csv", index_col=0)
    table = pd.concat([pd.DataFrame(ours).T[entries.columns], entries])
    print(table.sort_values("rmse").round(4).to_string())
    if arguments.figure:
        draw_figure(table, arguments.figure)


if __name__ == "__main__":
    main()
