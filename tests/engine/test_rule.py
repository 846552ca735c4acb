"""The engine's result is eq. 1 on `draw_noise`, bit for bit, however the work is done."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import oprisk
from oprisk import _core, equations, noise
from oprisk.noise._averaged import DEPTHS
from oprisk.simulation._classes import count_classes

SETS = _core.instruction_sets()
LAWS = [
    noise.Exponential(1.5),
    noise.Weibull(0.4, 1),
    noise.Weibull(5, 1),
    noise.Gamma(0.05, 1),
    noise.Gamma(3, 1),
    noise.Lognormal(0, 2),
    noise.GeneralizedPareto(1.5, 1),
    noise.GeneralizedPareto(-0.7, 1),
    noise.Spliced(noise.Lognormal(0, 1), noise.GeneralizedPareto(0.6, 4), 0.02),
    noise.Spliced(noise.Exponential(1), noise.GeneralizedPareto(0, 9), 0.3),
    noise.Tabulated.from_scipy(stats.triang(0.3, loc=1)),
    noise.Averaged(np.ceil(4 * np.expm1(DEPTHS / 3)) / 4),
]


@st.composite
def awkward_models(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.sampled_from([1, 2, 3, 5, 8, 9, 19]))
    unit = draw(st.sampled_from([1e-12, 1.0, 1e9]))
    laws = [LAWS[k].scaled(unit) for k in rng.integers(len(LAWS), size=n)]
    size = np.array([law.isf(rng.choice([0.002, 0.03, 0.3, 0.95])) for law in laws])
    theta = size * rng.choice([-1, 0, 0.1], n, p=[0.8, 0.1, 0.1])
    windows = draw(st.sampled_from([[1], [2, 5], [15, 16, 17], [3, 255, 256, 300]]))
    t_star = rng.choice(windows, (n, n)) * (rng.random((n, n)) < draw(st.sampled_from([0, 0.3, 1])))
    strength = draw(st.sampled_from([0.1, 1.0, 10.0]))
    J = rng.normal(0.3, 1, (n, n)) * strength * size[:, None] * (t_star > 0) / np.maximum(t_star, 1)
    extras = {}
    if draw(st.booleans()):
        extras |= {"threshold": size / 3, "cap": size}
    if draw(st.booleans()):
        pairs = np.argwhere(t_star)[::2].tolist()
        extras["J_choices"] = {(i, j): J[i, j] * rng.normal(1, 1, 3) for i, j in pairs}
    start = rng.random((draw(st.sampled_from([0, 2, 400])), n)) < draw(st.sampled_from([0.1, 0.87, 1]))
    return oprisk.Model(theta, J, t_star, laws, **extras), start


def by_the_equations(model, steps, seed, index, start=None):
    xi = oprisk.draw_noise(model, steps, seed, index)
    l = equations.evolve(model.theta, oprisk.draw_couplings(model, seed, index), model.t_star, xi, start)
    return equations.recorded_loss(l, model.threshold, model.cap)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    awkward_models(),
    st.sampled_from([1, 2, 33, 330]),
    st.integers(0, 2**64 - 1),
    st.sampled_from([0, 7, 490, 2**41 - 40]),
)
def test_every_path_matches_evolve(case, steps, seed, first):
    model, start = case
    alone = np.array([oprisk.trajectory(model, steps, seed, first + k, start=start) for k in range(40)])
    for k in (0, 39):
        np.testing.assert_array_equal(alone[k], by_the_equations(model, steps, seed, first + k, start))
    for instructions in SETS:
        for count in (3, 40):  # one at a time, and in blocks
            options = {"start": start, "first": first, "instructions": instructions}
            run = oprisk.simulate(model, steps, count, seed, paths=True, **options)
            assert run.instructions == instructions
            np.testing.assert_array_equal(run.losses, alone[:count])
            np.testing.assert_array_equal(run.z, np.cumsum(alone[:count], axis=1)[:, -1])


@pytest.mark.parametrize("instructions", SETS)
def test_counts_that_cross_255_both_ways_match_evolve(instructions):
    # Process 1 has a loss in about 256 of 512 steps, so the count keeps carrying and borrowing.
    model = oprisk.Model([-np.log(2), -27], [[0, 0], [0.1, 0]], 512, noise.Exponential(1))
    run = oprisk.simulate(model, 2000, 64, seed=1, paths=True, instructions=instructions)
    for k in (0, 33, 63):
        np.testing.assert_array_equal(run.losses[k], by_the_equations(model, 2000, 1, k))


def test_three_hundred_processes_match_evolve():
    rng = np.random.default_rng(0)
    t_star = rng.integers(1, 400, (300, 300)) * (rng.random((300, 300)) < 0.01)
    model = oprisk.Model(
        -np.ones(300), rng.normal(0, 0.1, (300, 300)) * (t_star > 0), t_star, noise.Exponential(3)
    )
    run = oprisk.simulate(model, 60, 30, seed=2)
    np.testing.assert_array_equal(
        run.z[29], equations.cumulative_loss(by_the_equations(model, 60, 2, 29))[-1]
    )


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_same_bits_across_threads_instructions_and_batches(law):
    size = law.isf(0.05)
    model = oprisk.Model([-size] * 2, size * np.array([[0.1, 0.05], [-0.2, 0]]), 4, law)
    whole = oprisk.simulate(model, 100, 2000, seed=3, threads=1).z
    for instructions in SETS:
        for threads in (2, 5):
            run = oprisk.simulate(model, 100, 2000, seed=3, threads=threads, instructions=instructions)
            np.testing.assert_array_equal(run.z, whole)
    parts = [
        oprisk.simulate(model, 100, b - a, seed=3, first=a).z for a, b in [(0, 5), (5, 777), (777, 2000)]
    ]
    np.testing.assert_array_equal(np.vstack(parts), whole)


@pytest.mark.parametrize("count", [2, 100])
def test_z_at_chosen_times_is_a_shorter_run(count):
    model = oprisk.paper.model()
    run = oprisk.simulate(model, 300, count, seed=4, times=[299, 1, 50, 50])
    for column, time in enumerate(run.times):
        np.testing.assert_array_equal(run.z_at[:, column], oprisk.simulate(model, time, count, seed=4).z)
    assert run.losses is None


@pytest.mark.parametrize("count", [2, 100])
def test_forced_failure_matches_eq_1_without_the_control(count):
    model = oprisk.paper.model()
    run = oprisk.simulate(model, 40, count, seed=5, paths=True, failures={model.names[1]: (10, 20)})
    xi = oprisk.draw_noise(model, 40, 5, 1)
    xi[10:20, 1] -= model.theta[1]
    np.testing.assert_allclose(
        run.losses[1], equations.evolve(model.theta, model.J, model.t_star, xi), atol=1e-15
    )
    assert np.all(run.losses[:, 10:20, 1] > 0)


@pytest.mark.slow
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 120), st.sampled_from([0, 0.05, 0.5, 1]))
def test_class_counts_match_eq_2_step_by_step(seed, n, steps, rate):
    rng = np.random.default_rng(seed)
    occurred, t_star = rng.random((steps, n)) < rate, rng.integers(1, 9, (n, n)) * (rng.random((n, n)) < 0.4)
    expected = np.zeros((2, n, n, 9), int)  # quiet steps are kept at j = 0, c = 0
    for t in range(t_star.max(), steps):
        for i, C in enumerate(equations.counts(occurred[:t], t_star)):
            if np.count_nonzero(C) < 2:
                expected[:, i, C.argmax(), C.max()] += 1, occurred[t, i]
    found = count_classes(occurred, t_star, threads=2)
    np.testing.assert_array_equal([found.quiet_steps, found.quiet_losses], expected[:, :, 0, 0])
    assert set(found.steps) == set(zip(*np.nonzero(t_star), strict=True))
    for i, j in found.steps:
        np.testing.assert_array_equal(
            [found.steps[i, j], found.losses[i, j]], expected[:, i, j, 1 : t_star[i, j] + 1]
        )
