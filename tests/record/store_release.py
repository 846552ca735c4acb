"""Makes a release's fixtures, once: `python tests/record/store_release.py tests/record/released/N`.

The folder must hold the expert files and study/study.toml. All losses are simulated.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tracked_run import tracked_digest

import oprisk
from oprisk import EventLaw, noise

STILL = dict.fromkeys(["keep", "move", "jump", "flutter", "mean", "variance", "covariance"], 0.0)
WALK = STILL | {"keep": 0.9, "move": 0.1, "jump": 0.4, "flutter": 0.1, "variance": 0.1, "covariance": -0.03}
GAUGES = {
    "rate": {"noise": 1.0, "usual": -0.2},
    "amounts": {"noise": 1.0, "usual": -0.2, "centre": 0.0, "low": -9.0, "high": 9.0, "gain": 1.0},
}


def with_every_part() -> oprisk.Model:
    """Written down, since a fit gives one law of amounts and only mild parts."""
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


def write_ledger(folder: Path) -> None:
    """The example's later years as a bank would export them, and its earlier ones as other firms' losses."""
    losses = pd.read_csv(oprisk.data.EXAMPLE, parse_dates=["Date"], usecols=["Date", "Process", "Amount"])
    losses[(losses.Date < "2020") & (losses.Amount >= 50_000)].to_csv(folder / "external.csv", index=False)
    rows = losses[losses.Date >= "2020"].reset_index(drop=True)
    rows["Event"] = [f"E{n}" for n in rows.index]
    rows["Recorded"] = (rows.Date + pd.to_timedelta(rows.index % 30, "D")).clip(upper=rows.Date.max())
    rows["Status"] = np.where(rows.index % 50, "Closed", "Rejected")
    rows["Currency"] = np.where(rows.index % 7, "EUR", "GBP")
    rows = pd.concat([rows, rows[::9].assign(Amount=500.0)]).sort_values("Date", kind="stable")
    (folder / "ledger").mkdir(exist_ok=True)
    for name, part in rows.groupby(np.where(rows.Date < "2023", "2020-2022", "2023-2024")):
        part.to_csv(folder / "ledger" / f"{name}.csv", index=False)
    dates = pd.date_range("2020", "2026", freq="QS")
    pd.DataFrame({"Date": dates, "Volume": 100 + dates.quarter * 5}).to_csv(
        folder / "volume.csv", index=False
    )


def store(folder: Path) -> None:
    oprisk.expert_model(folder / "expert-alone.toml").save(folder / "expert-alone.json")
    judged = oprisk.fit(oprisk.read_losses(oprisk.data.EXAMPLE), expert=folder / "expert-with-data.toml")
    judged.model.save(folder / "expert-with-data.json")

    model, policy = with_every_part(), oprisk.Policy(["A", "B"], 20, 400, yearly_limit=600, chance_paid=0.8)
    changes = {"frequency": {"A": 1.5}, "failures": {"C": (0, 5)}}
    for sampling in ("tail", "plain"):
        options = {
            "insurance": policy,
            "sampling": sampling,
            "what_if": changes,
            "forecast": sampling == "plain",
        }
        run = oprisk.run(model, 30, 0.999, 4096, seed=1, **options)
        assert run.capital.sampling == sampling
        run.save(folder / f"run-{sampling}", report=False)
    (folder / "tracked.txt").write_text(tracked_digest(folder / "run-plain") + "\n")

    months = oprisk.read_losses(oprisk.data.EXAMPLE, step="month")
    mixed = oprisk.fit(
        months, 0, noise={"Trade errors": "exponential"}, severity={"Mis-selling": "lognormal"}
    )
    both_forms = oprisk.run(mixed, 3, 0.9, 1024, seed=1, forecast=False, controls=True, uncertainty=40)
    both_forms.save(folder / "run-both-forms", report=False)

    write_ledger(folder / "study")
    study = oprisk.Study(folder / "study" / "study.toml")
    earlier = study.replace(losses={"end": "2024-09-29"}, stress=None, analyses=None, basel=None)
    study.run(previous=earlier.run(interval=False)).save(folder / "run-study", report=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", oprisk.OpriskWarning)
    store(Path(sys.argv[1]))
