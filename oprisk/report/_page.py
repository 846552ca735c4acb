"""A run as one HTML file, which needs no network and no script. The same run gives the same bytes."""

import html
import re
from importlib import resources
from typing import Any

from oprisk._text import counted, printable
from oprisk.errors import require
from oprisk.record import Contents
from oprisk.report import (
    _allocation,
    _backtest,
    _benchmarks,
    _comparison,
    _controls,
    _data,
    _fit,
    _insurance,
    _judgements,
    _losses,
    _movement,
    _network,
    _rerun,
    _results,
    _scenarios,
    _stresses,
    _time,
    _uncertainty,
    _warnings,
)
from oprisk.report._headline import headline
from oprisk.report._phrases import currency, joined
from oprisk.report._tables import formatted

_PAPER = (
    _allocation.allocation,
    _movement.movement,
    _scenarios.scenarios,
    _insurance.insurance,
    _stresses.stresses,
    _stresses.what_if,
    _comparison.comparison,
    _backtest.verdict,
    _losses.losses,
    _judgements.judgements,
)
_APPENDIX = (
    _warnings.in_full,
    _data.data,
    _network.network,
    _time.time,
    _fit.fit,
    _results.tail,
    _results.fan,
    _results.contributions,
    _uncertainty.uncertainty,
    _controls.controls,
    _benchmarks.benchmarks,
    _backtest.scores,
    _rerun.rerun,
)
_SCALE = re.compile(r"(?<=\d) (?=(?:m|b|tr)illion\b)")
_TYPED = re.compile(r"`(oprisk [a-z. -]+)`|(?<![\w-])(--[a-z][a-z-]+)")


def _shown(value: Any) -> Any:
    """Every value of the template passes through here, and is then escaped unless it is marked as HTML."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


def _unbroken(text: str) -> str:
    """With no line break within an amount."""
    return _SCALE.sub("\xa0", text)


def _prose(text: str) -> str:
    """As HTML, with commands and flags set as code."""
    escaped = html.escape(_unbroken(printable(text)))
    return _TYPED.sub(lambda found: f"<code>{found[1] or found[2]}</code>", escaped)


def page(run: Contents) -> str:
    jinja2 = require("jinja2", "report", "The report")
    require("matplotlib", "report", "The report")
    from oprisk.report import _svg

    environment = jinja2.Environment(
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        formatted=formatted,
        prose=_prose,
        unbroken=_unbroken,
        counted=counted,
        kind=lambda block: type(block).__name__,
    )
    paper, appendix = ([found for make in part if (found := make(run))] for part in (_PAPER, _APPENDIX))
    scope = ["include the scenarios"] if run.model.scenarios else []
    if run.capital.net:
        scope.append("are before insurance")
    folder = resources.files("oprisk.report")
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        style=(folder / "page.css").read_text("utf-8"),
        top=headline(run),
        currency=currency(run),
        cautions=_warnings.cautions(run),
        findings=[section for section in (*paper, *appendix) if section.finding],
        paper=[section for section in paper if section.blocks],
        appendix=appendix,
        scope=joined(scope),
        listed=len(run._largest),
        plot=lambda plot, key, small=False: _svg.svg(
            plot.draw, key, printable(plot.title), _svg.NARROW if small else _svg.WIDE
        ),
    )
