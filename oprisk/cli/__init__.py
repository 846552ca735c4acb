"""The `oprisk` command. Commands import the library when they run, so that --help is instant."""

import click

from oprisk import __version__
from oprisk.cli import (
    _backtest,
    _basel,
    _compare,
    _diagnose,
    _exact,
    _fit,
    _info,
    _init,
    _inspect,
    _paper,
    _rerun,
    _run,
    _what_if,
)
from oprisk.cli._console import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="oprisk")
def main() -> None:
    """Operational risk capital from a loss database, by Bardoscia and Bellotti's dynamical model.

    Start with `oprisk demo`, then `oprisk inspect FILE` and `oprisk run FILE`. `oprisk init FILE` writes a
    study file, for scenarios, insurance and all other settings; every command takes one as its FILE.
    Exit status: 0 done, 1 a rerun differs, 2 bad input.
    """


main.add_command(_run.demo)
for _module in (
    _inspect,
    _init,
    _run,
    _rerun,
    _fit,
    _diagnose,
    _what_if,
    _compare,
    _backtest,
    _basel,
    _exact,
    _paper,
    _info,
):
    main.add_command(_module.command)
