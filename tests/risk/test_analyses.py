"""The forecast, what-if, the ranking of controls, and parameter uncertainty."""

import exact_process_2
import numpy as np
import pytest
from scipy import stats

import oprisk
from oprisk import noise
from oprisk.risk._differences import _HALVES, MEASURES
from oprisk.risk._experiment import Experiment
from oprisk.risk._figures import figures_of

MODEL = oprisk.paper.model().replace(names=None)
SMALL = {"steps": 60, "level": 0.95, "trajectories": 4000, "seed": 1}


def test_the_fan_matches_numpy_quantiles_of_simulate():
    start = np.ones((5, 5))
    fan = oprisk.forecast(MODEL, 50, 2001, seed=1, start=start, quantiles=[0.9, 0.5])
    z = oprisk.simulate(MODEL, 50, 2001, seed=1, start=start, times=fan.times).z_at
    z = np.dstack([z, z.cumsum(axis=2)[:, :, -1]])
    np.testing.assert_array_equal(fan.fan, np.quantile(z, [0.5, 0.9], axis=0, method="inverted_cdf"))
    np.testing.assert_allclose(fan.mean, z.mean(axis=0), rtol=1e-12)
    assert fan.times[-1] == 50
    assert len(fan.to_frame()) == 6 * len(fan.times)


def test_what_if_gives_the_figures_of_capital_for_both_cases():
    case = oprisk.what_if(
        MODEL,
        **SMALL,
        theta={"2": -0.8},
        J={("2", "1"): 0.3, ("4", "5"): 0.2},
        t_star={("4", "5"): 9},
        noise={"3": noise.Weibull(0.8, 0.2)},
        cut=[("3", "4")],
        start=np.ones((20, 5)),
    )
    J, t_star, laws = MODEL.J.copy(), MODEL.t_star.copy(), list(MODEL.noise)
    J[0, 1], J[4, 3], J[3, 2], t_star[4, 3], t_star[3, 2], laws[2] = (
        0.3,
        0.2,
        0,
        9,
        0,
        noise.Weibull(0.8, 0.2),
    )
    assert case.model == MODEL.replace(theta=[-1, -0.8, -1, -1, -1], J=J, t_star=t_star, noise=laws)
    assert len(case.changes) == 5
    base, changed = (oprisk.capital(model, **SMALL, start=np.ones((20, 5))) for model in (MODEL, case.model))
    assert (case.total.base, case.total.changed) == (base.total, changed.total)
    assert case.processes["4"].changed == changed.processes["4"]
    assert case.total.difference.value_at_risk == changed.total.value_at_risk - base.total.value_at_risk


def test_a_failure_costs_its_exact_mean_and_spares_the_processes_that_it_cannot_reach():
    case = oprisk.what_if(MODEL, **SMALL, failures={"2": (0, 10)})
    low, high = case.processes["2"].difference.expected_loss_interval
    exact = 10 * (1 - 0.05) / exact_process_2.LAM
    assert abs(case.processes["2"].difference.expected_loss - exact) < high - low
    assert case.processes["4"].difference.expected_loss_interval[0] > 0
    assert case.processes["3"].difference.value_at_risk_interval == (0, 0)
    assert '"2" fails in steps 1 to 10' in str(case)


def test_the_halves_are_balanced():
    signs = np.array([[1 if n in half else -1 for n in range(20)] for half in _HALVES[:19]] + [[1] * 20])
    np.testing.assert_array_equal(signs @ signs.T, 20 * np.eye(20))


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-0.9, -0.9999])
def test_intervals_of_a_large_and_of_a_tiny_difference_cover_the_exact_one(theta):
    exact = np.subtract(exact_process_2.figures(0.95, theta), exact_process_2.figures(0.95))
    model, trials, options = exact_process_2.model(), 60, {"theta": {"1": theta}, "threads": 1}
    found = [
        oprisk.what_if(model, 365, 0.95, 2560, seed, **options).total.difference for seed in range(trials)
    ]
    for measure, value in zip(MEASURES, exact, strict=True):
        low, high = np.array([getattr(one, f"{measure}_interval") for one in found]).T
        assert exact_process_2.is_nominal(np.sum((low <= value) & (value <= high)), trials), measure
        assert np.median(high - low) < 2 * 3.92 * np.std([getattr(one, measure) for one in found])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "no change to try"),
        ({"theta": {"6": 0}}, "no process named"),
        ({"theta": [-1] * 5}, "Give a mapping"),
        ({"J": {("1", "2"): 0.1}}, "a window too"),
        ({"t_star": {("1", "2"): 3}}, "a J too"),
        ({"cut": [("1", "2")]}, 'The model has: "2" to "1"'),
        ({"cut": ("2", "1")}, "as a pair"),
        ({"failures": [("1", (0, 3))]}, "Give a mapping"),
        ({"failures": {"1": (0, 61)}}, "from 1 to 60"),
        ({"changed": exact_process_2.model()}, "in that order"),
    ],
)
def test_a_bad_change_is_refused_with_the_remedy(changes, message):
    with pytest.raises(oprisk.InputError, match=message):
        oprisk.what_if(MODEL, **SMALL, **changes)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_controls_match_full_runs_of_each_case(sign, monkeypatch):
    model, options = MODEL.replace(J=sign * MODEL.J), SMALL | {"level": 0.995, "trajectories": 20_000}
    simulated, totals = [], Experiment.totals

    def counted(*arguments):
        simulated.append(len((found := totals(*arguments)).values))
        return found

    monkeypatch.setattr(Experiment, "totals", counted)
    found = oprisk.rank_controls(model, **options, change=0.05)
    assert (sum(simulated) < 2 * 20_000) == (sign > 0)  # only the worst run again, where that is exact
    cases = [(control.saving, {"theta": {control.process: -1.05}}) for control in found.ranking]
    for saving, changes in [*cases, (found.contagion, {"cut": [c[:2] for c in model.couplings]})]:
        full = oprisk.what_if(model, **options, **changes).total.difference
        assert (saving.value_at_risk, saving.expected_shortfall) == (
            -full.value_at_risk,
            -full.expected_shortfall,
        )
        assert saving.value_at_risk_interval == pytest.approx(-np.flip(full.value_at_risk_interval))
    per_unit = [control.per_unit.value_at_risk for control in found.ranking]
    assert per_unit == sorted(
        (control.saving.value_at_risk / 0.05 for control in found.ranking), reverse=True
    )
    assert found.ranking[0].process == "2"
    assert np.sign(found.contagion_share) == sign


@pytest.mark.parametrize(("change", "expected"), [(0.002, ["small_change"]), (0.2, [])])
def test_a_change_too_small_for_its_knock_on_losses_is_remarked(change, expected):
    model = oprisk.Model([-1], [[0.1]], 3, noise.Exponential(2))
    results = (
        oprisk.what_if(model, **SMALL, theta={"1": -1 - change}),
        oprisk.rank_controls(model, **SMALL, change=change),
    )
    assert [[warning.code for warning in result.warnings] for result in results] == [expected] * 2


def test_no_couplings_mean_no_contagion():
    found = oprisk.rank_controls(exact_process_2.model(), **SMALL)
    assert (found.contagion_share, found.ranking[0].change) == (0, 0.1)


def test_uncertainty_of_a_scale_alone_matches_that_scale():
    # Scaling theta and the noise together scales every loss, so each draw's VaR is known.
    factors, base = np.exp(0.3 * stats.norm.ppf((np.arange(40) + 0.5) / 40)), exact_process_2.model()
    draws = [base.replace(theta=[-factor], noise=base.noise[0].scaled(factor)) for factor in factors]
    found = oprisk.parameter_uncertainty(base, **SMALL, draws=draws)
    assert found.fitted == oprisk.capital(base, **SMALL).total
    np.testing.assert_allclose(found.value_at_risk_draws, factors * found.fitted.value_at_risk, rtol=1e-12)
    assert found.parameter_interval == pytest.approx(factors[[1, -2]] * found.fitted.value_at_risk)
    mixed = figures_of(oprisk.simulate(base, 60, 4000, seed=1).z[:, 0] * factors.repeat(100), 0.95)
    assert found.value_at_risk == pytest.approx(mixed.value_at_risk)
    assert np.diff(found.value_at_risk_interval) > np.diff(mixed.value_at_risk_interval)


@pytest.mark.slow
def test_parameter_uncertainty_shrinks_with_the_root_of_the_history():
    def width(steps):
        history = oprisk.LossHistory(oprisk.trajectory(exact_process_2.model(), steps, seed=1))
        found = oprisk.parameter_uncertainty(oprisk.fit(history, 0, noise="exponential"), **SMALL, draws=100)
        return np.log(found.parameter_interval[1] / found.parameter_interval[0])

    # Each width has a relative error of about 10% from its hundred draws.
    assert width(3000) / width(48_000) == pytest.approx(4, rel=0.45)


def test_a_bare_model_has_no_uncertainty_to_draw_from():
    with pytest.raises(oprisk.InputError, match="Give a fit"):
        oprisk.parameter_uncertainty(MODEL)
