"""Each formula of the paper against arithmetic done by hand, a literal loop, or scipy.stats."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from oprisk import equations as eq

DRAWS = 200_000


def literal_count(l, t, j, window):
    return sum(l[t - s][j] > 0 for s in range(1, window + 1) if t - s >= 0)


def awkward_network(seed, n=3):
    rng = np.random.default_rng(seed)
    theta, J = rng.uniform(-2, -0.3, n), rng.normal(0, 0.3, (n, n))
    return theta, J, rng.integers(0, 6, (n, n)), rng.exponential(1, (80, n))


def assert_share_is(events, p):
    assert abs(events.mean() - p) < 4 * np.sqrt(p * (1 - p) / len(events))


def test_ramp_by_hand():
    assert_array_equal(eq.ramp([-2.0, 0.0, 5e-324, 3.0]), [0, 0, 5e-324, 3])


def test_eq_1_by_hand():
    J, C = [[0.5, 0.25], [-1.0, 0.0]], [[2, 4], [1, 3]]
    assert_array_equal(eq.motion([-1.0, -1.0], J, C, [0.5, 1.5]), [1.5, 0.0])


def test_eq_2_counts_the_source_and_no_zero_by_hand():
    past = [[9.0, 0.0], [0.0, 2.0], [0.0, 0.0], [0.1, 7.0]]
    assert_array_equal(eq.counts(past, [[3, 3], [100, 0]]), [[1, 2], [2, 0]])


def test_eq_2_without_a_past_is_zero():
    assert_array_equal(eq.counts(np.empty((0, 2)), [[3, 1], [0, 2]]), np.zeros((2, 2)))


@pytest.mark.parametrize("seed", range(5))
def test_evolve_matches_a_literal_loop(seed):
    theta, J, t_star, xi = awkward_network(seed)
    l = []
    for t, noise in enumerate(xi):
        push = [sum(J[i, j] * literal_count(l, t, j, t_star[i, j]) for j in range(3)) for i in range(3)]
        l.append([max(push[i] + theta[i] + noise[i], 0.0) for i in range(3)])
    assert 0 < np.count_nonzero(l) < xi.size
    assert_allclose(eq.evolve(theta, J, t_star, xi), l, rtol=0, atol=1e-14)


@pytest.mark.parametrize("cut", [0, 2, 40])
def test_evolve_from_a_start_matches_the_unbroken_run(cut):
    theta, J, t_star, xi = awkward_network(7)
    whole = eq.evolve(theta, J, t_star, xi)
    assert_array_equal(eq.evolve(theta, J, t_star, xi[cut:], start=whole[:cut]), whole[cut:])


def test_recorded_loss_by_hand():
    assert_array_equal(eq.recorded_loss([0.0, 1.0, 50.0], threshold=10, cap=20), [0, 11, 20])


def test_eq_3_matches_scipy():
    xi = np.array([-1e6, -1.0, 0.0, 0.3, 40.0])
    assert_allclose(eq.noise_density(xi, 2.5), stats.expon(scale=1 / 2.5).pdf(xi), rtol=1e-13)


def test_eq_4_by_hand():
    assert_array_equal(eq.cumulative_loss([[1, 0], [0, 2], [3, 4]]), [[1, 0], [1, 2], [4, 6]])


def test_eqs_5_and_10_match_eq_1():
    theta, J, _, xi = awkward_network(1)
    C = np.zeros((3, 3))
    C[:, 1] = [1, 2, 5]
    for noise in xi:
        assert_array_equal(eq.quiet_loss(theta, noise), eq.motion(theta, J, 0 * C, noise))
        assert_array_equal(eq.class_loss(theta, J[:, 1], C[:, 1], noise), eq.motion(theta, J, C, noise))


def test_eq_6_matches_sampled_eq_5():
    xi = np.random.default_rng(1).exponential(1 / 3, DRAWS)
    assert_share_is(eq.quiet_loss(-0.5, xi) == 0, eq.quiet_no_loss_probability(-0.5, 3.0))


def test_eq_7_matches_scipy():
    theta = np.array([-30.0, -1.0, -1e-12, 0.0, 2.0])
    assert_allclose(
        eq.quiet_no_loss_probability(theta, 3.0), stats.expon(scale=1 / 3).cdf(-theta), rtol=1e-13
    )


def test_eqs_8_and_13_by_hand():
    assert_array_equal(eq.no_loss_frequency([3, 0, 5], [4, 2, 5]), [0.75, 0, 1])


def test_eq_9_matches_scipy():
    p = np.array([1e-12, 0.5, 0.99])
    assert_allclose(eq.theta_from_quiet_steps(p, 3.0), -stats.expon(scale=1 / 3).ppf(p), rtol=1e-13)


def test_eq_11_matches_sampled_eq_10():
    xi = np.random.default_rng(2).exponential(1 / 3, DRAWS)
    assert_share_is(eq.class_loss(-1.0, 0.2, 3, xi) == 0, eq.class_no_loss_probability(-1.0, 0.2, 3, 3.0))


def test_eq_12_matches_scipy():
    c = np.arange(1, 8)  # from c = 5 a loss is certain
    expected = stats.expon(scale=1 / 3).cdf(1 - 0.2 * c)
    assert_allclose(eq.class_no_loss_probability(-1.0, 0.2, c, 3.0), expected, atol=1e-15)


@pytest.mark.parametrize("J", [0.15, -0.3])
def test_eq_14_inverts_eq_12(J):
    c = np.arange(1, 6)
    p = eq.class_no_loss_probability(-1.0, J, c, 3.0)
    assert_allclose(eq.J_from_class(p, c, -1.0, 3.0), J, rtol=1e-12)


def test_eq_15_matches_rescaled_losses():
    theta, J, t_star, standard = awkward_network(3)
    lam = np.array([0.5, 1.0, 2.0])
    new_theta, new_J, new_lam = eq.change_of_unit(theta, J, lam)
    assert_array_equal(new_theta, -1)
    rescaled = eq.evolve(theta, J, t_star, standard / lam) / -theta
    assert rescaled.any(axis=0).all()
    assert_allclose(eq.evolve(new_theta, new_J, t_star, standard / new_lam), rescaled, atol=1e-13)


def test_eq_16_matches_scipy():
    p = np.array([0.01, 0.05, 0.025])
    assert_allclose(stats.expon(scale=1 / eq.lambda_from_probability(p, -2.0)).sf(2.0), p, rtol=1e-13)


def test_lambda_from_a_mean_a_quantile_and_theta_match_scipy():
    law = stats.expon(scale=1 / 0.004)
    assert eq.lambda_from_mean(law.mean()) == pytest.approx(0.004, rel=1e-13)
    assert eq.lambda_from_quantile(law.ppf(0.9), 0.9) == pytest.approx(0.004, rel=1e-13)
    assert eq.lambda_from_theta(law.cdf(700), -700) == pytest.approx(0.004, rel=1e-13)


def test_parameter_count_by_hand():
    assert [eq.parameter_count(n) for n in (1, 5, 56)] == [4, 60, 6384]


def test_the_manuals_table_matches_the_functions_and_tests_that_exist():
    page = (Path(__file__).parents[1] / "docs" / "mathematics.md").read_text()
    rows = [line.split("|") for line in page.partition("## Each equation")[2].splitlines() if "| `" in line]
    functions = {name for name, value in vars(eq).items() if getattr(value, "__module__", "") == eq.__name__}
    assert {row[1].strip() for row in rows} >= set(map(str, range(1, 17)))
    assert {name for row in rows for name in re.findall(r"\w+", row[2])} == functions
    assert {row[3].strip(" `") for row in rows} <= set(globals())
