"""How each model's forecasts fared, and the result of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from oprisk import _text
from oprisk._checks import Floats, Immutable, Ints, frozen
from oprisk._display import Shown
from oprisk.errors import OpriskWarning
from oprisk.model import Model
from oprisk.model._calendar import Moments
from oprisk.risk._figures import figures_of
from oprisk.validation import _statistics
from oprisk.validation._benchmarks import DYNAMICAL

if TYPE_CHECKING:
    import pandas as pd

SIGNIFICANCE = 0.05
FEWEST_EXPECTED = 5  # with fewer, a rate of exceptions twice too high mostly passes Kupiec's test
_INTERVALS = (0.5, 0.9)


class Scorecard:
    """One model's forecasts, each reduced at once to a few numbers. Scores are of log(1 + loss / unit)."""

    def __init__(self, count: int, levels: Sequence[float], unit: float) -> None:
        self.levels, self.unit, self.sampling_variance = levels, unit, 0.0
        self.pit, self.crps = np.empty((2, count))
        self.value_at_risk, self.chance, self.quantile_score = np.empty((3, len(levels), count))

    def add(self, rows: Ints, sample: Floats, observed: Floats, uniform: Floats) -> None:
        """One sample, as the forecast of each of these rows."""
        rising, seen = np.sort(sample), np.log1p(observed[rows] / self.unit)
        self.pit[rows] = _statistics.pit(rising, observed[rows], uniform[rows])
        self.crps[rows], variance = _statistics.crps(np.log1p(rising / self.unit), seen)
        self.sampling_variance += variance
        for k, level in enumerate(self.levels):
            self.value_at_risk[k, rows] = quantile = figures_of(rising, level).value_at_risk
            self.quantile_score[k, rows] = _statistics.quantile_score(
                np.log1p(quantile / self.unit), seen, level
            )
            # At an atom, such as no loss at all, the model itself expects fewer exceptions than 1 - level.
            beyond = np.count_nonzero(rising > quantile)
            self.chance[k, rows] = min(1 - level, (beyond + 1) / (len(rising) + 1))


class LevelTest(NamedTuple):
    """The exceptions of one VaR, with the p-values of their tests. A lower `quantile_score` is better."""

    level: float
    exceptions: int
    expected: float
    testable: bool
    kupiec_p: float
    independence_p: float
    conditional_coverage_p: float
    quantile_score: float


@dataclass(frozen=True, eq=False)
class Performance(Immutable):
    """One model in a backtest.

    Attributes:
        score: the mean CRPS of log(1 + total / unit); lower is better.
        score_difference: `score` less the dynamical model's, with its 95% interval and p-value.
        coverage: for central intervals of 50% and 90%, the share of totals within.
        rejected_by: the tests that fail at 5% for all of this model's tests together.
        pit, scores, value_at_risk: of each forecast; the last has a row for each level.
    """

    score: float
    score_difference: float
    score_difference_interval: tuple[float, float]
    score_difference_p: float
    coverage: dict[float, float]
    pit_p: float
    levels: tuple[LevelTest, ...]
    rejected_by: tuple[str, ...]
    pit: Floats
    scores: Floats
    value_at_risk: Floats

    @classmethod
    def of(cls, own: Scorecard, ours: Scorecard, observed: Floats, stride: int = 1) -> Self:
        """Forecasts that are `stride` apart do not overlap."""
        pit_p, n = _statistics.uniformity(own.pit[::stride]), len(observed[::stride])
        levels, tests = [], {"PIT": pit_p}
        for k, level in enumerate(own.levels):
            exceptions = (observed > own.value_at_risk[k])[::stride]
            chance = float(own.chance[k, ::stride].mean())
            kupiec, independence, both = _statistics.exception_tests(exceptions, chance)
            count, score = int(exceptions.sum()), float(own.quantile_score[k].mean())
            levels.append(
                LevelTest(level, count, n * chance, can_test(level, n), kupiec, independence, both, score)
            )
            tests[f"Kupiec {_text.percent(level)}"] = kupiec
            tests[f"independence {_text.percent(level)}"] = independence
        variance = 0.0 if own is ours else own.sampling_variance + ours.sampling_variance
        return cls(
            float(own.crps.mean()),
            *_statistics.diebold_mariano(own.crps - ours.crps, variance, stride),
            {width: float(np.mean(np.abs(own.pit - 0.5) <= width / 2)) for width in _INTERVALS},
            pit_p,
            tuple(levels),
            tuple(name for name, p in tests.items() if p < SIGNIFICANCE / len(tests)),
            frozen(own.pit),
            frozen(own.crps),
            frozen(own.value_at_risk),
        )

    def to_dict(self) -> dict[str, Any]:
        """Without the figures of each forecast."""
        return {key: value for key, value in vars(self).items() if isinstance(value, float)} | {
            "score_difference_interval": list(self.score_difference_interval),
            "coverage": {str(width): share for width, share in self.coverage.items()},
            "pit_histogram": np.histogram(self.pit, 10, (0, 1))[0].tolist(),
            "levels": [test._asdict() for test in self.levels],
            "rejected_by": list(self.rejected_by),
        }


def can_test(level: float, forecasts: int) -> bool:
    return round(forecasts * (1 - level), 6) >= FEWEST_EXPECTED


class Refit(NamedTuple):
    """The model fitted to the steps from `start` up to, but not including, `stop`."""

    start: int
    stop: int
    model: Model
    warnings: tuple[OpriskWarning, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Immutable, Shown):
    """Forecasts of the total loss of `steps` steps, from each of `origins`, against what was `observed`.

    Attributes:
        models: by name, with "dynamical" first.
        origins: the first step of each forecast, counted from 0; `dates` has its date, if known.
        unit: of the scores: the median total of the steps with a loss in the first fit.
        stride: every so-many-th forecast overlaps none of the others, and is tested for calibration.
    """

    models: dict[str, Performance]
    origins: Ints
    dates: Moments | None
    observed: Floats
    fits: tuple[Refit, ...]
    steps: int
    levels: tuple[float, ...]
    unit: float
    trajectories: int
    seed: int
    warnings: tuple[OpriskWarning, ...]
    stride: int = 1

    @property
    def best(self) -> str:
        """The model with the lowest score. Its lead may be chance: see `score_difference_p`."""
        return min(self.models, key=lambda name: self.models[name].score)

    def to_dict(self) -> dict[str, Any]:
        """The summary; `to_frame` has each forecast."""
        fits = [
            fit._asdict() | {"model": fit.model.to_dict(), "warnings": [w.to_dict() for w in fit.warnings]}
            for fit in self.fits
        ]
        return {
            **{key: vars(self)[key] for key in ("steps", "unit", "trajectories", "seed", "stride")},
            "levels": list(self.levels),
            "forecasts": len(self.origins),
            "best": self.best,
            "models": [{"model": name, **result.to_dict()} for name, result in self.models.items()],
            "fits": fits,
            "warnings": [warning.to_dict() for warning in self.warnings],
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each model and forecast."""
        import pandas as pd

        shared = {"origin": self.origins} | ({} if self.dates is None else {"date": self.dates})
        frames = [
            pd.DataFrame(
                {
                    "model": name,
                    **shared,
                    "observed": self.observed,
                    "pit": performance.pit,
                    "score": performance.scores,
                }
                | {
                    f"value_at_risk_{level}": row
                    for level, row in zip(self.levels, performance.value_at_risk, strict=True)
                }
            )
            for name, performance in self.models.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def _scores(self) -> str:
        rows = [
            (
                name,
                f"{performance.score:.4f}",
                "" if name == DYNAMICAL else f"{performance.score_difference:+.4f}",
                "" if name == DYNAMICAL else _p(performance.score_difference_p),
                *(f"{share:.0%}" for share in performance.coverage.values()),
                _p(performance.pit_p),
            )
            for name, performance in self.models.items()
        ]
        within = (f"In {width:.0%}" for width in _INTERVALS)
        return _text.table(["Model", "Score", "Difference", "p", *within, "PIT p"], rows)

    def _exceptions(self) -> str:
        rows = []
        for k in range(len(self.levels)):
            for name, performance in self.models.items():
                test = performance.levels[k]
                title = _text.percent(test.level) + ("" if test.testable else " *")
                p_values = map(_p, (test.kupiec_p, test.independence_p, test.conditional_coverage_p))
                rows.append(
                    (
                        title if name == DYNAMICAL else "",
                        name,
                        test.exceptions,
                        f"{test.expected:.1f}",
                        *p_values,
                    )
                )
        header = ["VaR", "Model", "Exceptions", "Expected", "Kupiec p", "Independence p", "Both p"]
        lines = [_text.table(header, rows, left=2)]
        if not can_test(max(self.levels), len(self.origins[:: self.stride])):
            lines.append("* Too few forecasts: a pass says little.")
        if self.stride > 1:
            lines.append(f"These tests and PIT p take one forecast in {self.stride}, so that none overlap.")
        return "\n".join(lines)

    def _verdict(self) -> str:
        others = {name: performance for name, performance in self.models.items() if name != DYNAMICAL}
        clear = {
            name: other.score_difference
            for name, other in others.items()
            if other.score_difference_p < SIGNIFICANCE
        }
        groups = {
            "The dynamical model scores better than": [name for name in clear if clear[name] > 0],
            "The dynamical model scores worse than": [name for name in clear if clear[name] < 0],
            "The score cannot tell it from": [name for name in others if name not in clear],
        }
        lines = [f"{text}: {'; '.join(names)}." for text, names in groups.items() if names]
        if not clear:
            lines = ["The score cannot tell the dynamical model from any other."]
        failed = [
            f"Rejected: {name} ({', '.join(performance.rejected_by)})."
            for name, performance in self.models.items()
            if performance.rejected_by
        ]
        return "\n".join(lines + (failed or ["No model is rejected."]))

    def __str__(self) -> str:
        first = f"step {self.origins[0]:,}" if self.dates is None else self.dates[0].astype("datetime64[D]")
        title = (
            f"{len(self.origins):,} forecasts of the total loss of {_text.counted(self.steps, 'step')}, from "
            f"{first}; {_text.counted(len(self.fits), 'fit')}, {self.trajectories:,} trajectories, seed "
            f"{self.seed}"
        )
        return "\n\n".join([title, self._scores(), self._exceptions(), self._verdict()])

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.models)} models, {len(self.origins):,} forecasts, seed {self.seed}>"


def _p(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else "<0.001"
