"""Exact moments, diagnostics and benchmarks of the events form."""

import numpy as np
import outside_ledgers
import pytest
import timed_ledgers as timed
from scipy import integrate, stats

import oprisk
from oprisk import EventLaw, Model
from oprisk.diagnostics._diagnosis import fit_warnings
from oprisk.diagnostics._structure import model_warnings
from oprisk.noise import Constant, Exponential, GeneralizedPareto, Lognormal, Weibull

DAYS = 3650


def alone(rate, law, **limits):
    theta = np.log(rate) if rate < 1 else rate - 1
    return Model([theta], [[0]], 0, Exponential(1), ["A"], events=law, **limits)


def history_of(events, rng, sigma=1.0):
    frame = outside_ledgers.frame({"A": events}, lambda _, n: rng.lognormal(0, sigma, n))
    return oprisk.read_losses(frame, start="2015-01-01", end="2024-12-28")


def codes(warnings):
    return {warning.code for warning in warnings}


def test_exact_moments_match_the_compound_negative_binomial():
    law = stats.lognorm(1.2)
    first, second = (law.expect(lambda x, n=n: x**n, lb=2, conditional=True) for n in (1, 2))
    exact = oprisk.exact_moments(alone(3, EventLaw(Lognormal(0, 1.2), dispersion=2.5), threshold=2), 10)
    assert (exact.total_mean, exact.total_variance) == pytest.approx(
        (30 * first, 30 * (second + 1.5 * first**2))
    )


@pytest.mark.parametrize(("rate", "cap"), [(0.3, 1.0), (4, 5.0), (4, 1e4)])
def test_exact_moments_under_a_cap_match_a_poisson_mixture_of_gammas(rate, cap):
    counts = np.arange(1, 60)

    def survival(x):
        return stats.poisson.pmf(counts, rate) @ stats.gamma.sf(x, counts)

    mean, square = (
        integrate.quad(lambda x, n=n: n * x ** (n - 1) * survival(x), 0, min(cap, 80))[0] for n in (1, 2)
    )
    exact = oprisk.exact_moments(alone(rate, EventLaw(Exponential(1)), cap=cap), 1)
    assert (exact.total_mean, exact.total_variance) == pytest.approx((mean, square - mean**2), rel=1e-6)


def test_the_engine_matches_exact_moments_in_a_loop_of_both_forms():
    events = [
        EventLaw(Weibull(0.7, 2), frequency=1.5),
        EventLaw(GeneralizedPareto(0.9, 1), excess=True, dispersion=3),
        EventLaw(Constant(2), at_most_one=True),
        None,
    ]
    J = [[0.4, 0, 0, 0.8], [0.9, 0, -0.5, 0], [0, 1.1, 0, 0], [0, 0, 0.6, 0]]
    model = Model([-2, -1, -2, -2], J, 2, Exponential(1), events=events, threshold=1, cap={"1": 9, "2": 300})
    start = np.ones((2, 4))
    rows = oprisk.exact_moments(model, 25, start).compare(oprisk.simulate(model, 25, 100_000, 1, start=start))
    assert max(abs(error) for row in rows for error in (row.mean_error, row.variance_error)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "dispersion"), [(0.05, 1), (0.5, 4), (12, 1), (12, 2)])
def test_false_alarms_on_numpys_counts_stay_within_the_binomial_bound(rate, dispersion):
    model, alarms = alone(rate, EventLaw(Lognormal(0, 1), dispersion=dispersion)), 0
    law = stats.nbinom(rate / (dispersion - 1), 1 / dispersion) if dispersion > 1 else stats.poisson(rate)
    for rng in map(np.random.default_rng, range(12)):
        alarms += len(fit_warnings(history_of(law.rvs(DAYS, rng), rng), model))
    assert alarms <= stats.binom.isf(0.002, 5 * 12, 0.01)


@pytest.mark.parametrize(
    ("rates", "sigma", "code"),
    [
        (np.where(np.arange(DAYS) % 7 < 5, 21, 17.5), 1, "weekday_pattern"),
        (np.linspace(19, 21, DAYS), 1, "trend"),
        (np.full(DAYS, 21), 1, "miscounted"),
        (np.random.default_rng(0).gamma(20, 1, DAYS), 1, "miscounted"),
        (np.full(DAYS, 20), 1.05, "poor_tail_fit"),
    ],
)
def test_a_fault_shows_although_every_step_has_a_loss(rates, sigma, code):
    rng = np.random.default_rng(1)
    history = history_of(rng.poisson(rates), rng, sigma)
    assert code in codes(fit_warnings(history, alone(20, EventLaw(Lognormal(0, 1)))))


def test_two_events_in_a_step_refute_at_most_one():
    rng = np.random.default_rng(1)
    model = alone(0.2, EventLaw(Lognormal(0, 1), at_most_one=True))
    assert "miscounted" in codes(fit_warnings(history_of(rng.poisson(0.22, DAYS), rng), model))


def test_the_qq_plot_is_of_single_events_whatever_the_order_of_the_processes():
    rng = np.random.default_rng(1)
    frame = outside_ledgers.frame(
        {"A": rng.poisson(2, 50), "B": rng.poisson(2, 50)}, lambda _, n: rng.random(n)
    )
    model = Model(
        [1.0, 1.0], np.zeros((2, 2)), 0, Exponential(1), ["B", "A"], events=EventLaw(stats.uniform())
    )
    points = (
        oprisk.diagnose(model, 1, history=oprisk.read_losses(frame), histories=400).processes["A"].quantiles
    )
    amounts = np.sort(frame.amount[frame.process == "A"])
    ranks = stats.beta(np.arange(1, len(amounts) + 1), np.arange(len(amounts), 0, -1))
    np.testing.assert_allclose(points, [amounts, *ranks.ppf([[0.5], [0.025], [0.975]])], rtol=1e-5)


@pytest.mark.parametrize(("J", "locks"), [(0.2, False), (0.55, True)])
def test_a_loop_that_can_keep_itself_busy_is_a_runaway(J, locks):
    model = Model([-4.5], [[J]], 12, Exponential(1), events=EventLaw(Exponential(1)))
    late = oprisk.simulate(model, 100, 200, 1, start=np.ones((12, 1)), paths=True).losses[:, -1]
    assert ("runaway" in codes(model_warnings(model))) == (np.mean(late > 0) > 0.5) == locks


def test_without_couplings_the_model_is_the_poisson_lda_and_one_severity_names_both():
    rng = np.random.default_rng(1)
    result = oprisk.compare(
        history_of(rng.poisson(0.3, DAYS), rng), 60, 0.99, 40_000, 1, severity="weibull", t_star=0
    )
    ours, lda = (result.models[name].value_at_risk_interval for name in ("dynamical", "LDA, Poisson"))
    assert abs(np.mean(ours) - np.mean(lda)) < np.hypot(np.ptp(ours), np.ptp(lda))


def test_the_benchmarks_severity_still_goes_with_a_noise():
    rng = np.random.default_rng(1)
    history = history_of(rng.poisson(0.1, DAYS), rng)
    result = oprisk.backtest(history, 300, 0.9, 100, 1, refit=DAYS, severity="gamma", noise="weibull")
    assert (result.fits[0].model.events, result.fits[0].model.noise[0].name) == ((None,), "weibull")


def test_the_papers_protocol_says_that_it_leaves_the_events_out():
    bare = oprisk.paper.model()
    model = bare.replace(events=EventLaw(Lognormal(0, 1)))
    result = oprisk.paper.protocol(model, 20_000, 1.0, trajectories=30, databases=1, seed=1)
    assert (result.model, "part_left_out" in codes(result.warnings)) == (bare, True)


def test_exact_moments_hold_the_further_parts_at_their_means_and_say_so():
    history = timed.read(timed.ledger(1, timed.SEASON * timed.STEP, timed.INFLATION))
    model = oprisk.fit(history, 0, severity="lognormal").model
    exact = oprisk.exact_moments(model, 90)
    assert [warning.code for warning in exact.warnings] == ["parts_left_out"]
    assert exact.mean == pytest.approx(oprisk.simulate(model, 90, 40_000, seed=1).z.mean(axis=0), rel=0.02)
