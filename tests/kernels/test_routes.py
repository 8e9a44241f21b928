"""Every kernel, option, entry point and method, down every route, on small data.

Lowered thresholds send a few hundred rows the way of thousands or millions, and the
result must be that of `approx="exact"` to within what the route promises.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit

from kbalstats import compare, kbal, kpanel, kpop
from kbalstats.kernels import exact, thresholds

from support import ignoring

TERMS = "x1 + x2 + x3 + flag"
FORMULA = f"y ~ treat | {TERMS}"


@dataclass(frozen=True)
class Route:
    """Thresholds and options, and how far an estimate may move, in standard errors."""

    lowered: dict
    tolerance: float
    has_factor: bool
    options: dict = field(default_factory=dict)


MIDDLE = {"SINGLE_TILES_FROM": 0, "SMALL_FEATURES_UP_TO": 0, "WHOLE_HESSIAN_UP_TO": 64}
BEYOND_EXACT = MIDDLE | {"EXACT_UP_TO": 0, "ROUGH_FROM": 0, "CAREFUL_PIVOTS_FROM": 0}
LARGE = BEYOND_EXACT | {"FALLBACK_UP_TO": 0, "SINGLE_PANELS_FROM": 0}
ROUTES = {
    "single tiles": Route(MIDDLE, 1e-4, False),
    "strict factor": Route(
        BEYOND_EXACT | {"FACTOR_SHARE": 1, "DOUBLE_RANK": 64}, 1e-3, True
    ),
    "fallback": Route(BEYOND_EXACT | {"FACTOR_SHARE": 0.005}, 1e-3, False),
    "large": Route(LARGE, 0.02, True),
    "huge": Route(LARGE | {"TRUE_PRODUCT_UP_TO": 0}, 0.02, True),
    "given rank": Route({}, 0.02, True, {"approx": 150}),
}


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


def both(route, call):
    """Return what `call(**options)` gives down the route, and with the exact kernel."""
    with ignoring(), pytest.MonkeyPatch.context() as patch:
        expected = exactly(call)
        for name, value in route.lowered.items():
            patch.setattr(thresholds, name, value)
        if route is ROUTES["fallback"]:  # too large to store, as well
            patch.setattr(exact, "_STORED_BYTES", 0)
        return call(**route.options), expected


@cache
def exactly(call):
    return call(approx="exact")


def table(n=320):
    rng = np.random.default_rng(0)
    x1, x2, x3, noise = rng.standard_normal((4, n))
    data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "flag": rng.random(n) < 0.4})
    data.iloc[-40:] = data.iloc[:40].to_numpy()  # rows that share a cell
    signal = 0.4 * data.x1 + 0.3 * data.x2**2 + 0.3 * data.flag
    return data.assign(
        treat=(rng.random(n) < expit(signal - 0.8)).astype(int),
        arm=rng.choice(list("abc"), n),
        y=signal + noise,
        sick=(signal + noise > 0.5).astype(int),
        time=rng.exponential(np.exp(-signal / 2)),
        half=rng.integers(2, size=n),
        s=rng.integers(1, 4, n),
    )


DATA = table()


def heavy_tailed(left, right):
    return np.exp(-np.sqrt(1 + cdist(left, right, "sqeuclidean") / 4))


def fitting(formula=FORMULA, **chosen):
    def call(**options):
        return kbal(formula, DATA, **{"max_components": 12} | chosen | options)

    call.__name__ = ", ".join(
        f"{name}={getattr(value, '__name__', value)}" for name, value in chosen.items()
    )
    return call


def assert_close(found, expected, tolerance):
    """The same estimates and standard errors, in units of the latter."""
    errors = np.asarray(expected.bse)
    for name in ("params", "bse"):
        gaps = np.asarray(getattr(found, name)) - np.asarray(getattr(expected, name))
        assert np.abs(gaps / errors).max() < tolerance, name


KERNELS = [
    {"kernel": "gaussian"},
    {"kernel": "linear"},
    {"kernel": "polynomial", "degree": 2},
    {"kernel": "polynomial", "degree": 3},
    {"kernel": heavy_tailed},
]
OPTIONS = [
    {"n_components": 9},
    {"kernel": "linear", "n_components": 2},
    {"estimand": "ATC"},
    {"estimand": "ATE", "criterion": "l2"},
    {"formula": f"y ~ arm | {TERMS}", "estimand": "ATE"},
    {"b": "maxvar", "scale": "mahalanobis"},
    {"b": "median", "scale": "rank", "categorical": "hamming"},
    {"divergence": "empirical_likelihood", "center": False},
    {"divergence": "quadratic", "criterion": "bias_bound"},
    {"stop": "chance", "max_components": 20},
    {"trimratio": 1.1},
    {"exact": "x1 + I(x2**2)"},
    {"exact": "x1", "ridge": "auto"},
    {"sample_weights": "s", "base_weights": "time"},
    {"max_weight": 2.5, "sample_weights": "s"},
    {"max_weight": 1.5, "ridge": 0.3},
    {"kernel": "linear", "max_weight": 2, "exact": "I(x2**2)"},
]
FITS = [
    fitting(**options)
    for options in [
        *(k | way for k in KERNELS for way in ({}, {"ridge": 1.0})),
        *OPTIONS,
    ]
]


@pytest.mark.parametrize("call", FITS)
def test_kernels_and_options(route, call):
    found, expected = both(route, call)
    assert_close(found, expected, route.tolerance)
    assert (found.n_components, found.ridge) == (expected.n_components, expected.ridge)
    assert found.trimmed.index.equals(expected.trimmed.index)
    for name in ("l1_before", "l1_after", "bias_bound_before", "bias_bound_after"):
        assert getattr(found, name) == pytest.approx(
            getattr(expected, name), rel=10 * route.tolerance, abs=1e-7, nan_ok=True
        )


def test_each_route_is_the_one_it_is_named_for(route):
    found, expected = both(route, FITS[0])
    assert expected.approximation_rank is None
    assert (found.approximation_rank is not None) == route.has_factor
    assert (found.approximation_error > 0) == route.has_factor
    assert found.effect != expected.effect


def survey(**options):
    sample, population = DATA.query("treat == 0"), DATA.query("treat == 1")
    return kpop(f"y ~ {TERMS}", sample, population, max_components=12, **options)


def panel(**options):
    data = DATA.reset_index().merge(pd.DataFrame({"year": range(4)}), how="cross")
    noise = np.random.default_rng(1).normal(0, 0.3, len(data))
    data["y"] += data.x1 * data.year + noise
    data["treat"] *= data.year == 3
    return kpanel("y ~ treat | x2", data, unit="index", time="year", **options)


ENTRY_POINTS = {
    "guided": lambda **options: kbal(FORMULA, DATA, method="guided", **options),
    "kpanel": panel,
    "by": fitting(by="half"),
    "kpop": lambda **options: survey(**options).means(),
    "kpop, linear": lambda **options: survey(kernel="linear", **options).means(),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_entry_points(route, name):
    assert_close(*both(route, ENTRY_POINTS[name]), route.tolerance)


def comparison(**options):
    return compare(FORMULA, DATA, ["entropy", "kernel"], max_components=12, **options)


def test_a_comparison(route):
    found, expected = (each.tidy() for each in both(route, comparison))
    gaps = (found.effect - expected.effect) / expected.std_error
    assert len(gaps) == 2
    assert gaps.abs().max() < route.tolerance


def follow_ups(fit):
    """Return what has estimates and standard errors, and what is plain numbers."""
    estimates = [
        fit.adjust(),
        fit.estimate("y + sick", by="half"),
        fit.means(adjust=True),
        fit.quantiles(q=0.5),
        fit.survival("time", "sick").hazard_ratio(),
        fit.wls("y ~ treat + x1", cov_type="linearized"),
        fit.glm("sick ~ treat", "binomial"),
    ]
    numbers = [
        fit.balance().smd_after,
        fit.sensitivity().robustness_value,
        fit.remaining_bias,
        fit.bootstrap(3, n_jobs=1).bse,
        fit.replicate_weights(2, n_jobs=1).T @ DATA.y / len(DATA),
    ]
    if fit.b is not None:
        numbers.append(fit.densities() / fit.densities().mean())
        numbers.append(fit.bandwidth_sensitivity([2, 5], n_jobs=1).effect)
    return estimates, numbers, str(fit.summary())


FOLLOWED = {
    kernel: lambda kernel=kernel, **options: follow_ups(
        fitting(kernel=kernel)(**options)
    )
    for kernel in ("gaussian", "linear")
}


@pytest.mark.parametrize("kernel", FOLLOWED)
def test_methods_of_a_fit(route, kernel):
    (*found, summary), (*expected, _) = both(route, FOLLOWED[kernel])
    for one, other in zip(found[0], expected[0], strict=True):
        assert_close(one, other, 2 * route.tolerance)
    for one, other in zip(found[1], expected[1], strict=True):
        np.testing.assert_allclose(one, other, route.tolerance, route.tolerance)
    assert "Kernel matrix" in summary
