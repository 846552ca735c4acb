"""The protocol against its four points done one by one, and the paper's model against section 5."""

import io
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oprisk
from oprisk import InputError, LossHistory, Model, equations
from oprisk.estimation._classes import estimate
from oprisk.noise import Exponential, Weibull
from oprisk.paper import protocol

NAMES = [r"$\frac$ desk", "_b\x1b"]
MODEL = Model(
    [-1.0, -0.5],
    [[0.0, 0.2], [0.0, -0.1]],
    [[1, 2], [0, 1]],
    [Exponential(2.0), Weibull(0.8, 0.3)],
    NAMES,
    threshold=[3.0, 0.0],
    cap=[4.0, np.inf],
)
STEPS, COUNT, SEED = 4000, 1000, 7


def small(**changes):
    sizes = {"trajectories": COUNT, "databases": 4, "level": 0.99, "seed": SEED, "threads": 1}
    return protocol(**({"model": MODEL, "steps": STEPS, "fractions": (1, 0.5)} | sizes | changes))


def estimated(seed, length):
    losses = oprisk.trajectory(MODEL, STEPS, seed)[:length]
    history = LossHistory(losses, NAMES, threshold=MODEL.threshold)
    return estimate(history, MODEL.t_star, noise=MODEL.noise, cap=MODEL.cap, collapse="draw").model


@pytest.fixture(scope="module")
def result():
    return small()


def test_the_model_matches_section_5():
    model = oprisk.paper.model()
    assert_array_equal(model.theta, -1)
    p = [0.01, 0.05, 0.01, 0.025, 0.025]
    assert_allclose([law.lam for law in model.noise], equations.lambda_from_probability(p, -1), rtol=1e-15)
    couplings = {(i + 1, j + 1): model.J[i, j] for i, j in np.argwhere(model.J)}
    assert couplings == {(1, 2): 0.1, (3, 3): 0.15, (4, 2): 0.1, (4, 3): 0.15, (5, 1): 0.1, (5, 3): 0.15}
    assert_array_equal(model.t_star, 5 * (model.J != 0))


def test_the_errors_and_their_spread_match_estimates_from_each_seeds_first_steps(result):
    assert_array_equal(result.database.losses, oprisk.trajectory(MODEL, STEPS, SEED))
    for trial, length in zip(result.trials, [4000, 2000], strict=True):
        models = [estimated(SEED + k, length) for k in range(4)]
        errors = np.abs(np.array([[*m.theta, *m.J[:, 1]] for m in models]) / [-1, -0.5, 0.2, -0.1] - 1)
        assert trial.estimate.model == models[0]
        assert_allclose(trial.spread, errors)
        columns = [errors[0], np.sqrt(np.mean(errors**2, axis=0)), errors.min(axis=0), errors.max(axis=0)]
        assert_allclose(
            [[row.error, row.rms, row.low, row.high] for row in trial.errors], np.transpose(columns)
        )
        assert trial.pooled_J_error == pytest.approx(np.sqrt(np.mean(errors[:, 2:] ** 2)))
        assert [row.printed for row in trial.errors] == [None] * 4


def test_the_bands_and_var_match_whole_paths_that_share_no_noise_with_the_database(result):
    whole, half = result.trials
    paths = oprisk.simulate(estimated(SEED, 2000), STEPS, COUNT, SEED, 1, paths=True, first=1).losses
    z, observed = paths.cumsum(axis=1), result.database.losses
    assert (result.times[0], result.times[-1]) == (3800, 4000)
    assert_allclose(half.mean, z[:, result.times - 1].mean(axis=0))
    assert_allclose(half.sd, z[:, result.times - 1].std(axis=0, ddof=1))
    for outcome, columns in zip(half.outcomes, ([0], [1], [0, 1]), strict=True):
        for band, first in ((outcome.z, 0), (outcome.held_out, 2000)):
            sums = paths[:, first:, columns].sum(axis=(1, 2))
            assert_allclose(band, [observed[first:, columns].sum(), sums.mean(), sums.std(ddof=1)])
            assert band.sigmas == pytest.approx((band.observed - sums.mean()) / sums.std(ddof=1))
        assert outcome.value_at_risk == pytest.approx(np.sort(z[:, -1, columns].sum(axis=1))[989])
    assert whole.outcomes[0].held_out is None


@pytest.mark.slow
def test_at_full_length_the_errors_stand_beside_the_printed_ones_and_match_their_standard_errors():
    result = protocol(trajectories=16, databases=2, seed=1, threads=1)
    assert [[row.printed for row in trial.errors[5:]] for trial in result.trials] == [
        ["<0.01", "0.05", "0.02", "0.03", "0.08", "0.06"],
        ["0.07", "<0.01", "0.01", "0.02", "0.02", "0.04"],
    ]
    for trial in result.trials:
        stderr = [*trial.estimate.theta_stderr, *trial.estimate.J_stderr[result.model.J != 0]]
        assert np.all(np.abs([row.estimate - row.true for row in trial.errors]) < 4 * np.array(stderr))
    assert "Every J is within 0.08, as printed, in " in str(result)
    assert "few_tail_samples" in [warning.code for warning in result.warnings]
    assert [len(figure.axes) for figure in result.figures()] == [6, 4]


def test_threads_change_nothing_and_progress_rises_to_its_total(result):
    calls = []
    assert small(threads=2, progress=lambda *call: calls.append(call)).to_dict() == result.to_dict()
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1]


def test_an_estimate_that_can_run_away_is_flagged_although_the_truth_cannot():
    result = protocol(steps=20_000, fractions=0.5, trajectories=200, databases=1, seed=1, threads=1)
    assert result.trials[0].z[:, 2].max() > 10 * result.database.losses[:, 2].sum()
    assert "runaway" in [warning.code for warning in result.warnings]


def test_a_drawn_seed_is_reported():
    first = small(seed=None, trajectories=10, databases=1, fractions=0.9)
    assert small(seed=first.seed, trajectories=10, databases=1, fractions=0.9).to_dict() == first.to_dict()


def test_databases_that_the_estimator_refuses_are_counted():
    model = Model([-1.0], [[0]], 0, Exponential(3.0))
    usable = [seed for seed in range(40) if oprisk.trajectory(model, 20, seed).any()]
    count = 40 - usable[0]
    result = protocol(model, 20, 1, trajectories=10, databases=count, seed=usable[0])
    assert len(result.trials[0].spread) == len(usable) < count
    assert (
        f"[databases_refused] From the whole database: The estimator refused {count - len(usable)} of"
        in str(result.warnings[0])
    )
    assert result.trials[0].pooled_J_error is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fractions": 75}, "fraction is 75"),
        ({"fractions": [0.5, 0]}, "fraction is 0"),
        ({"fractions": "0.75"}, "fraction is '0.75'"),
        ({"fractions": []}, "fractions is empty"),
        ({"fractions": 0.0005}, "no more than the longest window"),
        ({"trajectories": 1}, "trajectories is 1"),
        ({"trajectories": 10**12}, "GB of memory.*fewer of either"),
        ({"databases": 0}, "databases is 0"),
        ({"level": 99.9}, "level is 99.9"),
        ({"model": "model.json"}, "model is a str"),
        ({"model": MODEL.replace(theta=[-1, 0.5])}, "theta of process.*is 0.5"),
        ({"model": MODEL.replace(J_choices={(0, 1): [0.1, 0.2]})}, "no true J"),
        ({"model": MODEL.replace(theta=[-1, -500])}, "From 4,000 simulated steps: Process.*no loss"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        small(**changes)


def test_the_result_pickles_prints_and_is_strict_json(result):
    again = pickle.loads(pickle.dumps(result))
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
    assert not again.trials[0].z.flags.writeable
    assert list(result.to_frame()["fraction"]) == [1] * 4 + [0.5] * 4
    assert "Held out" in str(result)
    assert "\x1b" not in str(result)


def test_the_figure_draws_the_results_numbers_and_keeps_names_as_text(result):
    (figure,) = result.figures()
    figure.savefig(io.BytesIO(), format="png")  # as mathtext the first name would fail here
    left, right = figure.axes[:2]
    assert left.get_title("left") == NAMES[0]
    database, *means = (line.get_ydata() for line in left.lines)
    assert_array_equal(database, result.database.losses[:, 0].cumsum()[3799:])
    assert_array_equal(means, [trial.mean[:, 0] for trial in result.trials])
    band, trial = left.collections[0].get_paths()[0].vertices[:, 1], result.trials[0]
    assert band.max() == trial.mean[-1, 0] + trial.sd[-1, 0]
    assert right.lines[0].get_xdata()[0] == database[-1]
    assert 0.99 <= right.patches[0].get_data().values.sum() <= 1 + 1e-12
