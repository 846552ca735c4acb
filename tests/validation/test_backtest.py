import json
import pickle

import numpy as np
import pandas as pd
import pytest
import timed_ledgers as timed
from click.testing import CliRunner
from scipy import stats

import oprisk
from oprisk.cli import main
from oprisk.data import EXAMPLE
from oprisk.noise import Exponential
from oprisk.validation import backtest

CONTAGIOUS = oprisk.Model([-3.0, -4.0, -4.0], [[0.55, 0, 0], [0.9, 0, 0], [0.9, 0, 0]], 5, Exponential(1.0))
QUICK = {"trajectories": 200, "seed": 1, "refit": 10**6, "noise": "exponential", "severity": "exponential"}


def simulated(steps, model=CONTAGIOUS):
    return oprisk.LossHistory(oprisk.trajectory(model, steps, seed=1))


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.fixture(scope="module")
def contagion():
    return backtest(simulated(7300), 3, (0.95, 0.99), 4000, 1, refit=3650, model=CONTAGIOUS)


@pytest.mark.slow
def test_under_strong_contagion_this_model_beats_the_independent_lda(contagion):
    for name in ("LDA, Poisson", "LDA, negative binomial"):
        assert contagion.models[name].score_difference_interval[0] > 0
    assert contagion.models["LDA, Poisson"].rejected_by
    assert "scores better than" in str(contagion)


@pytest.mark.slow
def test_the_true_model_passes_and_covers_at_the_nominal_rates(contagion):
    truth, n = contagion.models["given model"], len(contagion.origins)
    assert not truth.rejected_by
    for width, share in truth.coverage.items():
        assert abs(share - width) < 4 * np.sqrt(width * (1 - width) / n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        CONTAGIOUS.replace(J=np.zeros((3, 3))),
        CONTAGIOUS.replace(theta=CONTAGIOUS.theta / 3, J=CONTAGIOUS.J / 3, noise=Exponential(3.0)),
        CONTAGIOUS.replace(theta=CONTAGIOUS.theta + 1),
    ],
    ids=["no contagion", "amounts too small", "losses too frequent"],
)
def test_a_wrong_model_is_rejected(wrong):
    result = backtest(simulated(7300), 7, 0.95, **QUICK | {"trajectories": 1000}, model=wrong)
    assert result.models["given model"].rejected_by
    assert result.models["given model"].score_difference > 0
    assert "Rejected: given model" in str(result)


@pytest.mark.slow
def test_changing_the_future_changes_no_fit_and_no_forecast():
    past = simulated(900, oprisk.Model([-2.5, -4.0], [[0, 0], [2, 0]], 3, Exponential(1.0))).losses
    changed = past.copy()
    changed[600:] = np.tile(1e3 * past[:30, ::-1] ** 3 + [0, 5], (10, 1))
    fits = [oprisk.fit(oprisk.LossHistory(losses)) for losses in (past, changed)]
    assert fits[0].model.drift is None
    assert fits[1].model.drift.amounts
    assert fits[0].model.tail_index[1] > 2 * fits[1].model.tail_index[1]

    one, other = (backtest(fit, 50, 0.9, 200, 1, train=300, refit=300) for fit in fits)
    assert [fit.stop for fit in one.fits] == [300, 600]
    assert one.fits == other.fits
    for a, b in zip(one.models.values(), other.models.values(), strict=True):
        np.testing.assert_array_equal(
            a.value_at_risk[:, :7], b.value_at_risk[:, :7]
        )  # the last is made at 600
        np.testing.assert_array_equal(a.pit[:6], b.pit[:6])
        np.testing.assert_array_equal(a.scores[:6], b.scores[:6])
        assert np.all(a.scores[6:] != b.scores[6:])


def test_each_forecast_starts_from_the_steps_just_before_it():
    # Process 2 loses 100 for each loss of process 1 in the last 3 steps, and the noise is next to nothing.
    echo = oprisk.Model([-1.0, -1e-6], [[0, 0], [100, 0]], 3, Exponential(1e9))
    history = simulated(400, oprisk.Model([-1.0, -1.0], np.zeros((2, 2)), 0, Exponential(1.0)))
    result = backtest(history, 1, 0.5, **QUICK, model=echo, t_star=0)
    expected = [100 * np.count_nonzero(history.losses[t - 3 : t, 0]) for t in range(200, 400)]
    np.testing.assert_allclose(result.models["given model"].value_at_risk[0], expected, atol=1e-3)


@pytest.mark.parametrize(("sliding", "starts"), [(False, [0, 0, 0]), (True, [0, 140, 280])])
def test_origins_fits_and_outcomes_follow_the_schedule(sliding, starts):
    history = simulated(1000)
    result = backtest(history, **QUICK | {"refit": 140}, train=600, sliding=sliding, threshold=0.5)
    assert result.origins.tolist() == list(range(600, 994, 7))
    assert [fit[:2] for fit in result.fits] == list(zip(starts, [600, 740, 880], strict=True))
    last = oprisk.fit(history.window(starts[2], 880), noise="exponential", threshold=0.5)
    assert result.fits[2].model == last.model
    kept = np.where(history.losses >= 0.5, history.losses, 0)
    np.testing.assert_allclose(result.observed, [kept[t : t + 7].sum() for t in result.origins])


def test_a_var_of_zero_expects_only_the_exceptions_that_the_model_allows():
    rare = oprisk.Model([np.log(0.01)], [[0]], 0, Exponential(1.0))
    result = backtest(simulated(4000, rare), 1, 0.9, **QUICK | {"trajectories": 50_000}, model=rare, t_star=0)
    (test,) = result.models["given model"].levels
    assert abs(test.expected / 2000 - 0.01) < 4 * stats.bernoulli(0.01).std() / np.sqrt(50_000)
    assert test.exceptions == np.count_nonzero(result.observed)
    assert not result.models["given model"].rejected_by


@pytest.mark.slow
def test_a_history_too_short_for_a_level_says_so(contagion):
    assert "too_short_to_test" not in codes(contagion)
    with pytest.warns(oprisk.OpriskWarning) as caught:
        result = backtest(simulated(1400), levels=(0.95, 0.999), **QUICK)
    assert [test.testable for test in result.models["dynamical"].levels] == [True, False]
    assert "95.9 years at 99.9%" in str(caught[0].message)
    assert "thin_forecasts" in codes(result)
    assert {"few_forecasts", "outcome_above_cap"} <= codes(backtest(simulated(1400), 100, **QUICK, cap=1))


def test_a_drawn_seed_repeats_and_the_result_travels():
    first = backtest(simulated(600), **QUICK | {"seed": None}, threads=1)
    again = pickle.loads(pickle.dumps(backtest(simulated(600), **QUICK | {"seed": first.seed}, threads=2)))
    assert json.loads(json.dumps(first.to_dict(), allow_nan=False)) == again.to_dict()
    pd.testing.assert_frame_equal(first.to_frame(), again.to_frame())
    assert not again.models["mixed"].pit.flags.writeable


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"steps": 200}, "no room for two forecasts"),
        ({"train": 600}, "no room for two forecasts"),
        ({"levels": []}, "levels is empty"),
        ({"levels": 95}, "between 0 and 1"),
        ({"refit": 0}, "refit"),
        ({"model": "model.json"}, "Give an oprisk.Model"),
        ({"model": oprisk.paper.model()}, "has the processes"),
        ({"model": CONTAGIOUS.replace(threshold=1)}, "threshold"),
        ({"threshold": 1e9}, "fit to steps 0 to 299: The history has no loss"),
    ],
)
def test_bad_arguments_are_refused(options, text):
    with pytest.raises(oprisk.InputError, match=text):
        backtest(simulated(600), **QUICK | options)


@pytest.mark.slow
def test_the_command_gives_what_the_library_does(tmp_path):
    history = oprisk.read_losses(EXAMPLE, process="Process")
    model = oprisk.fit(history.window(0, 1000), 0, noise="exponential").model
    model.save(tmp_path / "model.json")
    flags = [f"--{name}={value}" for name, value in QUICK.items()]
    flags += [
        "--process=Process",
        "--steps=30",
        "--level=0.9",
        f"--model={tmp_path / 'model.json'}",
        "--json",
    ]
    arguments = ["backtest", str(EXAMPLE), *flags, f"--out={tmp_path / 'each.csv'}"]
    expected = backtest(history, 30, 0.9, **QUICK, model=model)
    label = {"format": "oprisk-backtest", "schema_version": 1}
    assert json.loads(CliRunner().invoke(main, arguments).stdout) == label | expected.to_dict()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "each.csv").pit, expected.to_frame().pit)
    assert CliRunner().invoke(main, arguments).exit_code == 2


@pytest.mark.slow
def test_years_are_forecast_each_quarter_and_recent_losses_help_after_a_trend():
    history = timed.read(timed.ledger(1, timed.TREND**2))
    result = backtest(history, "year", 0.9, 500, 1, t_star=0, severity="lognormal")
    assert (result.steps, set(np.diff(result.origins))) == (365, {92})
    assert "take one forecast in 4, so that none overlap" in str(result)
    ours, recent, whole = (
        result.models[name].scores.mean()
        for name in ("dynamical", "LDA, last 3 years", "LDA, negative binomial")
    )
    assert ours < recent < whole


@pytest.mark.slow
def test_the_levels_of_a_forecast_have_seen_the_past_alone():
    frames = [timed.ledger(1, timed.WAVE), timed.ledger(2, 5 * (timed.AGO < 2))]
    histories = [timed.read(own) for own in (frames[0], pd.concat(frames))]
    options = {"every": "month", "train": 2500, "refit": 10**6, "t_star": 0, "severity": "lognormal"}
    one, other = (backtest(history, "week", 0.9, 200, 1, **options) for history in histories)
    same = one.models["dynamical"].value_at_risk[0] == other.models["dynamical"].value_at_risk[0]
    assert np.array_equal(same, one.origins <= np.argmax(timed.AGO < 2))
