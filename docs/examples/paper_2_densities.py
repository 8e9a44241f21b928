"""Density equalisation in one dimension."""

import warnings

import numpy as np
import pandas as pd
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import OverlapWarning, datasets, kbal

options = arguments(__doc__)

# The paper does not give the points of its picture. These are its 200-point design,
# cut down to the first 10 treated and 30 controls that lie within the controls' range.
data = datasets.make_one_dimensional(200)
controls = data[data.treat == 0]
treated = data[(data.treat == 1) & (data.x < controls.x[:30].max())]
few = pd.concat([treated[:10], controls[:30]])
with warnings.catch_warnings():
    warnings.simplefilter("ignore", OverlapWarning)  # so few rows have a small ESS
    results = kbal("treat ~ x", few)
print(f"Ten treated: L1 falls from {results.l1_before:.3f} to {results.l1_after:.2g}")

grid, width = np.linspace(-4, 4, 400), few.x.std() * np.sqrt(results.b)
bumps = np.exp(-(((grid[:, None] - few.x.to_numpy()) / width) ** 2) / 2)
bumps /= width * np.sqrt(2 * np.pi)
is_treated = (few.treat == 1).to_numpy()
figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 3.6), layout="constrained")
stages = {
    "Before weighting": np.ones(len(few)),
    "After weighting": results.weights.to_numpy(),
}
for ax, (title, weights) in zip(panels, stages.items(), strict=True):
    for rows, label, color, line in (
        (is_treated, "Treated", "black", "-"),
        (~is_treated, "Control", "#0072B2", "--"),
    ):
        scaled = bumps[:, rows] * weights[rows] / rows.sum()
        ax.plot(grid, scaled, line, color=color, linewidth=0.5, alpha=0.6)
        ax.plot(grid, scaled.sum(axis=1), line, color=color, linewidth=2, label=label)
    ax.plot(few.x[is_treated], np.zeros(10), "o", color="black", markersize=4)
    ax.set(title=title, xlabel="x")
panels[0].set_ylabel("Density, as a sum of Gaussians")
panels[0].legend(frameon=False)
save(figure, options.output, "sum_of_gaussians")

results = kbal("treat ~ x", data)
print(
    f"200 points, {data.treat.sum()} treated: L1 falls from {results.l1_before:.3f} "
    f"to {results.l1_after:.2g}"
)
save(results.plot_density().figure, options.output, "densities")
