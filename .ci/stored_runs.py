"""For .ci/platforms: `store FOLDER` makes runs of the newest stream, and `rerun FOLDER` checks them."""

import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import oprisk
from oprisk import EventLaw, _core, noise

RELEASED = Path(__file__).parents[1] / "tests/record/released"
STILL = dict.fromkeys(["keep", "move", "jump", "flutter", "mean", "variance", "covariance"], 0.0)
WALK = STILL | {"keep": 0.9, "move": 0.1, "jump": 0.4, "flutter": 0.1, "variance": 0.1, "covariance": -0.03}
GAUGES = {
    "rate": {"noise": 1.0, "usual": -0.2},
    "amounts": {"noise": 1.0, "usual": -0.2, "centre": 0.0, "low": -9.0, "high": 9.0, "gain": 1.0},
}


def with_every_part() -> oprisk.Model:
    """The demo's fit has no drift, driver or dependence, and one law of amounts."""
    events = {
        "A": EventLaw(noise.Lognormal(0, 2), dispersion=2),
        "B": EventLaw(noise.Spliced(noise.Gamma(2, 1), noise.GeneralizedPareto(0.6, 2), 0.1)),
        "C": EventLaw(noise.Weibull(0.5, 1), at_most_one=True),
        "D": EventLaw(noise.Constant(3)),
    }
    J = np.zeros((5, 5))
    J[1, 0], J[2, 1], J[0, 4] = 0.1, -0.05, 0.2
    theta, names = [-1.0, -2.0, -2.5, 0.5, -3.0], [*events, "Bare"]
    bare = oprisk.Model(
        theta, J, 5, noise.Exponential(1), names, threshold=0.5, cap={"B": 5000}, step="day", events=events
    )
    effects = {"weekday": {"A": [2, 1, 1, 1, 1, 0.5, 0.5]}}
    levels = {
        kind: {"shared": WALK, "processes": dict.fromkeys("ABC", WALK | gauge)}
        for kind, gauge in GAUGES.items()
    }
    volume = {"2023-12-01": 1, "2024-01-10": 0.5, "2024-01-20": 2}
    parts = {
        "calendar": {
            "today": "2024-01-01",
            "steps_per_year": 365,
            "holidays": ["2024-01-03"],
            "effects": effects,
        },
        "drift": {"period": 7} | levels,
        "dependence": [{name: {"occurrence": 0.6, "size": 0.3} for name in "AB"}],
        "drivers": [{"name": "volume", "values": volume, "exposure": True, "centre": 1}],
    }
    scenario = oprisk.Scenario("Outage", "A", [200, 900], [2, 30], sets_off=[("B", 5, 3)])
    return oprisk.add_scenarios(oprisk.Model.from_dict(bare.to_dict() | parts), scenario)


def from_a_history(folder: Path) -> str:
    """A record holds the levels as they were tracked, so no rerun tries the tracking's arithmetic."""
    model = oprisk.Model.load(folder / "model.json")
    dates = np.datetime64("2024-01-01") + np.arange(60)
    start = oprisk.LossHistory(oprisk.trajectory(model, 60, seed=1), model.names, dates=dates)
    return oprisk.capital(model, 30, 0.9, 512, seed=1, start=start, sampling="plain").digest


def store(folder: Path) -> None:
    folder.mkdir()
    model, policy = with_every_part(), oprisk.Policy(["A", "B"], 20, 400, yearly_limit=600, chance_paid=0.8)
    model.save(folder / "model.json")
    (folder / "digest").write_text(from_a_history(folder))
    for sampling in ("tail", "plain"):
        options = {"insurance": policy, "sampling": sampling, "what_if": {"frequency": {"A": 1.5}}}
        run = oprisk.run(model, 60, 0.999, 16384, seed=1, **options)
        assert run.capital.sampling == sampling
        run.save(folder / f"run-{sampling}", report=False)
    demo = ["demo", "--full", "--seed", "1", "--trajectories", "4096", "--out", str(folder / "run-demo")]
    subprocess.run([sys.executable, "-m", "oprisk", *demo], check=True, stdout=subprocess.DEVNULL)


def rerun(folder: Path) -> bool:
    """The releases' runs too, on every instruction set."""
    released, fresh = sorted(RELEASED.glob("*/run-*")), sorted(folder.glob("run-*"))
    assert released
    assert fresh
    print(platform.machine(), _core.__file__)
    identical = from_a_history(folder) == (folder / "digest").read_text()
    print("from a history:", "identical" if identical else "differs")
    for instructions in _core.instruction_sets():
        os.environ["OPRISK_INSTRUCTIONS"] = instructions
        for run in released + fresh:
            result = oprisk.rerun(run)
            print(
                f"{instructions}, {run.parent.name}/{run.name}:",
                "identical" if result else result,
                flush=True,
            )
            identical &= result.identical
    return identical


if __name__ == "__main__":
    warnings.simplefilter("ignore", oprisk.OpriskWarning)
    if sys.argv[1] == "store":
        store(Path(sys.argv[2]))
    elif not rerun(Path(sys.argv[2])):
        sys.exit("This build gives other bits.")
