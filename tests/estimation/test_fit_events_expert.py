"""Expert files in the terms of the events form: a rate a year, one event's amount, and a multiplier."""

import math
import tomllib

import numpy as np
import outside_ledgers
import pytest
from scipy import stats

import oprisk
from oprisk import InputError

ALONE = """
[process.Outages]
rate = 7.3
mean = 40_000

[process.Fraud]
rate = 730
dispersion = 2
threshold = 1000
mean = 25_000
quantile = { level = 0.99, amount = 250_000 }

[[coupling]]
source = "Outages"
target = "Fraud"
multiplier = 2.1
t_star = 3
"""
PAIR = '[[coupling]]\nsource = "Outages"\ntarget = "Errors"\nt_star = 3\n'


@pytest.fixture(scope="module")
def history():
    return oprisk.read_losses(outside_ledgers.ledger("spawning", 1, seed=1))


def fitted(history, text, t_star=0):
    fit = oprisk.fit(history, t_star, severity="lognormal", expert=tomllib.loads(text))
    return fit, {p.name: p for p in fit.parameters() if p.process == "Errors"}


def test_a_file_alone_gives_what_it_states():
    model = oprisk.expert_model(tomllib.loads(ALONE))
    (outages, fraud), lam = model.events, [law.lam for law in model.noise]
    assert (model.step, outages.severity.lam, fraud.dispersion) == ("day", pytest.approx(1 / 40_000), 2)
    assert 365 * math.exp(lam[0] * model.theta[0]) == pytest.approx(7.3)
    assert 1 + lam[1] * (model.theta[1] + np.array([0, model.J[1, 0]])) == pytest.approx([2, 4.2])
    law = stats.lognorm(fraud.severity.sigma, scale=math.exp(fraud.severity.mu))
    assert law.isf(0.01 * law.sf(1000)) == pytest.approx(250_000)
    sized = stats.lognorm(fraud.severity.sigma, scale=math.exp(fraud.severity.mu + fraud.severity.sigma**2))
    assert law.mean() * sized.sf(1000) / law.sf(1000) == pytest.approx(25_000)
    assert 'A loss in "Outages" multiplies the rate of "Fraud" by 2.1 for 3 days.' in str(model)


def test_a_file_alone_can_hold_both_forms():
    model = oprisk.expert_model(
        tomllib.loads(ALONE + "[process.Old]\np = 0.1\nmean = 5\nnoise = 'exponential'")
    )
    assert [own is None for own in model.events] == [False, False, True]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate = 7.3", "rate = { min = 7.3 }", '"Outages": without data, rate must follow'),
        ("mean = 40_000", "", '"Outages": without data, lam must follow'),
        ("multiplier = 2.1", "", 'multiplier from "Outages" must follow'),
        ("rate = 7.3", "rate = 7.3\np = 0.5", "no process has these values of p, rate"),
        ("rate = 7.3", "rate = -1", "rate is -1"),
        ("rate = 7.3", "frequency = 7.3", "Did you mean rate"),
        ("rate = 7.3", "rate = 1e12", "events a step"),
        ("dispersion = 2", "dispersion = 0.5", "from 1 \\(Poisson\\)"),
        ("dispersion = 2", "dispersion = { max = 2 }", "must be one number"),
        ("dispersion = 2", "noise = 'pareto'", "rate, which is of the events form, and the expert's noise"),
        ("multiplier = 2.1", "multiplier = 0", "multiplier is 0"),
    ],
)
def test_a_file_alone_that_says_too_little_or_too_much_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        oprisk.expert_model(tomllib.loads(ALONE.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "name", "value", "status"),
    [
        ("[process.Errors]\nrate = 50", "rate", 50, "fixed"),
        ("[process.Errors]\nrate = { min = 500 }", "rate", 500, "at bound"),
        ("[process.Errors]\np = 0.25", "p", 0.25, "fixed"),
        ("[process.Errors]\ntheta = -2e4", "theta", -2e4, "fixed"),
        ("[process.Errors]\nmean = 2e4", "mean", 2e4, "fixed"),
        (
            "[process.Errors]\nquantile = { level = 0.999, amount = { min = 1e6 } }",
            "99.9% quantile",
            1e6,
            "at bound",
        ),
        ("[process.Errors]\nseverity = { law = 'lognormal', sigma = 2 }", "sigma", 2, "fixed"),
        ("[process.Errors]\ndispersion = { min = 4 }", "dispersion", 4, "fixed"),
        (PAIR + "multiplier = 2.1", "multiplier", 2.1, "fixed"),
        (PAIR + "multiplier = { max = 3 }", "multiplier", 3, "at bound"),
        (PAIR + "p = 0.3", "p after", 0.3, "fixed"),
    ],
)
def test_with_data_each_value_is_kept_in_the_fit_and_in_its_draws(history, text, name, value, status):
    fit, found = fitted(history, text)
    assert (found[name].estimate, found[name].status, fit.converged) == (pytest.approx(value), status, True)
    assert len(fit.sample_models(3, seed=1)) == 3


def test_a_fixed_rate_is_the_simulated_one_and_leaves_the_amounts_alone(history):
    free, fit = fitted(history, "")[0], fitted(history, "[process.Errors]\nrate = 36.5\ndispersion = 1")[0]
    assert fit.model.events[0].severity == free.model.events[0].severity
    counter = fit.model.replace(events=oprisk.EventLaw(oprisk.noise.Constant(1)))
    events = oprisk.simulate(counter, 365, 4000, seed=1).z[:, 0]
    assert abs(events.mean() - 36.5) < 4 * math.sqrt(36.5 / 4000)
    assert {round(m.theta[0] * m.noise[0].lam, 8) for m in fit.sample_models(5, 1)} == {
        round(math.log(0.1), 8)
    }


def test_a_process_without_losses_takes_the_experts_rate_and_mean():
    losses = np.column_stack([np.arange(1000) % 50 == 0, np.zeros(1000)]) * np.arange(1000)[:, None]
    fit = oprisk.fit(oprisk.LossHistory(losses), 0, expert={"process": {"2": {"rate": 2, "mean": 1e5}}})
    assert oprisk.exact_moments(fit.model, 365).mean[1] == pytest.approx(2e5, rel=1e-6)


def test_a_multiplier_that_makes_a_single_event_certain_contradicts_a_quiet_step():
    history = oprisk.LossHistory(np.random.default_rng(1).normal(size=(2000, 2)).clip(0))
    expert = {"all": {"p": 0.5}, "coupling": [{"source": "1", "target": "2", "p": 0.99, "t_star": 2}]}
    with pytest.raises(InputError, match=r'Process "2".*contradict'):
        oprisk.fit(history, 0, expert=expert)
