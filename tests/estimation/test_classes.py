"""The paper's estimator against a plain count, the equations, and the truth behind simulated databases."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import oprisk
from oprisk import InputError, LossHistory, Model, equations
from oprisk.estimation._classes import estimate
from oprisk.noise import Exponential, GeneralizedPareto, Lognormal
from oprisk.simulation._classes import count_classes

J = np.array([[0.0, 0.25], [0.0, 0.2]])
WINDOWS = np.array([[0, 2], [0, 1]])
LAM = np.array([2.5, 2.0])


def pair(noise=None, **limits):
    return Model([-1.0, -1.0], J, WINDOWS, noise or [Exponential(lam) for lam in LAM], ["a", "b"], **limits)


def databases(model, steps, count):
    run = oprisk.simulate(model, steps, count, seed=1, threads=1, paths=True)
    return [LossHistory(losses, model.names, threshold=model.threshold) for losses in run.losses]


def from_marks(**marks):
    return LossHistory(np.array([[float(mark == "x") for mark in row] for row in marks.values()]).T, marks)


@pytest.fixture(scope="module")
def history():
    return databases(pair(), 20_000, 1)[0]


@pytest.mark.parametrize("seed", range(12))
def test_count_classes_matches_a_plain_numpy_count(seed):
    rng = np.random.default_rng(seed)
    n, longest = rng.integers(1, 6), [3, 20, 300][seed % 3]
    t_star = rng.integers(1, longest + 1, (n, n)) * (rng.random((n, n)) < 0.6)
    occurred = rng.random((700, n)) < rng.choice([0, 0.3 / longest, 1 / longest, 0.5, 1], n)
    first = t_star.max()
    C = np.array([equations.counts(occurred[:t], t_star) for t in range(first, len(occurred))])
    loss, counted = occurred[first:], count_classes(occurred, t_star, threads=1 + seed % 2)
    quiet = C.sum(axis=2) == 0
    assert_array_equal(counted.quiet_steps, quiet.sum(axis=0))
    assert_array_equal(counted.quiet_losses, (quiet & loss).sum(axis=0))
    assert list(counted.steps) == [(i, j) for i, j in np.argwhere(t_star)]
    for i, j in np.argwhere(t_star):
        alone = C[:, i].sum(axis=1) == C[:, i, j]
        for tally, chosen in ((counted.steps, alone), (counted.losses, alone & loss[:, i])):
            assert_array_equal(tally[i, j], np.bincount(C[chosen, i, j], minlength=t_star[i, j] + 1)[1:])


def test_a_short_history_by_hand():
    # After step 0, a has 2 losses in the 8 steps that follow a quiet b, and 2 in the 4 that follow a loss.
    found = estimate(from_marks(a=".x.x..x..x...", b="x...x...x..x."), [[0, 1], [0, 0]], lam=2.0)
    assert_array_equal([found.quiet_steps, found.quiet_losses], [[8, 12], [2, 3]])
    assert_allclose(found.model.theta, np.log(0.25) / 2)
    assert_allclose(found.model.J, [[0, np.log(2) / 2], [0, 0]])


def test_estimates_match_eqs_8_9_13_and_14(history):
    found = estimate(history, WINDOWS, lam=LAM)
    quiet = equations.no_loss_frequency(found.quiet_steps - found.quiet_losses, found.quiet_steps)
    theta = equations.theta_from_quiet_steps(quiet, LAM)
    assert_allclose(found.model.theta, theta, rtol=1e-13)
    assert [row[:3] for row in found.J_estimates] == [("b", "a", 1), ("b", "a", 2), ("b", "b", 1)]
    each = [
        equations.J_from_class(
            equations.no_loss_frequency(r.steps - r.losses, r.steps), r.c, theta[i], LAM[i]
        )
        for r, i in zip(found.J_estimates, [0, 0, 1], strict=True)
    ]
    assert_allclose([row.J for row in found.J_estimates], each, rtol=1e-12)
    assert_allclose(found.model.J, [[0, np.mean(each[:2])], [0, each[2]]], rtol=1e-12)
    assert found.model.J_choices == found.warnings == ()


def test_a_draw_gives_each_trajectory_one_of_the_estimates_evenly(history):
    found = estimate(history, WINDOWS, lam=LAM, collapse="draw")
    drawn = [oprisk.draw_couplings(found.model, seed=1, index=k)[0, 1] for k in range(400)]
    first, second, _ = (row.J for row in found.J_estimates)
    assert set(drawn) == {first, second}
    assert stats.binomtest(drawn.count(first), 400).pvalue > 1e-4


@pytest.mark.parametrize(
    ("truth", "known"),
    [
        (pair(), True),
        (pair([Lognormal(-1.0, 0.9), GeneralizedPareto(0.4, 0.35)]), True),
        (pair(), False),
        (pair(threshold=5.0, cap=5.6), False),
    ],
    ids=["lambda known", "other laws", "lambda from the amounts", "threshold and cap"],
)
def test_estimates_and_standard_errors_match_the_truth_over_databases(truth, known):
    count, scores = 120, []
    for database in databases(truth, 10_000, count):
        found = estimate(database, WINDOWS, noise=truth.noise if known else None, cap=truth.cap)
        errors = [*(found.model.theta - truth.theta), *(found.model.J - J)[:, 1]]
        stderr = [*found.theta_stderr, *found.J_stderr[:, 1]]
        if not known:
            errors, stderr = (
                [*errors, *([law.lam for law in found.model.noise] - LAM)],
                [*stderr, *found.lam_stderr],
            )
        scores.append(np.divide(errors, stderr))
    assert np.all(np.abs(np.mean(scores, axis=0)) < 4 / np.sqrt(count))
    assert np.all(np.abs(np.std(scores, axis=0) - 1) < 4 / np.sqrt(2 * count))


def test_lambda_allows_for_a_push_that_makes_a_loss_certain():
    truth = Model([-1.0, -1.0], [[0, 0.7], [0, 0]], 3, Exponential(2.0))
    found = estimate(databases(truth, 100_000, 1)[0], truth.t_star)
    assert [row.left_out for row in found.J_estimates] == [None, *["a loss at every step"] * 2]
    assert abs(found.model.noise[0].lam - 2.0) < 4 * found.lam_stderr[0]


def test_a_change_of_currency_scales_every_estimate(history):
    base = estimate(history, WINDOWS).model
    scaled = estimate(LossHistory(history.losses * 1e9, history.names), WINDOWS).model
    assert_allclose(
        [*scaled.theta, *scaled.J.flat], np.multiply([*base.theta, *base.J.flat], 1e9), rtol=1e-12
    )


def test_lambda_may_be_given_for_some_processes(history):
    found = estimate(history, WINDOWS, lam={"b": 2.0})
    assert (found.model.noise[1].lam, found.lam_stderr[1]) == (2.0, 0.0)
    assert found.model.noise[0] == estimate(history, WINDOWS).model.noise[0]


def test_fit_with_the_papers_method_is_this_estimator(history):
    assert (
        oprisk.fit(history, WINDOWS, method="paper", lam=LAM).model
        == estimate(history, WINDOWS, lam=LAM).model
    )


def test_a_degenerate_class_is_left_out_of_the_mean_and_reported():
    history = from_marks(a="....x..x....x..x..", b=".....xx....x......")
    with pytest.warns(oprisk.OpriskWarning, match='classes_left_out.*"b" to "a"'):
        found = estimate(history, [[0, 2], [0, 0]], lam=1.0)
    usable, certain = found.J_estimates
    assert (usable.steps, usable.losses, usable.J) == (4, 1, found.model.J[0, 1])
    assert (certain.J, certain.stderr, certain.left_out) == (None, None, "a loss at every step")


def test_a_coupling_with_no_estimate_is_dropped_and_reported():
    found = estimate(from_marks(a="..x.....x.", b="....x....."), [[0, 1], [0, 0]], lam=1.0)
    assert found.model.couplings == ()
    assert [warning.code for warning in found.warnings] == ["coupling_not_estimated"]


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("........", "..x.....", 'Process "a" has no loss in any of the 6 steps.*likelihood'),
        ("xxxxxxxx", "..x.....", 'Process "a" has a loss in each of the 6 steps.*likelihood'),
        ("..x.....", "xxxxxxx.", 'Process "a" has no step that is free.*Shorten the windows'),
        ("..x.....", "........", 'Process "b" has no loss in any of the 7 steps.*Leave it out'),
        (".x.x..x.", "..x..x..", 'Process "a" has a loss in each of the 2 steps.*bounds J from below'),
    ],
)
def test_a_degenerate_history_names_the_process_and_the_remedy(a, b, message):
    with pytest.raises(InputError, match=message):
        estimate(from_marks(a=a, b=b), [[0, 1], [0, 0]], lam=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t_star": 20_000}, "longest window is 20,000"),
        ({"t_star": [[0, -1], [0, 0]]}, r"t_star\[0, 1\]"),
        ({"lam": [1.0, 0.0]}, 'lam of process "b" is 0'),
        ({"cap": 1e-12}, 'Every loss of process "a" is at or above the cap'),
    ],
)
def test_bad_arguments_are_refused(history, arguments, message):
    with pytest.raises(InputError, match=message):
        estimate(history, **({"t_star": WINDOWS} | arguments))


def test_the_result_pickles_prints_and_is_strict_json(history):
    found = estimate(history, WINDOWS)
    again = pickle.loads(pickle.dumps(found))
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(found.to_dict())
    assert not again.J_stderr.flags.writeable
    assert list(found.to_frame()["J"]) == [row.J for row in found.J_estimates]
    assert f"{found.quiet_steps[0]:,}" in str(found)
