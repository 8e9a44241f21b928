"""A model's sampling error, and its long tails, against refits and closed forms."""

import numpy as np
import pytest
from scipy.special import expit

from kbalstats.data.rows import Covariates, Rows
from kbalstats.learning.anova import _Search
from kbalstats.learning.bases import Bases
from kbalstats.learning.compression import Compression
from kbalstats.learning.cross_products import cross_products, extended_products
from kbalstats.learning.extrapolation import edge_influences
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.members import Smoother
from kbalstats.learning.stack import Stacker
from kbalstats.learning.training import TrainingSet


def one_group(x):
    ones, cells = np.ones(len(x)), np.arange(len(x))
    rows = Rows(cells, 0 * cells, ones, ones, ones, 1)
    return Covariates(x, np.empty((len(x), 0), int)), rows


@pytest.mark.parametrize("is_binary", [False, True])
def test_an_influence_is_the_derivative_of_a_refit_times_the_residual(is_binary):
    rng, cells = np.random.default_rng(0), np.arange(200)
    x = rng.standard_normal((200, 3))
    y = x[:, 0] + x[:, 1] ** 2 + rng.standard_normal(200)
    y = 1.0 * (y > 1) if is_binary else (y - y.mean()) / y.std()
    training = TrainingSet.of(cells, cells, y, seed=0)
    search = _Search(Bases(Inputs.of(*one_group(x), y), cells), training)
    search.complete()
    smoother = Smoother.of([search.regression(training.held)], training)
    masses = training.held * rng.standard_normal(200)

    # Refit the same terms with the same penalties by the normal equations.
    fit = smoother.fits[0]
    design = np.vstack([np.ones(200), *(term.features(cells) for term in fit.terms)]).T
    weights = search._weights
    sizes = [len(term.features(cells)) for term in fit.terms]
    penalty = np.diag([0, *np.repeat(search._noise / search._variances, sizes)])

    def total(response):
        found = 0
        for is_held, mass in zip(training.held, masses, strict=True):
            weighted = design.T * weights * ~is_held
            index = design @ np.linalg.solve(
                weighted @ design + penalty, weighted @ response
            )
            found += mass @ (expit(index) if is_binary else index)
        return found

    steps = 1e-6 * np.eye(200)[:10] / weights
    slopes = [
        (total(search._outcome + s) - total(search._outcome)) / 1e-6 for s in steps
    ]
    expected = slopes * training.residuals(smoother.by_fold)[:10]
    influences = smoother.influence(masses, limits=(-np.inf, np.inf))
    np.testing.assert_allclose(influences[:10], expected, atol=1e-5)

    # A prediction that is cut off at a limit counts as if it had no mass.
    is_free = smoother.means <= 0.5
    without = smoother.influence(masses * is_free, limits=(-np.inf, np.inf))
    np.testing.assert_allclose(smoother.influence(masses, (-np.inf, 0.5)), without)
    assert not np.allclose(without, influences)


def test_cross_products_in_blocks_are_those_of_the_whole():
    rng = np.random.default_rng(0)
    features, weights = rng.standard_normal((7, 3000)), rng.random(3000)
    tables = np.split(features, [2, 3])
    expected = features * weights @ features.T
    np.testing.assert_allclose(cross_products(tables, weights), expected)
    known = features[:3] @ features[:3].T
    np.testing.assert_allclose(extended_products(known, tables), features @ features.T)


def test_smearing_is_the_mean_over_the_residuals():
    rng = np.random.default_rng(0)
    scale = Compression.of(np.exp(rng.standard_normal(500)))
    predictions, residuals = np.array([-1.0, 0.3, 2]), rng.gamma(2, 0.3, 50) - 0.6
    z = scale.origin + scale.unit * np.add.outer(predictions, residuals)
    outcomes = scale.centre + scale.width * np.sinh(z)
    np.testing.assert_allclose(
        scale.compress(outcomes[:, 0]), predictions + residuals[0]
    )
    means, slopes = scale.expand(predictions, residuals)
    np.testing.assert_allclose(means, outcomes.mean(axis=1))
    moved = scale.expand(predictions + 1e-7, residuals).means
    np.testing.assert_allclose(slopes, (moved - means) / 1e-7, rtol=1e-5)


def test_a_compressed_prediction_stops_at_the_largest_outcome():
    cells = np.arange(100)
    costs = np.exp(np.random.default_rng(0).standard_normal(100))
    scale = Compression.of(costs)
    z = scale.compress(costs)
    training = TrainingSet.of(cells, cells, z, seed=0)
    # Every row is predicted exactly, and two more cells lie beyond them all.
    predictions = np.append(z, z.max() + np.array([1, 5]))
    by_fold = np.tile(predictions, (len(training.held), 1))
    means, slopes = Smoother([], training, by_fold, scale).expand(by_fold)
    np.testing.assert_allclose(means[0], np.append(costs, [costs.max()] * 2))
    np.testing.assert_array_equal(slopes[0] > 0, np.arange(102) < 100)


def test_skewed_costs_are_learned_better_on_the_compressed_scale(monkeypatch):
    def errors():
        for seed in range(4):
            rng = np.random.default_rng(seed)
            x = rng.standard_normal((600, 5))
            mean = np.exp(0.8 * x[:, 0] + 0.6 * x[:, 1] - 0.4 * x[:, 2])
            y = mean * rng.gamma(4, 1 / 4, 600)
            stack = Stacker(*one_group(x), y, None, 0).learn(np.arange(600), y).stack
            yield np.abs(stack.score - mean).mean()

    compressed = sum(errors())
    monkeypatch.setattr("kbalstats.learning.members._LONG_TAILS", np.inf)
    assert compressed < 0.8 * sum(errors())


def test_an_error_at_the_edge_grows_in_a_line_beyond_it():
    """The group ends at 9, after three rows at 8. Of the target, 2% is at 13."""
    x = np.array([1.0, 2, 8, 8, 8, 9, 13])
    members, shortfall = np.arange(6), np.array([-0.02, 0, 0, 0, 0, 0, 0.02])

    def influences(residuals):
        return edge_influences([x], members, np.array(residuals), 1.0, shortfall)

    excess = np.sqrt(5**2 - 3**2)
    expected = [0, 0, 0, 0, 0, -0.02 * (13 - 8) * excess, 0]
    np.testing.assert_allclose(influences([0, 0, 9, 0, 0, -5]), expected)
    assert not influences([0, 0, 9, 0, 0, 2.9]).any()
    # The allowance is at most the residuals' standard deviation, which is 1.
    assert np.linalg.norm(influences([0, 0, 9, 0, 0, -50])) == pytest.approx(1)


def test_a_stack_has_the_influences_of_its_rescaled_outcome():
    rng = np.random.default_rng(1)
    x, members = rng.standard_normal((150, 3)), np.arange(150)
    y, shortfall = x[:, 0] + rng.standard_normal(150), x[:, 1] / 150
    first, second = (
        Stacker(*one_group(x), outcome, None, 0).learn(members, outcome)
        for outcome in (y, 5 - 3 * y)
    )
    expected = first.under_weights(shortfall).rescaled(5, -3).indirect
    np.testing.assert_allclose(second.under_weights(shortfall).indirect, expected, 1e-5)
    assert np.abs(expected).max() > 0
