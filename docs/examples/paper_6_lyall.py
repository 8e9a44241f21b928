"""Are democracies worse counterinsurgents? The data are those of Lyall (2010).

The file needs the 135 wars since 1945, with `victory`, `democracy` and the columns
below. The paper does not say which interactions it used, so those here are our choice.
"""

import pandas as pd
import statsmodels.formula.api as smf
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import compare

options = arguments(__doc__, lyall="required")
data = pd.read_csv(options.lyall)
original = (
    "occupier + support + power + mechanized + elevation + distance + new_state"
    " + cold_war + languages"
)
found = compare(
    f"victory ~ democracy | {original} + year",
    data,
    ["unadjusted", "matching", "kernel"],
)

unseen = "I(year**2) + occupier:power + mechanized:distance"
print(found.balance(unseen).as_text())
save(found.plot_balance(unseen).figure, options.output, "lyall_balance")

models = {
    "raw": "1",
    "orig": original,
    "time": f"{original} + center(year) + I(center(year)**2)",
}
models["occupier1"] = models["time"] + " + occupier:(power + mechanized)"
models["occupier2"] = models["occupier1"] + " + occupier:(support + elevation)"
rows = {}
for method in ("matching", "kernel"):
    weighted = data.assign(weight=found.weights[method]).query("weight > 0")
    for name, terms in models.items():
        model = smf.wls(
            f"victory ~ democracy + {terms}", weighted, weights=weighted.weight
        )
        classical, robust = model.fit(), model.fit(cov_type="HC2")
        rows[method, name] = [
            classical.params.democracy,
            classical.bse.democracy,
            robust.bse.democracy,
        ]
table = pd.DataFrame(rows, ["effect", "classical", "HC2"]).T
print(table.round(3).to_string())

naive, kernel = found.effects.loc["unadjusted"], found.effects.loc["kernel"]
print(f"The naive difference is {naive.effect:.3f} (p = {naive.p_value:.2f}).")
print(f"The selection effect is {naive.effect - kernel.effect:.3f}.")

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
labels = [", ".join(pair) for pair in table.index]
for error, width in (("HC2", 1), ("classical", 4)):
    ax.errorbar(
        table.effect,
        labels,
        xerr=1.96 * table[error],
        fmt="none",
        color="#0072B2",
        linewidth=width,
        label=error,
    )
ax.plot(table.effect.to_numpy(), labels, "o", color="black", zorder=3)
ax.axvline(0, color="grey", linewidth=0.8)
ax.invert_yaxis()
ax.set_xlabel("Effect of democracy on the chance of victory, with 95% intervals")
ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
save(figure, options.output, "lyall_effects")
