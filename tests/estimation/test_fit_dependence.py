"""Same-step dependence, from simulated common shocks, which is not the model's rule."""

import numpy as np
import pandas as pd
import pytest
import timed_ledgers as timed

import oprisk

QUICK = {"t_star": 0, "severity": "lognormal"}


def simulated(model):
    return oprisk.simulate(model, 365, 200, seed=1, paths=True).losses.reshape(-1, len(model.names))


@pytest.mark.parametrize("alike", [0.0, 0.9])
def test_processes_lose_together_as_often_and_as_heavily_as_in_truth(alike):
    rates = dict.fromkeys("ABC", 20)
    histories = [timed.read(timed.shocks(seed, rates, 60, 0.8, alike)) for seed in range(10)]
    truth = timed.together(np.vstack([history.losses for history in histories])).mean(axis=1)
    often, heavily = timed.together(simulated(oprisk.fit(histories[0], **QUICK).model)).mean(axis=1) / truth
    assert often == pytest.approx(1, abs=0.15)
    assert abs(np.log(heavily)) < np.log(1.5)  # `alike` changes the truth by a factor of 6


@pytest.mark.slow
def test_56_processes_with_few_events_each():
    history = timed.read(timed.shocks(1, {f"cell {i}": 0.5 for i in range(56)}, 4, 0.2, 0.5))
    assert np.median(np.count_nonzero(history.losses, axis=0)) < 15
    model = oprisk.fit(history, severity="lognormal").model
    assert not model.couplings
    record, found = (timed.together(losses)[0].mean() for losses in (history.losses, simulated(model)))
    assert found == pytest.approx(record, rel=0.3)  # independent processes would have a thirtieth


def test_separate_groups_stay_apart():
    frames = [
        timed.shocks(seed, dict.fromkeys(names, 20), 20, 0.9, 0.5) for seed, names in enumerate(("AB", "CD"))
    ]
    model = oprisk.fit(timed.read(pd.concat([*frames, timed.ledger(5, rates={"E": 40})])), **QUICK).model
    assert sorted("".join(group) for group in model.to_dict()["dependence"]) == ["AB", "CD"]


@pytest.mark.slow
def test_a_shared_rhythm_or_drift_does_not_pass_for_dependence():
    often = timed.WEEKDAYS * timed.WAVE
    assert not any(oprisk.fit(timed.read(timed.ledger(k, often)), **QUICK).model.dependence for k in range(5))


def test_the_danish_fires_simulated_come_together_as_on_record(public_data):
    columns = {"date": "Date", "amount": ["Building", "Contents", "Profits"]}
    history = oprisk.read_losses(public_data / "danish_fire.csv", **columns)
    record = timed.together(history.losses)
    often, heavily = timed.together(simulated(oprisk.fit(history, drift=False).model))
    assert often == pytest.approx(record[0], rel=0.1)
    assert np.all(np.abs(heavily - record[1]) < 3 * np.sqrt(record[1] / history.steps))


def test_a_busy_process_can_join_one_whose_amounts_are_all_equal():
    busy = timed.ledger(1, rates={"A": 8000}).query("date >= '2024'")
    frame = pd.concat([busy, busy.assign(process="B", amount=50.0)])
    (group,) = oprisk.fit(timed.read(frame, start=2024), **QUICK).model.to_dict()["dependence"]
    assert min(tie["occurrence"] for tie in group.values()) > 0.9
