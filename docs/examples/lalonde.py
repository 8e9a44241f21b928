"""The effect of job training on earnings, with controls from a household survey.

The experiment's answer is $1,794. The unadjusted difference is -$15,205.
"""

from kbalstats import datasets, kbal

data = datasets.load_lalonde()
covariates = "age + educ + black + hisp + married + re74 + re75 + nodegr + u74 + u75"
results = kbal(f"re78 ~ treat | {covariates}", data)

print(results.summary())
results.plot_balance().figure.savefig("balance.png", dpi=150)
print(f"\nATT: ${results.effect:,.0f}. The balance plot is in balance.png.")
