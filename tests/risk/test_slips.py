"""Terms and figures that cannot have been meant are refused or warned of, and each remedy works."""

import numpy as np
import pandas as pd
import pytest

import oprisk
from oprisk.data import EXAMPLE

QUICK = {"level": 0.9, "trajectories": 500, "seed": 1, "sampling": "plain"}
LEDGER = pd.read_csv(EXAMPLE)[["Date", "Process", "Amount"]]
LAW = {"law": "lognormal", "mu": 10, "sigma": 1}


def fitted(ledger=LEDGER, reading=None, **keywords):
    history = oprisk.read_losses(ledger, step="month", **reading or {})
    return oprisk.fit(history, 0, **{"severity": "lognormal", "drift": False, "calendar": False} | keywords)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def codes(source, **keywords):
    return {warning.code for warning in oprisk.capital(source, **QUICK | keywords).warnings}


def study(tmp_path, text):
    (path := tmp_path / "study.toml").write_text(
        '[process.A]\nrate = 3\nseverity = { law = "lognormal", mu = 10, sigma = 1 }\n' + text
    )
    return oprisk.Study(path)


@pytest.mark.parametrize("amount", ['"500.000"', "500.000", '"12.500"'])
@pytest.mark.parametrize(
    "text",
    [
        "[[insurance]]\ndeductible = {}",
        '[[scenario]]\nname = "S"\nprocess = "A"\namount = {}\nonce_in_years = 10',
        '[[limit]]\nname = "L"\namount = {}',
        "[basel]\nbi = {}",
        "[all]\ncap = {}",
    ],
)
def test_an_amount_with_a_point_for_its_thousands_is_refused(tmp_path, text, amount):
    with pytest.raises(oprisk.InputError, match=r"ambiguous\. Write it as (500 or 500000|12\.5 or 12500)"):
        study(tmp_path, text.format(amount)).run(**QUICK)


def test_plain_decimals_and_percentages_are_read(tmp_path):
    text = '[[insurance]]\ndeductible = "0.500"\nlimit = "1.250m"\nshare = "80%"\nchance_paid = "99.5 %"\n'
    run = study(tmp_path, text + '[capital]\nlevel = "90%"\nrelief_cap = "20%"\nprecision = "30%"').run(
        seed=1
    )
    assert run.capital.insurance == (oprisk.Policy(None, 0.5, 1.25e6, share=0.8, chance_paid=0.995),)
    assert (run.capital.level, run.capital.relief_cap, run.precision) == (0.9, 0.2, 0.3)


def test_a_policy_without_terms(tmp_path, fit):
    with pytest.raises(oprisk.InputError, match="policy 1: it has no terms"):
        study(tmp_path, '[[insurance]]\nname = "To be filled in"').run(**QUICK)
    assert "policy_without_terms" in codes(fit, insurance=oprisk.Policy("Card fraud"))
    assert not {"policy_without_terms", "term_out_of_scale"} & codes(
        fit, insurance=oprisk.Policy(None, "1m", "25m")
    )


@pytest.mark.parametrize(("amount", "warned"), [(25, True), ("25m", False), ("25bn", True)])
def test_amounts_in_another_unit_than_the_losses(fit, amount, warned):
    scenario = oprisk.Scenario("Rogue", "Cyber", amount, 100)
    assert ("term_out_of_scale" in codes(oprisk.add_scenarios(fit, [scenario]))) == warned
    assert ("term_out_of_scale" in codes(fit, insurance=oprisk.Policy(limit=amount))) == warned


@pytest.mark.parametrize(
    ("process", "code"),
    [
        ({"rate": 0.001, "severity": LAW}, "zero_capital"),
        ({"rate": 2, "severity": LAW | {"mu": 100}}, "term_out_of_scale"),
    ],
)
def test_a_figure_that_cannot_be_meant(process, code):
    assert code in codes(oprisk.expert_model({"process": {"A": process}}), level=0.99)
    assert code not in codes(
        oprisk.expert_model({"process": {"A": {"rate": 2, "severity": LAW}}}), level=0.99
    )


def test_a_business_indicator_in_millions():
    warned = [oprisk.basel.requirement(bi, use_losses=False).warnings for bi in (2400, 2400e6)]
    assert [[warning.code for warning in own] for own in warned] == [["not_in_euros"], []]


@pytest.mark.parametrize(
    ("reading", "warned"),
    [
        ({"amount": "Gross loss", "recovery": "Insurance recovery"}, True),
        ({"amount": "Net loss"}, True),
        ({"amount": "Gross loss", "recovery": "Non-insurance recovery"}, False),
    ],
)
def test_losses_that_are_net_of_insurance_are_not_insured_again_in_silence(reading, warned):
    columns = {"Net loss": LEDGER.Amount - 3, "Insurance recovery": 2, "Non-insurance recovery": 1}
    fit = fitted(LEDGER.rename(columns={"Amount": "Gross loss"}).assign(**columns), reading)
    assert ("insured_twice" in codes(fit, insurance=oprisk.Policy(None, "100k"))) == warned
    assert "insured_twice" not in codes(fit)


MONTHS = pd.date_range("2015-01", periods=120, freq="MS")


@pytest.mark.parametrize(
    ("last", "ahead", "warned"),
    [(1500, [], False), (700, [], True), (1500, [1600], False), (1500, [1.6], True)],
)
def test_a_driver_that_leaves_its_history(last, ahead, warned):
    values = [*np.linspace(500, 1500, 120)[:-1], last, *ahead]
    volume = pd.Series(values, pd.date_range("2015-01", periods=len(values), freq="MS"))
    assert (
        "doubtful_driver" in codes(fitted(drivers=oprisk.Driver("Volume", volume, exposure=True)))
    ) == warned


@pytest.mark.parametrize(("unit", "warned"), [(1, False), (0.01, True)])
def test_a_stated_effect_in_another_unit_than_its_driver(unit, warned):
    driver = oprisk.Driver(
        "Unemployment", pd.Series(unit * (7 + np.sin(np.arange(120) / 9)), MONTHS), effect=0.12
    )
    assert ("doubtful_driver" in [warning.code for warning in fitted(drivers=driver).warnings]) == warned


PEERS = pd.DataFrame(
    {"Date": "2020-01-01", "Process": "Mis-selling", "Amount": np.geomspace(2e5, 2e7, 60).round()}
)


def informed(peers, reading=None, own=None, **keywords):
    external = oprisk.read_losses(peers, **reading or {})
    ours = LEDGER[LEDGER.Process.isin(["Mis-selling", "Trade errors"])]
    return fitted(ours, {"currency": "EUR"} | (own or {}), severity=None, external=external, **keywords)


@pytest.mark.slow
def test_external_losses_in_other_money():
    yen, right = PEERS.assign(Amount=160 * PEERS.Amount, Currency="JPY"), informed(PEERS).model
    for peers, words in (
        (yen, "in JPY, and yours in EUR"),
        (yen.assign(Currency="Yen"), "in YEN, and yours in EUR"),
        (PEERS.rename(columns={"Amount": "Loss (k)"}), "one unit"),
    ):
        with pytest.raises(oprisk.InputError, match=words):
            informed(peers)
    assert informed(yen, {"currency": "EUR", "rates": {"JPY": 1 / 160}}).model == right
    for doubtful in (informed(yen, external_scale=0.5), informed(PEERS, own={"inflation": 0.02})):
        assert "external_other_money" in [warning.code for warning in doubtful.warnings]


@pytest.mark.slow
def test_external_processes_match_as_a_ledgers_do():
    right = informed(PEERS)
    assert informed(PEERS.assign(Process="mis-selling ")).model == right.model
    assert informed(PEERS, own={"rename": {"Mis-selling": "Conduct"}}).tails["Conduct"].external == 60
    misspelt = informed(pd.concat([PEERS, PEERS.assign(Process="Trade error")]))
    assert 'did you mean "Trade errors"' in str(misspelt.warnings)
    assert informed(PEERS.assign(Process="mis-selling "), settings=2).tails["Mis-selling"].external == 0
