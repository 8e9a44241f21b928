"""The motivating simulation: a confounder that is a ratio of two covariates."""

import warnings
from itertools import combinations_with_replacement

import pandas as pd
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import OverlapWarning, compare, datasets

options = arguments(__doc__)
names = ["war_duration", "fatalities", "democracy", "factionalism"]
products = [f"I({a} * {b})" for a, b in combinations_with_replacement(names, 2)]
formula = f"peace_years ~ peacekeeping | {' + '.join(names)}"
labels = {"entropy": "mean balance", "kernel": "kernel balance"}
methods = ["matching", "matching+", *labels.values()]

# Every draw is kept, however poor its overlap.
warnings.simplefilter("ignore", OverlapWarning)
effects, balance = [], []
for seed in range(4 if options.quick else 500):
    data = datasets.make_peacekeeping(500, seed)
    plain = compare(formula, data, ["unadjusted", "matching", "entropy", "kernel"])
    plus = compare(f"{formula} + {' + '.join(products)}", data, ["matching"])
    effects.append({**plain.effects.effect, "matching+": plus.effects.effect.matching})
    table = plain.balance("intensity")
    table["matching+"] = plus.balance("intensity").matching
    balance.append(table)

effects = pd.DataFrame(effects).rename(columns=labels)[["unadjusted", *methods]]
balance = pd.concat(balance).groupby("term", sort=False).mean().rename(columns=labels)
print("Estimates of an effect that is zero")
print(effects.agg(["mean", "std", "sem"]).round(4).to_string())
print("Mean standardised differences")
print(balance[effects.columns].round(3).to_string())

figure, panels = plt.subplots(
    1, 4, sharex=True, sharey=True, figsize=(9, 3), layout="constrained"
)
for ax, method in zip(panels, methods, strict=True):
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.plot(balance.unadjusted, balance.index, "o", color="#D55E00", fillstyle="none")
    ax.plot(balance[method], balance.index, "D", color="#0072B2", markersize=5)
    ax.set_title(method)
panels[0].invert_yaxis()
figure.legend(panels[0].lines[1:], ["Before", "After"], loc="outside right center")
figure.supxlabel("Mean standardised difference", fontsize="medium")
save(figure, options.output, "peacekeeping_balance")

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.axhline(0, color="grey", linewidth=0.8)
ax.boxplot(effects[methods].to_numpy(), medianprops={"color": "#0072B2"})
ax.set(xticklabels=methods, ylabel="Estimated ATT, in years of peace")
save(figure, options.output, "peacekeeping_effects")
