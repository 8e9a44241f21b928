"""L1, and the imbalance on a confounder that is never balanced, against r."""

import warnings

import pandas as pd
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import KernelBalance, OverlapError, OverlapWarning, datasets

options = arguments(__doc__)
model = KernelBalance.from_formula(
    "treat ~ x1 + x2 + x3 + x4 + x5", datasets.make_radial(500)
)

warnings.simplefilter("ignore", OverlapWarning)  # a small r is poor on purpose
rows = {}
for r in range(2, 101, 12 if options.quick else 1):
    try:
        results = model.fit(n_components=r)
    except OverlapError:
        print(f"No weights exist from r = {r} on.")
        break
    rows[r] = {"l1": results.l1_after, "z": abs(results.balance("z").smd_after.z)}
table, chosen = pd.DataFrame(rows).T, model.fit()
z = chosen.balance("z").loc["z"]
print(
    f"L1 is least at r = {chosen.n_components}, and z is best balanced at r = "
    f"{table.z.idxmin()}."
)
print(
    f"At the chosen r, z's difference falls from {z.smd_before:.3f} to "
    f"{z.smd_after:.3f}."
)
print(f"Over r, the two have a correlation of {table.l1.corr(table.z):.2f}.")

figure, panels = plt.subplots(2, sharex=True, figsize=(6.4, 4.6), layout="constrained")
for ax, column, label in zip(
    panels, table, ("L1 imbalance", "|SMD| of z"), strict=True
):
    ax.plot(table[column], ".-", color="#0072B2")
    ax.axvline(chosen.n_components, color="grey", linestyle="--", label="Chosen r")
    ax.set(ylabel=label, ylim=(0, None))
panels[0].legend(frameon=False, loc="upper center")
panels[1].set_xlabel("Components balanced, r")
save(figure, options.output, "components")
