import json
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats

import oprisk
from oprisk.cli import main
from oprisk.data import EXAMPLE
from oprisk.lda import compound_quantile
from oprisk.lda._model import LossDistribution, Severity, correlation_of, coupled_totals, dispersion_of
from oprisk.noise import Exponential, GeneralizedPareto, Lognormal
from oprisk.risk._figures import figures_of
from oprisk.validation import compare

SIMPLE = {"noise": "exponential", "severity": "exponential"}


def rng():
    return np.random.default_rng(1)


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < 4 * stats.sem(sample)


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.fixture(scope="module")
def fit():
    model = oprisk.Model([-2.0, -4.0], [[0, 0], [1.5, 0]], 4, Exponential(1.0))
    losses = oprisk.trajectory(model, 3000, seed=1)
    return oprisk.fit(oprisk.LossHistory(losses), model.t_star, noise="exponential")


def test_dispersion_matches_a_direct_maximum_of_the_likelihood():
    counts = rng().negative_binomial(2, 0.3, 300)
    mean = counts.mean()
    best = optimize.minimize_scalar(
        lambda d: -stats.nbinom.logpmf(counts, mean / (d - 1), 1 / d).sum(), bounds=(1.01, 20)
    )
    assert dispersion_of(counts) == pytest.approx(best.x, rel=1e-4)
    assert dispersion_of(np.array([3, 4, 3, 4])) == dispersion_of(np.zeros(9, int)) == 1


def test_the_lda_counts_single_events_and_empty_periods():
    events = pd.DataFrame({"date": ["2020-01-05"] * 6 + ["2020-03-20"] * 2, "amount": np.arange(1.0, 9)})
    history = oprisk.read_losses(events, process=(), start="2020-01-01", end="2020-04-09")
    lda = LossDistribution.fitted(history, np.array([np.inf]), ["exponential"], 10, 4.0)
    assert lda.rate[0] == 8 / 100
    assert lda.dispersion[0] == dispersion_of(np.array([6, 0, 0, 0, 0, 0, 0, 2, 0, 0])) > 1
    assert lda.severity[0].law.lam == pytest.approx(1 / 4.5, rel=1e-4)


@pytest.mark.parametrize("cap", [np.inf, 1e12])
def test_simulated_lda_matches_the_fourier_quantile(cap):
    law = Lognormal(0, 1)
    lda = LossDistribution(np.array([0.1]), np.array([3.0]), (Severity(law, 0, cap),), np.eye(1), 4, 30, 99)
    samples = lda.totals(100, 50_000, rng())
    for sample, frequency in zip(samples, [stats.poisson(10), stats.nbinom(5, 1 / 3)], strict=True):
        for level in (0.5, 0.99):
            assert_mean(sample <= compound_quantile(frequency, law, level), level)


def test_the_cap_limits_the_sum_of_a_step_and_not_each_event():
    # With amounts of exactly 2 under a cap of 3, a step loses 2 with one event and 3 with more.
    totals = Severity(None, 2.0, 3.0).totals(rng().poisson(8, 20_000), rng(), steps=10)
    assert_mean(totals, 10 * (2 * stats.poisson.pmf(1, 0.8) + 3 * stats.poisson.sf(1, 0.8)))


def test_amounts_lie_between_threshold_and_cap():
    amounts = Severity(Exponential(1.0), 5.0, 6.0).totals(np.ones(20_000, int), rng())
    assert (amounts.min() >= 5, amounts.max()) == (True, 6)
    assert_mean(amounts, 6 - math.exp(-1))


def test_copulas_keep_the_margins_and_match_the_laws_of_elliptical_sums():
    correlation, count = np.array([[1, 0.5], [0.5, 1]]), 40_000
    grid = (np.arange(count) + 0.5) / count
    for k, law in enumerate([stats.norm(), stats.t(4)]):
        total = coupled_totals(np.array([law.ppf(grid)] * 2), correlation, 4.0, rng())[k]
        assert total.sum() == pytest.approx(0, abs=1e-6)
        for level in (0.8, 0.995):
            assert_mean(total <= math.sqrt(3) * law.ppf(level), level)


def test_the_correlation_of_a_t_copula_is_recovered_from_skewed_margins():
    law = stats.multivariate_t(shape=[[1, 0.6], [0.6, 1]], df=4, seed=1)
    found = [correlation_of(np.exp(law.rvs(200) / 10))[0, 1] for _ in range(40)]
    assert_mean(found, 0.6)


def test_a_real_correlation_stands_out_of_many_that_are_noise():
    totals = rng().normal(size=(120, 16))
    totals[:, 1] = totals[:, 0] + totals[:, 1] / 2
    found = correlation_of(totals)[np.triu_indices(16, 1)]
    assert abs(found[0] - 2 / math.sqrt(5)) < 4 * 0.2 / math.sqrt(120)
    assert np.median(np.abs(found[1:])) < 4 / math.sqrt(120 * 119)


@pytest.mark.parametrize("periods", [1, 2, 3, 30])
def test_twin_and_idle_processes_still_give_a_correlation_matrix(periods):
    matrix = correlation_of(
        np.column_stack([*rng().random((2, periods)).repeat(3, axis=0), np.zeros(periods)])
    )
    assert np.linalg.eigvalsh(matrix).min() > 0
    np.testing.assert_allclose(np.diag(matrix), 1)
    np.testing.assert_allclose(matrix[-1, :-1], 0, atol=1e-12)


def test_the_dynamical_row_is_the_engine_started_from_the_history(fit):
    z = oprisk.simulate(fit.model, 20, 3000, seed=7, start=fit.history).z
    assert compare(fit, 20, 0.99, 3000, 7).models["dynamical"] == figures_of(z.sum(axis=1), 0.99)


def test_the_mixed_model_has_its_losses_where_the_dynamical_model_does():
    # Every amount is at the threshold, so the mixed total is 5 for each step with a loss.
    losses = 5.0 * (rng().random((2000, 2)) < 0.2)
    fit = oprisk.fit(oprisk.LossHistory(losses, threshold=5), 2, noise=Exponential(1.0))
    paths = oprisk.simulate(fit.model, 20, 2000, seed=7, start=fit.history, paths=True).losses
    expected = figures_of(5.0 * np.count_nonzero(paths, axis=(1, 2)), 0.99)
    assert compare(fit, 20, 0.99, 2000, 7).models["mixed"] == expected


def test_the_lda_keeps_the_mean_of_the_history_and_misses_the_contagion(fit):
    models = compare(fit, 100, 0.99, 20_000, 1, severity="exponential").models
    low, high = models["LDA, Poisson"].expected_loss_interval
    assert abs((low + high) / 2 - 100 * fit.history.losses.sum() / 3000) < high - low
    ends = [
        models[f"LDA, {name}"].value_at_risk_interval for name in ("negative binomial", "Gaussian copula")
    ]
    assert ends[0][1] < ends[1][0]
    assert ends[0][1] < models["dynamical"].value_at_risk_interval[0]


def test_threshold_and_cap_bind_every_model(fit):
    history = oprisk.LossHistory(fit.history.losses[:, 1])
    for figures in compare(history, 1, 0.999, 20_000, 1, threshold=1, cap=1.5, **SIMPLE).models.values():
        assert figures.value_at_risk == 1.5
    result = compare(history, 1, 0.9, 100, 1, threshold=1, **SIMPLE).to_dict()["processes"]["1"]
    kept = history.losses[history.losses >= 1]
    assert result["events_per_step"] == len(kept) / 3000
    assert result["event_severity"]["lam"] == pytest.approx(1 / (kept.mean() - 1), rel=1e-4)


def test_a_drawn_seed_repeats_on_any_number_of_threads(fit, monkeypatch):
    monkeypatch.setattr("oprisk.validation._benchmarks._BLOCK", 700)
    calls = []
    first = compare(fit, 10, 0.99, 3000, threads=1, severity="gamma", progress=lambda *a: calls.append(a))
    assert compare(fit, 10, 0.99, 3000, first.seed, threads=3, severity="gamma").to_dict() == first.to_dict()
    assert compare(fit, 10, 0.99, 3000, first.seed + 1, severity="gamma").models != first.models
    assert calls == [(k, 15) for k in range(1, 16)]


def test_memory_does_not_follow_the_number_of_events():
    severity, counts = Severity(Exponential(1.0), 0.0, np.inf), np.full(2000, 2000)
    tracemalloc.start()
    severity.totals(counts, rng())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * counts.sum() / 4


def test_a_process_known_only_to_an_expert_stays_in_the_mixed_model():
    losses = np.column_stack([rng().exponential(1e-9, 500) * (rng().random(500) < 0.1), np.zeros(500)])
    expert = {"process": {"2": {"noise": "exponential", "p": 0.5, "mean": 100.0}}}
    result = compare(oprisk.LossHistory(losses), 10, 0.9, 1000, 1, t_star=0, expert=expert)
    ours, mixed, lda = (figures.value_at_risk for figures in list(result.models.values())[:3])
    assert mixed == pytest.approx(ours, rel=1e-6)
    assert lda < 1e-6
    assert "benchmarks_without_expert" in codes(result)


def test_warnings_are_raised_only_where_they_hold(fit):
    assert not compare(fit, 10, 0.9, 100, 1).warnings
    assert codes(compare(fit, 10, 0.9, 99, 1, period=200)) == {"thin_benchmark_tail", "few_periods"}
    wild = oprisk.LossHistory(GeneralizedPareto(2, 1).isf(rng().random(300)) * (np.arange(300) % 3 == 0))
    assert "benchmark_infinite_mean" in codes(compare(wild, 30, 0.9, 100, 1, t_star=0, severity="pareto"))
    with pytest.warns(oprisk.OpriskWarning) as caught:
        compare(wild, 30, 0.999, 100, 1, t_star=0, **SIMPLE)
    assert "benchmark_below_record" in {entry.message.code for entry in caught}


def test_the_result_prints_pickles_and_is_strict_json(fit):
    result = compare(fit, 10, 0.999, 50, 1)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert result.to_frame().loc["mixed", "value_at_risk"] == result.models["mixed"].value_at_risk


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"steps": 0}, "steps"),
        ({"level": 99.9}, "level"),
        ({"trajectories": 10**13}, "memory"),
        ({"severity": "normal"}, "severity"),
        ({"severity": {"3": "gamma"}}, "no process"),
        ({"period": 3001}, "period"),
        ({"degrees_of_freedom": 0}, "degrees_of_freedom"),
        ({"cap": 5}, "Pass the history"),
    ],
)
def test_bad_arguments_are_refused(fit, options, text):
    with pytest.raises(oprisk.InputError, match=text):
        compare(fit, **options)


def test_a_model_alone_is_refused(fit):
    with pytest.raises(oprisk.InputError, match="need losses"):
        compare(fit.model)


def test_the_command_gives_what_the_library_does():
    flags = (
        "--process Process --noise exponential --severity exponential --steps 20 --trajectories 500 --seed 3"
    )
    shown = CliRunner().invoke(main, ["compare", str(EXAMPLE), *flags.split(), "--json"])
    expected = compare(oprisk.read_losses(EXAMPLE, process="Process"), 20, 0.999, 500, 3, **SIMPLE)
    assert json.loads(shown.stdout) == {"format": "oprisk-compare", "schema_version": 1} | expected.to_dict()
