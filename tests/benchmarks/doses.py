"""Error and coverage of kdose's curve on simulated data, beside mean balance.

python tests/benchmarks/doses.py [--draws 200] [--rows 1000] [design ...]

Errors are taken at the curve's default doses, from the 5th to the 95th percentile.
Mean balance is the linear kernel's curve, without adjustment.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from kbalstats import KbalWarning, kdose

FORMULA = "y ~ dose | x0 + x1 + x2 + x3 + x4"


def wave(dose):
    return np.sin(dose) + 0.5 * dose


def linear(x, noise):
    """Each design gives the dose, the outcome's mean less the curve, and the curve."""
    return 0.5 * x[0] + 0.4 * x[1] + noise, x[0] + x[1] + 0.5 * x[2], wave


def straight(x, noise):
    """The design in which mean balance and a line are exactly right."""
    return *linear(x, noise)[:2], lambda dose: 0.5 * dose


def nonlinear(x, noise):
    both = 0.7 * (x[0] ** 2 - 1 + x[1] * x[2])
    return 0.6 * both + 0.3 * x[3] + noise, 1.2 * both + 0.5 * x[3], wave


def rough(x, noise):
    """A kink and a fast wave, whose effect grows with the dose."""
    both = 1.5 * (np.abs(x[0]) - np.sqrt(2 / np.pi)) + np.sin(2 * x[1])
    dose = 0.6 * both + noise
    return dose, both * (1 + 0.3 * dose), lambda dose: dose - 0.2 * dose**2


def heaped(x, noise):
    """A third of the rows at zero, a long tail, and a jump in the curve."""
    both = 0.7 * (x[0] ** 2 - 1) + x[1]
    latent = 0.4 * both + noise
    dose = np.where(latent > -0.5, np.exp(0.7 * latent), 0.0)
    return dose, both, lambda dose: (dose > 0) + np.log1p(dose)


DESIGNS = {one.__name__: one for one in (linear, straight, nonlinear, rough, heaped)}


def draw(design, rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(5, rows))
    dose, rest, truth = design(x, rng.normal(size=rows))
    y = truth(dose) + rest + rng.normal(size=rows)
    return pd.DataFrame(x.T).add_prefix("x").assign(dose=dose, y=y), truth


def simulate(design, rows, draws):
    lines = []
    for seed in range(draws):
        data, truth = draw(design, rows, seed)
        fit, means = kdose(FORMULA, data), kdose(FORMULA, data, kernel="linear")
        at = fit.curve().params.index.to_numpy()
        for method, curve in {
            "mean balance": means.curve(at, adjust=False),
            "unadjusted": fit.curve(at, adjust=False),
            "default": fit.curve(at),
        }.items():
            found, true = curve.tidy(), truth(at)
            lines.append(
                {
                    "method": method,
                    "rmse": np.mean((found.estimate - true) ** 2),
                    "std err": np.mean(found.std_error**2),
                    "pointwise": np.mean(
                        (found.conf_low < true) & (true < found.conf_high)
                    ),
                    "band": np.all((found.band_low < true) & (true < found.band_high)),
                }
            )
    table = pd.DataFrame(lines).groupby("method", sort=False).mean()
    table[["rmse", "std err"]] **= 0.5
    return table.assign(ratio=table.rmse / table.rmse.iloc[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", KbalWarning)
    for name in arguments.designs:
        table = simulate(DESIGNS[name], arguments.rows, arguments.draws)
        print(name, table.round(3), sep="\n", flush=True)
