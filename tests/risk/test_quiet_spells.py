"""Capital does not fall because the last months look quiet: the two levels, and late recording."""

import numpy as np
import pandas as pd
import pytest
import timed_ledgers as timed
from scipy import stats

import oprisk

QUICK = {"t_star": 0, "severity": "lognormal"}
USUAL = {"level": 0.99, "trajectories": 5000, "seed": 1}
WHOLE = timed.ledger(1, rates={"IT": 400, "Fraud": 200})
EXPORT = timed.recorded_late(WHOLE, 1)


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("often", "basis", "words"),
    [(timed.STEP, "today", "run above their long-run"), (1 / timed.STEP, "long-run", "should not fall")],
    ids=["a rise", "a fall"],
)
def test_the_headline_is_the_higher_level_and_both_figures_are_given(often, basis, words):
    fit = oprisk.fit(timed.read(timed.ledger(1, often)), **QUICK)
    result = oprisk.capital(fit, **USUAL)
    assert result.basis == basis
    assert (
        result.total == result.by_basis[basis] == max(result.by_basis.values(), key=lambda x: x.value_at_risk)
    )
    assert words in " ".join(str(result).split())
    for name, figures in result.by_basis.items():
        assert oprisk.capital(fit, **USUAL, basis=name).total == figures
    assert oprisk.what_if(fit, **USUAL, frequency=2).total.base == result.total
    today = oprisk.capital(fit, **USUAL, sampling="plain").by_basis["today"].expected_loss
    assert oprisk.forecast(fit, trajectories=5000, seed=1).mean[-1, -1] == pytest.approx(today)
    average = fit.history.losses[-39 * 30 : -3 * 30].sum() / 3  # of the three years before the last quarter
    assert result.by_basis["long-run"].expected_loss == pytest.approx(average, rel=0.15)


def test_a_model_without_drift_has_one_figure(example_fit):
    result = oprisk.capital(example_fit, **USUAL)
    assert (result.basis, result.by_basis) == (None, {})
    with pytest.raises(oprisk.InputError, match="today, long-run"):
        oprisk.capital(example_fit, **USUAL, basis="yesterday")


@pytest.mark.slow
def test_without_recording_dates_the_drop_is_warned_of_and_capital_does_not_fall():
    whole, cut = (
        oprisk.fit(timed.read(frame), **QUICK) for frame in (WHOLE, EXPORT.drop(columns="recorded"))
    )
    before, after = (oprisk.capital(fit, **USUAL) for fit in (whole, cut))
    assert codes(cut) - codes(whole) == {"recent_drop"}
    assert "recent_drop" in codes(after)
    assert after.basis == "long-run"
    assert after.total.value_at_risk > 0.97 * before.total.value_at_risk


@pytest.mark.slow
def test_recording_dates_allow_for_the_delay():
    history = timed.read(EXPORT)
    days = np.array([30, 100, 200, 400])
    assert history.on_record[-1 - days] == pytest.approx(stats.gamma.cdf(days + 1, 1.5, scale=80), abs=0.03)
    whole, late = (oprisk.fit(own, **QUICK) for own in (timed.read(WHOLE), history))
    assert (late.model.drift, late.warnings) == (None, ())
    assert "Late recording:" in str(late)
    losses = [oprisk.capital(fit, **USUAL).total.expected_loss for fit in (whole, late)]
    assert losses[1] == pytest.approx(losses[0], rel=0.015)  # the export lacks 3.2% of the events


@pytest.mark.parametrize("name", ["Date recorded", "reported_on", "Booking date"])
def test_the_column_is_found_by_its_name_unless_that_is_turned_off(name):
    frame = EXPORT.rename(columns={"recorded": name})
    assert timed.read(frame).source.columns["recorded"] == [name]
    assert timed.read(frame, recorded=False).on_record is None


def test_an_earlier_end_has_the_events_that_were_recorded_since():
    cut_by_reader, cut_in_file = (
        timed.read(own, end="2022-12-31") for own in (EXPORT, EXPORT[EXPORT.date < "2023"])
    )
    assert cut_by_reader.on_record.min() > 0.99
    assert cut_in_file.on_record.min() > 0.95  # only the latest record tells when it was exported
    assert "odd_recording_dates" not in codes(cut_by_reader)


def test_a_mistyped_year_does_not_pass_for_the_date_of_the_export():
    slip = EXPORT.assign(
        recorded=EXPORT.recorded.mask(EXPORT.index == EXPORT.index[9], pd.Timestamp("2042-01-01"))
    )
    assert timed.read(slip).on_record == pytest.approx(timed.read(EXPORT).on_record, abs=0.005)


def test_unfit_recording_dates_are_refused_if_named_and_warned_of_if_found():
    backwards = EXPORT.assign(recorded=EXPORT.date - pd.Timedelta(days=1))
    with pytest.raises(oprisk.InputError, match=r'column "recorded".*--no-recorded'):
        timed.read(backwards, recorded="recorded")
    found = timed.read(backwards)
    assert (found.on_record, "delay_unknown" in codes(found)) == (None, True)
    some = timed.read(EXPORT.assign(recorded=EXPORT.recorded.mask(np.arange(len(EXPORT)) % 50 == 0)))
    assert "odd_recording_dates" in codes(some)
    assert len(some.events.amount) == len(EXPORT)
