"""Drivers: their fit, their future path, and the series that are refused."""

import json

import numpy as np
import pandas as pd
import pytest
import timed_ledgers as timed

import oprisk
from oprisk import Driver
from oprisk.reading import read_series

QUICK = {"t_star": 0, "severity": "lognormal"}
SERIES, DAILY = timed.indicator(1)
VOLUME = pd.Series(np.linspace(50.0, 200.0, len(timed.MONTHS)), timed.MONTHS)
PAST = VOLUME[: timed.LAST]
GROWING = timed.ledger(1, VOLUME.reindex(timed.DAYS, method="ffill").to_numpy() / 100)
HISTORY = timed.read(GROWING)


def expected_loss(model):
    return oprisk.simulate(model, 365, 4000, seed=1).z.sum(axis=1).mean()


@pytest.fixture(scope="module")
def exposed():
    return oprisk.fit(HISTORY, **QUICK, drivers=Driver("volume", PAST, exposure=True))


def test_an_exposure_explains_the_growth_and_its_last_value_is_held(exposed):
    assert (exposed.model.drift, exposed.warnings) == (None, ())
    assert "held since 2024-12-01" in " ".join(str(exposed).split())
    truth = sum(timed.RATES.values()) * PAST.iloc[-1] / 100 * np.exp(9 + 1.2**2 / 2)
    assert expected_loss(exposed.model) == pytest.approx(truth, rel=0.1)


def test_the_future_path_can_be_given_in_the_fit_or_later(exposed, tmp_path):
    given = oprisk.fit(HISTORY, **QUICK, drivers=Driver("volume", VOLUME, exposure=True)).model
    assert exposed.model.replace(drivers={"volume": VOLUME["2025":]}) == given
    ratio = VOLUME["2025"].mean() / PAST.iloc[-1]
    assert expected_loss(given) / expected_loss(exposed.model) == pytest.approx(ratio, rel=0.005)
    given.save(tmp_path / "model.json")
    assert oprisk.Model.load(tmp_path / "model.json") == given


@pytest.mark.parametrize(
    ("path", "ratio"), [(1.5, 1.5), ({"2025-07-02": 0.0}, 182 / 365)], ids=["a multiple", "a closure"]
)
def test_a_what_if_changes_the_path(exposed, path, ratio):
    result = oprisk.what_if(exposed, level=0.9, trajectories=4000, seed=1, drivers={"volume": path})
    assert result.total.changed.expected_loss / result.total.base.expected_loss == pytest.approx(
        ratio, rel=0.01
    )
    assert 'the driver "volume" goes from an average of' in str(result)


@pytest.mark.slow
def test_an_effect_is_estimated_by_process_beside_a_trend():
    often = np.exp(np.outer([0.4, 0.0], DAILY)) * timed.TREND
    history = timed.read(timed.ledger(1, often, rates={"IT": 300, "Fraud": 300}))
    fit = oprisk.fit(history, **QUICK, drivers=pd.DataFrame({"turnover": SERIES}))
    found = {row.process: row for row in fit.parameters() if row.name == "effect of turnover"}
    for name, truth in {"IT": 0.4, "Fraud": 0.0}.items():
        assert abs(found[name].estimate - truth) < 3 * found[name].stderr < 0.1
    drawn = [model.drivers[0].effect["IT"] for model in fit.sample_models(200, seed=1)]
    assert np.std(drawn) == pytest.approx(found["IT"].stderr, rel=0.2)


def test_a_series_that_only_shares_a_trend_is_not_believed():
    unrelated = SERIES.cumsum()
    fit = oprisk.fit(timed.read(timed.ledger(1, timed.WAVE)), **QUICK, drivers={"x": unrelated})
    assert "driver_unsupported" in {warning.code for warning in fit.warnings}
    assert max(map(abs, fit.model.drivers[0].effect.values())) * unrelated.std() < 0.1


def test_a_driver_acts_on_its_processes_alone():
    model = oprisk.fit(HISTORY, **QUICK, drivers=Driver("volume", PAST, exposure=True, processes="IT")).model
    base, more = (oprisk.simulate(own, 30, 500, 1).z for own in (model, model.replace(drivers={"volume": 2})))
    assert [np.array_equal(base[:, i], more[:, i]) for i in range(3)] == [
        name != "IT" for name in model.names
    ]


def test_losses_beyond_the_end_of_a_driver_are_warned_of():
    driver = Driver("volume", VOLUME[:"2022"], exposure=True)
    model = oprisk.fit(timed.read(GROWING, end="2022-12-31"), **QUICK, drivers=driver).model
    with pytest.warns(oprisk.OpriskWarning, match='"volume" ends on 2022-12-01'):
        oprisk.simulate(model, 5, 10, seed=1, start=HISTORY)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (PAST.drop(PAST["2018-03":"2018-05"].index), {}, "no value between 2018-02-01 and 2018-06-01"),
        (PAST["2016":], {}, "starts on 2016-01-01"),
        (PAST[:"2023"], {}, "no value between 2023-12-01 and 2025-01-01"),
        (PAST.mask(PAST.index == "2019-02-01"), {}, "no number for 2019-02-01"),
        (PAST[::24], {}, "has 5 values within the history"),
        (PAST * 0 + 1, {}, "never changes"),
        (pd.concat([PAST, PAST[:1]]), {}, "two values for 2015-01-01"),
        (PAST.to_numpy(), {}, "no dated values"),
        (PAST.reset_index(drop=True), {}, "must be dates"),
        (-PAST, {"exposure": True}, "an exposure of 0 or more"),
        (PAST * (PAST.index.year != 2020), {"exposure": True}, "is 0 on 2020-01-.., which had a loss"),
        (PAST, {"exposure": True, "effect": 1}, "Drop exposure or effect"),
        (PAST, {"processes": "HR"}, "no process named 'HR'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_series_is_refused(values, options, message):
    with pytest.raises(oprisk.InputError, match=f'"x".*{message}'):
        oprisk.fit(HISTORY, drivers=Driver("x", values, **options))


def test_a_path_for_an_unknown_driver_is_refused(exposed):
    with pytest.raises(oprisk.InputError, match=r"'vol'.*volume"):
        exposed.model.replace(drivers={"vol": 2})
    with pytest.raises(oprisk.InputError, match="driver"):
        exposed.model.replace(drivers=None).replace(drivers={"volume": 2})


@pytest.mark.slow
def test_the_commands_read_series_from_files(cli, exposed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GROWING.to_csv("losses.csv", index=False)
    for name, series in {"past.csv": PAST, "plan.csv": 2 * PAST[-1:].shift(freq="MS")}.items():
        series.rename("volume").rename_axis("month").to_csv(name)
    fitting = ["--start", timed.FIRST, "--end", timed.LAST, "--t-star", 0, "--severity", "lognormal"]
    cli("fit", "losses.csv", *fitting, "--exposure", "past.csv", "volume", "--out", "model.json")
    assert oprisk.Model.load("model.json").drivers[0].values == pytest.approx(PAST.to_numpy())
    usual = [
        "what-if",
        "--model",
        "model.json",
        "--trajectories",
        1000,
        "--level",
        0.9,
        "--seed",
        1,
        "--json",
    ]
    by_path, by_multiple = (
        json.loads(cli(*usual, *change).stdout)["what_if"]["total"]["changed"]["expected_loss"]
        for change in (["--driver-path", "plan.csv", "volume"], ["--driver-times", "volume=2"])
    )
    assert by_path == pytest.approx(by_multiple) == pytest.approx(2 * expected_loss(exposed.model), rel=0.02)


def test_a_file_may_have_empty_rows_and_cells_but_no_shifted_row(tmp_path):
    path = tmp_path / "series.csv"
    path.write_text("Month;volume;other\n2020-01;1,5;1\n\n  \n2020-02;;1\n2020-03;-2;1\n\n")
    expected = {np.datetime64("2020-01-01", "s"): 1.5, np.datetime64("2020-03-01", "s"): -2.0}
    assert read_series(path, "volume", {}).values == expected
    path.write_text("Month,volume\n2020-01,1\n2020-02,1,5\n")
    with pytest.raises(oprisk.InputError, match="row 3 does not line up"):
        read_series(path, "volume", {})
