"""Time and memory of a large dose and a large panel, as speed.py measures them.

python tests/benchmarks/design_speed.py [case ...]
"""

import doses
import panels
import speed

from kbalstats import kdose, kpanel


def dose():
    data, _ = doses.draw(doses.nonlinear, 100_000, 0)
    curve, *cost = speed.timed(lambda: kdose(doses.FORMULA, data).curve())
    error = (curve.params - doses.wave(curve.params.index)).abs().max()
    return *cost, f"largest error {error:.3f}, std err {curve.bse.mean():.3f}"


def panel():
    data = panels.factor_panel(0, 10_000, 10_000, (8, 10, 12, 14, 16), 20)
    fit, *cost = speed.timed(lambda: kpanel("y ~ treated", data, **panels.COLUMNS))
    return *cost, f"{fit.effect:.3f}, adjusted {fit.adjust().effect:.3f}"


if __name__ == "__main__":
    speed.CASES = {"dose": ((dose,), 4, 3), "panel": ((panel,), 4, 3)}
    speed.main()
