"""The engine against Philox's published answers, and against docs/stream.md followed in pure Python."""

import csv
import hashlib
import io
import math
import struct
from fractions import Fraction

import numpy as np
import pytest
import stream_page
from test_parts_rule import independent, level, with_parts
from test_rule import LAWS

import oprisk
from oprisk import _core, noise
from oprisk.record._tables import figure_tables


@pytest.mark.parametrize(
    ("word", "answer"),
    [(0, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"), (2**32 - 1, "408f276d 41c83b0e a20bc7c6 6d5451fd")],
)
def test_philox_matches_the_known_answers_of_random123(word, answer):
    expected, key = [int(part, 16) for part in answer.split()], word * (2**32 + 1)
    assert _core.philox_words([word] * 4, key) == stream_page.philox(*[word] * 4, key) == expected


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_every_law_matches_the_page_over_the_whole_range_of_uniforms(law):
    small = np.geomspace(2.0**-53, 0.5, 200)
    u = np.concatenate([small, 1 - small])
    assert law.isf(u).tolist() == [stream_page.noise(law.to_dict(), -stream_page.log(x)) for x in u.tolist()]


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (2**64 - 59, 2**40 + 500)])
def test_trajectories_match_the_page(seed, first):
    size, rng = np.array([law.isf(0.3) for law in LAWS]), np.random.default_rng(0)
    t_star = rng.integers(1, 5, (len(LAWS),) * 2) * (rng.random((len(LAWS),) * 2) < 0.3)
    J = rng.normal(0, 0.1, t_star.shape) * size[:, None] * (t_star > 0)
    choices = {(i, j): J[i, j] * np.arange(1, 4) for i, j in np.argwhere(t_star)[::2].tolist()}
    model = oprisk.Model(-size, J, t_star, LAWS, threshold=size / 7, cap=2 * size, J_choices=choices)
    run = oprisk.simulate(model, 25, 30, seed, first=first)
    for row in (0, 13, 29):
        assert run.z[row].tolist() == stream_page.z(model.to_dict(), 25, seed, first + row)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "first"), [(0, 0), (2**64 - 59, 2**40 + 500)])
def test_events_match_the_page(seed, first):
    rng, n = np.random.default_rng(0), len(LAWS) + 2
    counts = [{}, {"at_most_one": True}, {"dispersion": 2.5}, {"frequency": 3.0, "excess": True}]
    events = [oprisk.EventLaw(law, **counts[i % 4]) for i, law in enumerate([*LAWS, noise.Constant(7)])]
    size = np.array([*(law.isf(0.3) for law in LAWS), 7, 1])
    t_star = rng.integers(1, 5, (n, n)) * (rng.random((n, n)) < 0.3)
    J, limits = rng.normal(0.3, 0.3, (n, n)) * (t_star > 0), {"threshold": size, "cap": 9 * size}
    model = oprisk.Model(
        rng.normal(-1, 1, n), J, t_star, noise.Exponential(0.7), events=[*events, None], **limits
    )
    run = oprisk.simulate(model, 15, 30, seed, first=first)
    for row in (0, 29):
        assert run.z[row].tolist() == stream_page.z(model.to_dict(), 15, seed, first + row)


def with_every_part():
    counts = [{}, {"at_most_one": True}, {"dispersion": 2.5}, {}]
    laws = [oprisk.EventLaw(noise.Weibull(0.6, 3), excess=True, **own) for own in counts]
    walk = {"keep": 0.9, "move": 0.2, "jump": 1.0, "flutter": 0.2, "mean": 0.1, "variance": 0.1}
    own, volume = walk | {"covariance": -0.05}, {"2023-12-01": 1.0, "2024-01-09": 0.0, "2024-01-12": 3.0}
    return with_parts(
        independent([0.8, 0.5, 2, 1.5], laws, threshold=0.5),
        effects={
            "weekday": {"A": [2, 1, 1, 3, 1, 0.5, 0.2]},
            "holiday": {"A": [1, 5]},
            "season": {"C": [2] + [1] * 11},
        },
        drivers=[
            {"name": "x", "values": volume, "exposure": True},
            {"name": "y", "values": volume, "effect": 0.2},
        ],
        drift={"period": 2} | level("rate", walk, A=own, C={}) | level("amounts", walk, B=own, C={}),
        dependence=[{name: {"occurrence": 0.7, "size": 0.3} for name in group} for group in ("AC", "BD")],
    )


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (2**64 - 59, 2**40 + 500)])
def test_the_further_parts_match_the_page(seed, first):
    model = with_every_part()
    run = oprisk.simulate(model, 36, 30, seed, first=first, failures=dict.fromkeys("ABCD", (20, 36)))
    for row in (0, 29):
        assert run.z[row].tolist() == stream_page.z(model.to_dict(), 36, seed, first + row, range(20, 36))


def test_figures_and_digest_match_the_page():
    model = oprisk.paper.model()
    run = oprisk.run(model, 20, 0.9, 33, seed=5, forecast=False)
    trajectories = [stream_page.z(model.to_dict(), 20, 5, k) for k in range(33)]
    worst = sorted(((z[0] + z[1] + z[2] + z[3] + z[4], z[1]) for z in trajectories), key=lambda row: -row[0])
    shortfall, share = (
        math.fsum([*column[:3], (3.3 - 3) * column[3]]) / 3.3 for column in zip(*worst, strict=True)
    )
    total = run.capital.total
    assert (total.value_at_risk, total.expected_shortfall) == (worst[3][0], shortfall)
    assert total.expected_loss == float(sum(Fraction(row[0]) for row in worst) / 33)
    assert run.capital.processes[model.names[1]].contribution == share
    _, *rows = csv.reader(io.StringIO(figure_tables(run)["capital.csv"].decode()))
    numbers = [33, *(float(cell) for row in rows for cell in row[:2] + row[4:])]
    assert hashlib.sha256(struct.pack(f"<{len(numbers)}d", *numbers)).hexdigest() == run.capital.digest
