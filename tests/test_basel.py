import json
import math
import pickle

import pandas as pd
import pytest
from click.testing import CliRunner

import oprisk
from oprisk import basel
from oprisk.cli import main

ITEMS = {
    "interest_income": [50, 20, 50],
    "interest_expense": [20, 50, 20],
    "interest_earning_assets": [2000, 2000, 2000],
    "dividend_income": [1, 2, 3],
    "fee_income": [10, 0, 5],
    "fee_expense": [0, 9, 0],
    "other_operating_income": [1, 1, 1],
    "other_operating_expense": [4, 4, 4],
    "trading_book_profit": [6, -6, 6],
    "banking_book_profit": [-3, 0, 0],
}


def read(events, start="2015-01-01", end="2024-12-31", **options):
    frame = pd.DataFrame(events, columns=["date", "amount"])
    return oprisk.read_losses(frame, process=(), start=start, end=end, **options)


def codes(result):
    return [warning.code for warning in result.warnings]


def run(flags):
    return CliRunner().invoke(main, ["basel", *flags.split()])


def test_basic_indicator_leaves_out_years_without_positive_income():
    assert basel.basic_indicator([100, 200, 300]) == pytest.approx(30)
    assert basel.basic_indicator([100, -500, 300]) == pytest.approx(30)
    assert basel.basic_indicator([0, 0, 300]) == pytest.approx(45)


@pytest.mark.parametrize(
    ("percent", "lines"),
    [
        (18, ["Corporate Finance", "Trading & Sales", "payment_and_settlement"]),
        (15, ["commercial-banking", "agency services"]),
        (12, ["retail banking", "asset management", "retail brokerage"]),
    ],
)
def test_betas_match_basel_ii(percent, lines):
    for line in lines:
        assert basel.standardised({line: [100, 100, 100]}) == pytest.approx(percent)


def test_standardised_offsets_within_a_year_and_floors_each_year():
    income = {"retail banking": [100, 100, 100], "trading and sales": [100, -50, -500]}
    assert basel.standardised(income) == pytest.approx((30 + 3 + 0) / 3)


def test_business_indicator_matches_a_sum_by_hand():
    # Absolute values come before the mean of the years, and the larger of income and expense after it.
    assert basel.business_indicator(**ITEMS) == pytest.approx((30 + 2) + (5 + 4) + (6 + 1))
    few_assets = ITEMS | {"interest_earning_assets": [400, 400, 400]}
    assert basel.business_indicator(**few_assets) == pytest.approx((9 + 2) + (5 + 4) + (6 + 1))


@pytest.mark.parametrize(
    ("bi", "bic", "bucket"),
    [(0, 0, 1), (1e9, 0.12e9, 1), (2e9, 0.27e9, 2), (30e9, 4.47e9, 2), (35e9, 5.37e9, 3)],
)
def test_component_matches_the_marginal_rates(bi, bic, bucket):
    assert basel.business_indicator_component(bi) == bic
    assert basel.requirement(bi, use_losses=False).bucket == bucket


def test_multiplier_matches_the_formula():
    assert basel.internal_loss_multiplier(7, 7) == pytest.approx(1)
    assert basel.internal_loss_multiplier(0, 7) == pytest.approx(math.log(math.e - 1))
    assert basel.internal_loss_multiplier(32, 1) == pytest.approx(math.log(math.e + 15))


def test_loss_component_counts_single_events_from_20000_in_the_last_ten_years():
    events = [
        ("2014-12-31", 9e9),
        ("2015-01-01", 20_000),
        ("2020-05-05", 19_999),
        ("2020-05-05", 15_000),
        ("2024-12-31", 180_000),
    ]
    history = read(events, start="2012-01-01")
    assert basel.loss_component(history) == 15 * 200_000 / 10
    assert basel.loss_component(history, threshold=100_000) == 15 * 180_000 / 10
    assert basel.loss_component(history, euros_per_unit=2) == 15 * 2 * 234_999 / 10
    assert basel.loss_component([9e9, *[2.0] * 10]) == 30


def test_the_threshold_applies_to_the_loss_net_of_recoveries():
    frame = pd.DataFrame({"date": ["2015-01-01", "2024-12-31"], "gross": [30e3, 90e3], "back": [15e3, 40e3]})
    history = oprisk.read_losses(frame, process=(), amount="gross", recovery="back")
    assert basel.loss_component(history) == 15 * 50e3 / 10


@pytest.mark.parametrize("step", ["day", "business-day", "month"])
def test_five_calendar_years_suffice_and_less_does_not(step):
    events = [("2021-03-03", 5e8), ("2023-03-03", 5e8)]
    enough = basel.requirement(35e9, read(events, "2020-01-01", step=step))
    assert (enough.years, enough.loss_component) == (5, 3e9)
    assert enough.capital == pytest.approx(5.37e9 * math.log(math.e - 1 + (3 / 5.37) ** 0.8))
    assert enough.risk_weighted_assets == 12.5 * enough.capital
    short = basel.requirement(35e9, read(events, "2020-02-01", step=step))
    assert (short.capital, codes(short)) == (5.37e9, ["short_loss_history"])


@pytest.mark.parametrize("period", [("2018-07-01", "2023-06-30"), ("2018-07", "2023-06"), ("2018", "2022")])
def test_five_years_that_begin_or_end_at_a_weekend_suffice_in_business_days(period):
    history = read([("2021-03-03", 5e8), ("2022-03-03", 5e8)], *period, step="business-day")
    assert basel.requirement(35e9, history).basis == "from losses"


def test_the_multiplier_is_1_in_the_first_bucket_and_by_national_choice():
    losses = [1e9] * 10
    assert basel.requirement(1e9, losses).internal_loss_multiplier == 1
    assert basel.requirement(1e9, losses, use_losses=True).internal_loss_multiplier > 1
    assert basel.requirement(35e9, losses, use_losses=False).internal_loss_multiplier == 1
    assert codes(basel.requirement(35e9)) == ["short_loss_history"]


def test_losses_that_cannot_be_right_for_the_rule_give_a_warning():
    events = [("2021-03-03", 5e4), ("2023-03-03", 6e4)]
    assert codes(basel.requirement(2e9, read(events, threshold=5e4))) == ["collection_threshold"]
    assert codes(basel.requirement(2e9, read(events), euros_per_unit=1e-3)) == ["no_qualifying_loss"]
    assert codes(basel.requirement(2e9, read(events, currency="USD"))) == ["not_in_euros"]
    for mark, expected in (("$", ["not_in_euros"]), ("€", []), ("EUR ", [])):
        marked = read([(date, f"{mark}{amount:.0f}") for date, amount in events])
        assert codes(basel.requirement(2e9, marked)) == expected


def test_the_result_prints_pickles_and_is_strict_json():
    result = basel.requirement(35e9)
    assert pickle.loads(pickle.dumps(result)) == result
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["capital"] == result.to_frame().capital[0]
    )
    assert "5,370,000,000" in str(result)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: basel.basic_indicator([1, 2]), "three"),
        (lambda: basel.basic_indicator([0, -1, -2]), "not positive"),
        (lambda: basel.basic_indicator([1, 2, math.nan]), "finite"),
        (lambda: basel.standardised({"insurance": [1, 1, 1]}), "Choose from"),
        (lambda: basel.standardised({"Retail banking": [1, 1, 1], "retail_banking": [1, 1, 1]}), "twice"),
        (lambda: basel.standardised([1, 1, 1]), "no business line"),
        (lambda: basel.business_indicator(**ITEMS | {"fee_expense": [-1, 0, 0]}), "without a sign"),
        (lambda: basel.business_indicator_component(-1), "0 or more"),
        (lambda: basel.internal_loss_multiplier(1, 0), "above 0"),
        (lambda: basel.loss_component([-5, -5]), "positive numbers"),
        (lambda: basel.requirement(2e9, use_losses="no"), "True, False or None"),
    ],
)
def test_bad_figures_are_refused(call, text):
    with pytest.raises(oprisk.InputError, match=text):
        call()


def test_figures_that_would_overflow_are_refused():
    for bi, losses, rate in (
        (1.7e308, None, 1),
        (2e9, [1e300] * 5, 1),
        (2e9, [1] * 5, 1e300),
        (1e-300, [1e99] * 5, 1),
    ):
        with pytest.raises(oprisk.InputError):
            basel.requirement(bi, losses, use_losses=True, euros_per_unit=rate)


def test_the_command_gives_what_the_library_does(tmp_path):
    (tmp_path / "l.csv").write_text("Date,Amount\n2015-01-01,100\n2024-12-31,900\n")
    flags = (
        "--gross-income 100 -5 300 --line retail-banking 100 100 100 --bi 35e9 --euros-per-unit 1e6 --json"
    )
    shown = json.loads(run(f"{tmp_path / 'l.csv'} --no-process {flags}").stdout)
    assert (shown["basic_indicator"], shown["standardised"]) == pytest.approx((30, 12))
    assert shown["basel_iii"] == basel.requirement(35e9, [1e8] * 10).to_dict()
    items = " ".join(f"--item {name.replace('_', '-')} {a} {b} {c}" for name, (a, b, c) in ITEMS.items())
    assert json.loads(run(f"{items} --json").stdout)["basel_iii"]["business_indicator"] == 48


@pytest.mark.parametrize(
    "flags", ["", "--yearly-loss 1", "--item fee-income 1 1 1", "--bi 1 --step week", "--bi nan"]
)
def test_the_command_refuses_incomplete_figures(flags):
    result = run(flags)
    assert (result.exit_code, result.stderr[:6]) == (2, "Error:")
