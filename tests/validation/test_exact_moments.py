"""The exact moments against reference digits, closed forms, a sum over all histories, and the engine."""

import itertools
import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import integrate, stats

import oprisk
from oprisk import InputError, Model, equations
from oprisk.cli import main
from oprisk.noise import Exponential, Gamma, GeneralizedPareto, Lognormal, Spliced, Weibull
from oprisk.validation import _exact
from oprisk.validation._exact import exact_moments

LOOP = Model(
    [-0.8, -0.5, -1.0],
    [[0.2, -0.3, 0.0], [0.4, 0.0, 0.0], [0.6, 0.25, 0.0]],
    [[2, 1, 0], [3, 0, 0], [2, 2, 0]],
    [Exponential(1.5), Weibull(0.8, 0.4), Lognormal(-1.0, 0.6)],
    threshold=[0.0, 2.0, 0.5],
    cap=[1.0, np.inf, 1.2],
)
LOOP_LAWS = [
    stats.expon(scale=1 / 1.5),
    stats.weibull_min(0.8, scale=0.4),
    stats.lognorm(0.6, scale=np.exp(-1)),
]
START = [[1.0, 0.0, 0.0], [0.0, 3.0, 1.0], [1.0, 3.0, 0.0]]


def alone(law, theta=-1.0, **limits):
    return Model([theta], [[0]], [[0]], law, **limits)


def by_quadrature(law, h, threshold, cap):
    """The probability, mean and mean square of one step's loss, from SciPy's density."""
    low, high = max(-h, 0), max(cap - threshold - h, 0)
    below = [
        integrate.quad(lambda x, k=k: (threshold + h + x) ** k * law.pdf(x), low, high)[0] for k in (1, 2)
    ]
    at_cap = [cap**k * law.sf(high) if cap < np.inf else 0 for k in (1, 2)]
    return law.sf(low), *np.add(below, at_cap)


def by_enumeration(model, laws, steps, start):
    """Given who has a loss when, the amounts are independent. Sum over every such history."""
    n, known = len(laws), {}
    first, second = np.zeros(n), np.zeros((n, n))
    for marks in itertools.product([0, 1], repeat=steps * n):
        past, weight, mean, variance = np.vstack([start, np.reshape(marks, (steps, n))]), 1.0, np.zeros(n), 0
        for t in range(len(start), len(past)):
            push = (model.J * equations.counts(past[:t], model.t_star)).sum(axis=1)
            for i, h in enumerate(model.theta + push):
                if (i, h) not in known:
                    known[i, h] = by_quadrature(laws[i], h, model.threshold[i], model.cap[i])
                p, one, two = known[i, h]
                weight *= p if past[t, i] else 1 - p
                mean[i] += past[t, i] * one / p
                variance += np.eye(n)[i] * past[t, i] * (two / p - (one / p) ** 2)
        first, second = first + weight * mean, second + weight * (np.outer(mean, mean) + np.diag(variance))
    return first, second - np.outer(first, first)


@pytest.mark.slow
def test_the_papers_model_matches_the_reference_values():
    model = oprisk.paper.model()
    year, long = exact_moments(model, 365), exact_moments(model, 200_000)
    assert_allclose(
        year.mean, [0.9144326080, 6.0919996627, 0.8357028696, 2.8699791568, 2.6388001838], 0, 1e-10
    )
    assert_allclose(long.mean, [501.621949, 3338.082007, 458.129226, 1574.455051, 1446.743657], 0, 1e-6)
    # While h < 0, which is all but always, a loss has the mean 1 / lambda.
    lam = np.array([law.lam for law in model.noise])
    shares = (long.mean - year.mean) / (200_000 - 365) * lam
    assert_allclose(shares, [0.0115502959, 0.05, 0.0105488241, 0.0290399372, 0.0266843426], 0, 1e-10)
    assert year.variance[1] == pytest.approx(365 * 0.05 * (2 - 0.05) / lam[1] ** 2, rel=1e-12)


@pytest.mark.parametrize("start", [np.empty((0, 3)), START], ids=["quiet", "after losses"])
def test_a_loop_with_thresholds_and_caps_matches_enumeration(start):
    mean, covariance = by_enumeration(LOOP, LOOP_LAWS, 3, start)
    found = exact_moments(LOOP, 3, start)
    assert_allclose(found.mean, mean, rtol=1e-7)
    assert_allclose(found.covariance, covariance, atol=1e-7)


@pytest.mark.parametrize("steps", [1, 10, 1000, 10**12])
def test_a_self_coupling_matches_the_two_state_chain(steps):
    p, q = np.exp(-2.0), np.exp(-2.0 * 0.3)  # of a loss after a quiet step, and after a loss
    r, share = q - p, p / (1 - q + p)
    losses = share * (steps - r * (1 - r**steps) / (1 - r))
    found = exact_moments(Model([-1.0], [[0.7]], 1, Exponential(2.0)), steps)
    assert found.mean[0] == pytest.approx(losses / 2, rel=1e-11)
    if steps == 10**12:
        count_variance = share * (1 - share) * (1 + r) / (1 - r)
        assert found.variance[0] / steps == pytest.approx((share + count_variance) / 4, rel=1e-10)


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (Gamma(0.3, 2e6), stats.gamma(0.3, scale=2e6)),
        (Weibull(0.4, 1e-3), stats.weibull_min(0.4, scale=1e-3)),
        (Lognormal(8.0, 2.5), stats.lognorm(2.5, scale=np.exp(8))),
        (GeneralizedPareto(0.49, 3.0), stats.genpareto(0.49, scale=3)),
        (GeneralizedPareto(-0.5, 3.0), stats.genpareto(-0.5, scale=3)),
    ],
)
def test_a_certain_loss_has_scipys_moments_of_the_noise(law, oracle):
    found = exact_moments(alone(law, theta=0.0), 7)
    assert_allclose([found.mean[0], found.variance[0]], 7 * np.array(oracle.stats("mv")), rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "steps", "start"),
    [
        (oprisk.paper.model().replace(t_star=2), 100, None),
        (LOOP, 60, None),
        (LOOP, 4, START),
        (Model([-1.0], [[0.45]], 3, Exponential(3.0)), 150, None),
        (alone(GeneralizedPareto(1.5, 1.0), cap=200.0), 20, None),
        (alone(Spliced(Lognormal(0.0, 1.0), GeneralizedPareto(0.1, 2.0), 0.1), threshold=3.0), 20, None),
        (alone(stats.chi2(3), theta=0.5), 20, None),
    ],
    ids=["paper", "loop", "start", "runaway", "capped infinite mean", "spliced", "scipy law"],
)
def test_the_engine_matches_the_exact_moments(model, steps, start):
    run = oprisk.simulate(model, steps, 50_000, seed=1, threads=1, start=start)
    for row in exact_moments(model, steps, start).compare(run):
        assert abs(row.mean_error) < 4
        assert abs(row.variance_error) < 4


def test_the_comparison_exposes_a_simulation_of_another_model():
    run = oprisk.simulate(LOOP.replace(J=LOOP.J * 1.03), 60, 20_000, seed=1, threads=1)
    assert exact_moments(LOOP, 60).compare(run)[-1].mean_error > 4
    with pytest.raises(InputError, match="over 61 steps"):
        exact_moments(LOOP, 61).compare(run)


def test_separate_groups_are_solved_apart_and_uncorrelated():
    found = exact_moments(Model(np.full(12, -1.0), 0.1 * np.eye(12), 4, Exponential(2.0)), 20)
    one = exact_moments(Model([-1.0], [[0.1]], 4, Exponential(2.0)), 20)
    assert_allclose(found.covariance, one.variance * np.eye(12), rtol=1e-13)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Model([-1.0], [[0.01]], 22, Exponential(2.0), ["IT"]), 'too large.*"IT".*oprisk.simulate'),
        (Model([-1.0], [[1e-6]], 60_000, Exponential(2.0)), r"2\^60000 states"),
        (alone(GeneralizedPareto(0.5, 1.0)), "variance is infinite.*cap"),
        (LOOP.replace(J_choices={(0, 0): [0.1, 0.3]}), "draws a J for each trajectory"),
        ("model.json", "model is a str"),
    ],
)
def test_what_has_no_exact_answer_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        exact_moments(model, 10)


def test_a_chain_that_does_not_settle_is_refused_rather_than_extrapolated(monkeypatch):
    monkeypatch.setattr(_exact, "_MAX_WORK", 1e7)
    with pytest.raises(InputError, match="has not settled"):
        exact_moments(Model([-1.0], [[0.5]], 2, Exponential(20.0)), 10**9)


def test_the_result_pickles_prints_and_is_strict_json():
    found = exact_moments(LOOP, 5)
    again = pickle.loads(pickle.dumps(found))
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(found.to_dict())
    assert not again.covariance.flags.writeable
    assert found.to_frame().loc["Total", "variance"] == pytest.approx(found.covariance.sum())
    assert "Mean of z(5)" in str(found)


def test_the_command_gives_the_librarys_figures(tmp_path):
    LOOP.save(tmp_path / "model.json")
    arguments = ["exact", str(tmp_path / "model.json"), "--trajectories", "2000", "--seed", "1"]
    refusal = CliRunner().invoke(main, arguments)
    assert (refusal.exit_code, "(--steps)" in refusal.stderr) == (2, True)
    total = json.loads(CliRunner().invoke(main, [*arguments, "--steps", "9", "--json"]).stdout)["total"]
    assert total["mean"] == exact_moments(LOOP, 9).total_mean
    assert total["sample_mean"] == oprisk.simulate(LOOP, 9, 2000, seed=1).z.sum(axis=1).mean()
    assert "Total" in CliRunner().invoke(main, [*arguments, "--steps", "9"]).stdout
