"""Weights under which a dose is independent of the covariates.

This is the ridge problem with one group, all the rows, whose target is the product of
the dose's distribution and the covariates'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.dose.features import MainEffects, Products, margins
from kbalstats.exceptions import OverlapError
from kbalstats.kernels.functions import Kernel
from kbalstats.options import Options
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.cells import Caps
from kbalstats.weighting.divergences import DIVERGENCES
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.problem import Problem, ScaledProblem
from kbalstats.weighting.procedure import Weights
from kbalstats.weighting.ridge import AUTO_GRID
from kbalstats.weighting.solver import Solver

EVERYONE = Estimand("dose-response", ("weighted",), (0,), (0,), (), (0,))
_SINGLE_PRECISION_FROM = 20_001


@dataclass(frozen=True)
class DoseFit:
    """Weights, and an account of how they were found.

    Attributes
    ----------
    cell
        Each row's point of the kernel.
    ridge
        `None` where the linear kernel's features were balanced exactly.
    before, after
        The dependence: the length of the features' mean, which is the worst bias for
        a function of unit norm in their span.
    chance
        What `before` would be if the doses had been assigned at random.
    """

    weights: Weights
    doses: Array
    kernel: Kernel
    cell: Array
    seed: int
    ridge: float | None = None
    n_features: int = 0
    before: float = np.nan
    after: float = np.nan
    chance: float = np.nan

    def margins(self) -> tuple[MainEffects, MainEffects]:
        """Return the features anew, since they are too large to keep."""
        target = self.weights.target
        return margins(self.kernel, self.cell, self.doses, target, self.seed)


def make_independent(problem: Problem, doses: Array, options: Options) -> DoseFit:
    """Return the weights. With the linear kernel, `ridge="auto"` is no penalty."""
    rows = problem.rows
    with own_threads():
        scaled = ScaledProblem.of(problem, options)
        start = Weights.from_mass(problem, rows.base_weights)
        fit = DoseFit(start, doses, scaled.kernel, scaled.rows.cell, options.seed)
        most = None if fit.kernel.is_linear else options.max_components
        products = Products.leading(*fit.margins(), most)
        exact = _exact(scaled.exact, fit)
        support = np.flatnonzero(start.values)
        features = _stack(exact, products, support, fit.kernel)
        base, penalized = (
            start.values[support],
            features[len(features) - len(products) :],
        )
        ridge, found = _solve(features, len(products), base, fit, options)
    mass = np.zeros(len(rows))
    mass[support] = found
    joint = products.pairs[:, products.pairs.all(axis=0)]
    spread = products.covariates.variances[joint[0]] @ products.dose.variances[joint[1]]
    return replace(
        fit,
        weights=Weights.from_mass(problem, mass),
        ridge=ridge,
        n_features=len(features) - 1,
        before=_dependence(penalized, base),
        after=_dependence(penalized, found),
        chance=float(np.sqrt(spread * (base @ base))),
    )


def _exact(columns: Array, fit: DoseFit) -> Products | None:
    """Return what keeps the means of the dose and `columns`, and no correlation."""
    if not columns.size:
        return None
    target, every = fit.weights.target, np.arange(len(fit.doses))
    return Products.leading(
        MainEffects.spanning(columns, fit.cell, target),
        MainEffects.spanning(fit.doses[:, None], every, target),
        None,
    )


def _stack(
    exact: Products | None, products: Products, rows: Array, kernel: Kernel
) -> Array:
    """Return a line of ones, then the exact features, then the others."""
    fixed = 1 + (len(exact) if exact else 0)
    # What is promised exactly never passes through single precision.
    is_rough = len(rows) >= _SINGLE_PRECISION_FROM and not (exact or kernel.is_linear)
    dtype = np.dtype(np.float32 if is_rough else np.float64)
    shape = fixed + len(products), len(rows)
    require_memory(
        1.5 * dtype.itemsize * np.prod(shape),
        f"Balancing {shape[0] - 1:,} features of the dose and the covariates",
        "Lower max_components.",
    )
    features = np.ones(shape, dtype)
    if exact:
        exact.write(rows, features[1:fixed])
    products.write(rows, features[fixed:])
    return features


def _solve(
    features: Array, count: int, base: Array, fit: DoseFit, options: Options
) -> tuple[float | None, Array]:
    """Return the penalty on the last `count` features, and the weights.

    "auto" lowers it while the dependence falls faster than Σw² rises, as for two arms.
    """
    size, total, caps = len(base), len(fit.doses), None
    if options.max_weight is not None:
        caps = Caps.of(np.arange(size), base, np.ones(size), options.max_weight / total)
    means = np.eye(1, len(features))[0]
    solver = Solver(features, means, base, DIVERGENCES[options.divergence], caps)
    is_penalized = np.arange(len(features)) >= len(features) - count
    grid: tuple[float, ...] = (0.0,) if fit.kernel.is_linear else AUTO_GRID
    best, least, start = None, np.inf, None
    for ridge in (options.ridge,) if isinstance(options.ridge, float) else grid:
        solution = solver.solve(start=start, penalty=is_penalized * ridge / size)
        if solution is None:
            break
        weights, start = solution.weights, solution.multipliers
        loss = _dependence(features[-count:], weights) * (weights @ weights)
        if not loss < least:
            break
        best, least = (ridge or None, weights), loss
    if best is None:
        remedies = ["a ridge penalty" if ridge == 0 else "a larger ridge"]
        remedies += ["fewer terms in exact"] * (options.exact is not None)
        remedies += ["a larger max_weight"] * (caps is not None)
        raise OverlapError(
            "No weights make the dose independent of the covariates, which come too "
            f"near to determining it. Try {' or '.join(remedies)}."
        )
    return best


def _dependence(features: Array, weights: Array) -> float:
    return float(np.linalg.norm(features @ weights.astype(features.dtype)))
