"""The search for couplings, against the model that made the losses."""

import example_bank
import numpy as np
import pytest
from scipy import stats

import oprisk
from oprisk import LossHistory, Model
from oprisk.data import EXAMPLE
from oprisk.estimation._counts import Partition
from oprisk.noise import Exponential

DAYS = np.arange(3650)


@pytest.fixture(params=["severity", "noise"], ids=["events", "noise"])
def search(request):
    return lambda losses, **options: oprisk.fit(
        LossHistory(losses), **{request.param: "exponential"}, **options
    )


def independent(chance, seed=1, n=2):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(len(chance), n)) * (rng.random((len(chance), n)) < chance[:, None])


@pytest.mark.slow
def test_paper_network_is_found(search):
    model = oprisk.paper.model()
    fit = search(oprisk.trajectory(model, 200_000, seed=1))
    assert np.array_equal(fit.model.t_star > 0, model.t_star > 0)
    assert np.abs(fit.model.t_star - model.t_star).max() <= 1
    assert fit.tests == (
        370 if any(fit.model.events) else 250
    )  # events also try six longer windows between processes


def test_example_gives_its_true_couplings_and_windows():
    fit = oprisk.fit(oprisk.read_losses(EXAMPLE, process="Process"))
    assert np.array_equal(fit.model.t_star, example_bank.model().t_star)
    assert not fit.warnings


def test_loop_with_negative_J_and_long_window_is_found(search):
    model = Model([-2.0, -1.0], [[0, 0.15], [-0.8, 0]], [[0, 20], [2, 0]], Exponential(1.0))
    fit = search(oprisk.trajectory(model, 20_000, seed=1), windows=[1, 2, 5, 20, 40])
    assert np.array_equal(fit.model.t_star, model.t_star)
    assert np.array_equal(np.sign(fit.model.J), np.sign(model.J))


def test_chain_gives_no_shortcut(search):
    model = Model([-3.0] * 3, [[0, 0, 0], [1.2, 0, 0], [0, 1.2, 0]], 2, Exponential(1.0))
    assert np.array_equal(search(oprisk.trajectory(model, 20_000, seed=1)).model.t_star, model.t_star)


@pytest.mark.slow
def test_false_couplings_stay_within_binomial_bound(search):
    fits = [search(independent(np.full(1500, 0.05), seed, 3)) for seed in range(40)]
    assert sum(bool(fit.model.couplings) for fit in fits) <= stats.binom.isf(0.001, 40, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chance", "cause"),
    [
        (np.where(DAYS % 7 < 5, 0.4, 0.02), "the day of the week"),
        (np.linspace(0.02, 0.4, len(DAYS)), "a trend"),
        (0.2 + 0.18 * np.sin(2 * np.pi * DAYS / 365.25), "the season"),
    ],
    ids=["week", "trend", "season"],
)
def test_calendar_does_not_pass_for_contagion(search, chance, cause):
    for drift in (None, False):
        fits = [search(independent(chance, seed), drift=drift) for seed in range(10)]
        assert sum(bool(fit.model.couplings) for fit in fits) <= stats.binom.isf(0.01, 10, 0.05)
    for fit in fits:  # without drift the model lacks the pattern, and the fit says so
        assert cause in next(w.message for w in fit.warnings if w.code == "coupling_dropped")


def test_prescribed_coupling_that_a_trend_explains_is_remarked_on(search):
    fit = search(independent(np.linspace(0.02, 0.4, len(DAYS))), t_star=[[0, 10], [0, 0]], drift=False)
    assert "coupling_confounded" in {warning.code for warning in fit.warnings}


def test_true_coupling_survives_a_weekly_rhythm(search):
    chance = np.where(DAYS % 7 < 5, 0.2, 0.02)
    losses = independent(chance)
    recent = np.convolve(losses[:, 0] > 0, [0, 1, 1, 1])[: len(DAYS)]
    losses[:, 1] = independent(0.3 * chance * 2.2**recent, seed=2)[:, 0]
    assert search(losses).model.t_star.tolist() == [[0, 0], [3, 0]]


@pytest.mark.parametrize("labels", [3, 5000])
def test_groups_match_unique_rows(labels):
    table = np.random.default_rng(1).integers(labels, size=(300, 2))
    groups, _, first = Partition.one(300).split(table[:, 0])
    groups, parent, second = groups.split(table[:, 1])
    rows, inverse, sizes = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    assert np.array_equal(np.column_stack([first[parent], second]), rows)
    assert np.array_equal(groups.of_step, inverse.ravel())
    assert np.array_equal(groups.sizes, sizes)
