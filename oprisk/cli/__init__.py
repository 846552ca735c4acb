"""The `oprisk` command. Commands import the library when they run, so that --help is instant."""

import click

from oprisk import __version__
from oprisk.cli import (
    backtest,
    basel,
    compare,
    diagnose,
    exact,
    fit,
    info,
    init,
    inspect,
    paper,
    rerun,
    run,
    what_if,
)
from oprisk.cli.console import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="oprisk")
def main() -> None:
    """Operational risk capital from a loss database, by Bardoscia and Bellotti's dynamical model.

    Start with `oprisk demo`, then `oprisk inspect FILE` and `oprisk run FILE`. `oprisk init FILE` writes a
    study file, for scenarios, insurance and all other settings; every command takes one as its FILE.
    Exit status: 0 done, 1 a rerun differs, 2 bad input.
    """


main.add_command(run.demo)
for _module in (
    inspect,
    init,
    run,
    rerun,
    fit,
    diagnose,
    what_if,
    compare,
    backtest,
    basel,
    exact,
    paper,
    info,
):
    main.add_command(_module.command)
