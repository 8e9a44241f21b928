"""The feature functions of the Gaussian kernel in one dimension, with b = 1/2.

They are sqrt(2^d / d!) x^d exp(-x^2), for d = 0, 1, 2, ...
"""

from math import factorial

import numpy as np
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import kbal

options = arguments(__doc__)


def features(x, count):
    return np.column_stack(
        [np.sqrt(2**d / factorial(d)) * x**d * np.exp(-(x**2)) for d in range(count)]
    )


x = np.linspace(-3, 3, 301)
gap = features(x, 80) @ features(x, 80).T - np.exp(-((x[:, None] - x) ** 2))
print(f"The products of 80 features are within {np.abs(gap).max():.0e} of the kernel.")

# Balancing the kernel balances these functions, though none is ever computed.
rng = np.random.default_rng(0)
sample = rng.standard_normal(500)
data = {"x": sample, "treat": rng.logistic(size=500) < sample / 2 - 0.5}
table = kbal("treat ~ x", data, scale=None, b=0.5).balance("features(x, 5)")
print(table[["smd_before", "smd_after"]].as_text(4))

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
styles = zip(
    ["black", "#0072B2", "#D55E00", "#009E73", "#CC79A7"],
    ["-", "--", ":", "-.", (0, (6, 3))],
    strict=True,
)
for d, (color, line) in enumerate(styles):
    ax.plot(x, features(x, 5)[:, d], color=color, linestyle=line, label=f"d = {d}")
ax.set(xlabel="x", ylabel="Feature")
ax.legend(frameon=False)
save(figure, options.output, "features")
