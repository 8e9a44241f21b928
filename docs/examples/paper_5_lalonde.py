"""Job training: three methods on three sets of covariates, against the experiment."""

import pandas as pd
from common import arguments, save
from matplotlib import pyplot as plt

from kbalstats import compare, datasets, kbal

options = arguments(__doc__)
simple = "age + educ + black + hisp + married + re74 + re75"
standard = f"{simple} + nodegr + u74 + u75"
squares = f"{standard} + I(age**2) + I(re74**2) + I(re75**2)"
specifications = {"simple": simple, "standard": standard, "squares": squares}

benchmark = datasets.load_lalonde("experiment").groupby("treat").re78.mean().diff()[1]
print(f"The experiment gives ${benchmark:,.0f}.")

data, methods = datasets.load_lalonde("psid"), ["ols", "matching", "kernel"]
table = pd.concat(
    {
        name: compare(f"re78 ~ treat | {terms}", data, methods).effects
        for name, terms in specifications.items()
    }
)
table = table.swaplevel().loc[methods].assign(off=lambda t: t.effect - benchmark)
print(table[["effect", "std_error", "off"]].round(0).to_string())
ols = compare(f"re78 ~ treat | {simple} + nodegr", data, ["ols"]).effects.effect.ols
print(f"OLS on the simple set plus nodegr is ${abs(ols - benchmark):,.0f} off.")

results = kbal(f"re78 ~ treat | {simple}", data)
narrow = kbal(f"re78 ~ treat | {simple}", data, b=3.5)
print(
    f"Simple set: L1 = {results.l1_before:.3f} before ({narrow.l1_before:.3f} at b = "
    f"3.5) and {results.l1_after:.4f} after; r = {results.n_components}, min90 = "
    f"{results.min90.control}, {results.variance_explained:.2%} of the variance."
)

figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
labels = [", ".join(pair) for pair in table.index]
ax.errorbar(
    table.effect, labels, xerr=table.conf_high - table.effect, fmt="o", color="#0072B2"
)
ax.axvline(0, color="grey", linewidth=0.8)
ax.axvline(benchmark, color="#D55E00", linestyle="--", label="Experiment")
ax.invert_yaxis()
ax.set_xlabel("ATT on 1978 earnings in dollars, with 95% interval")
ax.legend(frameon=False)
save(figure, options.output, "lalonde")

cps = datasets.load_lalonde("cps")
cps = cps[:1500] if options.quick else cps
results = kbal(f"re78 ~ treat | {standard}", cps)
print(
    f"CPS controls, N = {results.nobs:,}: ${results.effect:,.0f} (standard error "
    f"{results.bse.treat:,.0f}), r = {results.n_components}."
)
