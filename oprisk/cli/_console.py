"""What every command shares: errors, warnings, JSON output, the progress bar, and the headings of --help."""

import functools
import io
import json
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NoReturn

import click

from oprisk._text import printable, printable_lines, wrapped
from oprisk.errors import InputError, OpriskWarning, quiet

if TYPE_CHECKING:
    from oprisk.history import LossHistory
    from oprisk.study import StudyInputs

# By the first spelling of each flag. Those that are not here are a command's own, and come first.
_SECTIONS = {
    "Changes": "frequency amounts driver-path driver-times fail theta law coupling cut changed",
    "Analyses": "forecast controls uncertainty benchmarks full backtest previous",
    "Output": "out overwrite sample largest-losses json",
    "Reading the loss file": "losses date process no-process amount recovery no-recovery recorded no-recorded sheet "
    "day-first month-first year-first date-format decimal encoding skip-bad-rows",
    "Preparing the losses": "step start end holidays threshold event where exclude rename currency rate rates "
    "inflation prices-of drop-duplicates",
    "Fitting": "model expert severity form noise cap calendar drift dependence driver exposure method windows "
    "significance t-star",
    "External losses": "external external-threshold external-weight external-scale external-read",
    "Simulating": "level steps group relief-cap basis quiet-start trajectories precision sampling "
    "seed threads scheduler",
}
_HEADINGS = {f"--{flag}": title for title, flags in _SECTIONS.items() for flag in flags.split()}
_FEW = 12  # flags, which need no headings


def gather(
    command: Callable[..., Any],
    flags: Mapping[str, Any],
    keyword: str,
    combine: Callable[[dict[str, Any]], Any],
) -> Callable[..., Any]:
    """Add `flags`, each under the name by which click passes it, and pass them combined as one `keyword`."""

    @functools.wraps(command)
    def gathered(*args: Any, **given: Any) -> Any:
        combined = combine({name: given.pop(name) for name in flags})
        return command(*args, **{keyword: combined}, **given)

    for flag in reversed(list(flags.values())):
        gathered = flag(gathered)
    return gathered


def amount(text: str | float) -> float:
    """Parse an option's amount, which may be written as 50m or 5,000,000."""
    from oprisk._checks import typed_amount  # it loads NumPy

    return typed_amount(str(text))


def count(text: str | int) -> int:
    """Parse an option's whole number, which may be written as 1e6."""
    try:
        if (number := amount(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a whole number, such as 1000000, 1e6 or 1m.")


def by_process(flag: str, texts: tuple[str, ...], convert: Callable[[str], Any], example: str) -> Any:
    """Parse the values of a flag that is given as VALUE, or once for each process as PROCESS=VALUE."""
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return convert(texts[0])
        values = {name: convert(value) for name, value in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(
            f"--{flag} is {' and '.join(texts)}. Give one value for all processes, as --{flag} {example}, "
            f'or one for each process that needs it, as --{flag} "Fraud={example}".'
        ) from None
    if len(values) < len(texts):
        raise InputError(f"--{flag} names a process more than once, in {' and '.join(texts)}. Keep one.")
    return values


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
seed_option = click.option("--seed", type=int, help="Random seed.  [default: drawn, and reported]")
threads_option = click.option("--threads", type=int, help="Threads; never changes a result.  [default: all]")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace what an earlier --out wrote.")


class Commands(click.Group):
    """Turns bad input into a short message and exit status 2. Commands print their own warnings."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode
        try:
            with quiet():
                return super().invoke(ctx)
        except InputError as error:
            _leave(2, f"Error: {error}")
        except MemoryError:  # each stage that is known to need much has said so itself
            _leave(2, "Error: The memory ran out. Free some, or allow this process more.")
        except BrokenPipeError:
            _leave(141, None)
        except OSError as error:
            _leave(2, printable(f"Error: {error.filename or 'Output'}: {error.strerror or error}."))
        except KeyboardInterrupt:
            _leave(130, "Interrupted.")
        except click.ClickException as error:
            vars(error)["message"] = printable_lines(error.message)  # it may quote what was typed
            raise
        except click.exceptions.Exit:
            raise
        except Exception:
            _leave(
                70, printable_lines(traceback.format_exc()) + "This is a fault in oprisk. Please report it."
            )


def _leave(status: int, message: str | None) -> NoReturn:
    """Exit, but never with 1, which Python and click give to accidents, and which here means that a rerun differs."""
    with suppress(OSError):
        if message:
            click.echo(message, err=True)
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it exits, and change the status
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def show_json(document: dict[str, Any]) -> None:
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def show_warnings(found: Iterable[OpriskWarning]) -> None:
    lines = [wrapped(str(warning)) for warning in found]
    if lines:
        click.echo("\n".join(["", "Warnings", *lines]))


def show(result: Any, history: Any, as_json: bool) -> None:
    """Print a result, with the warnings of any loss file ahead of its own."""
    warnings = [*(history.warnings if history else ()), *result.warnings]
    if as_json:
        show_json(result.to_dict() | {"warnings": [warning.to_dict() for warning in warnings]})
    else:
        click.echo(str(result))
        show_warnings(warnings)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a `progress(done, total)` callback that draws on standard error, if that is a terminal.

    The clock ticks all the while. The bar and its estimate appear with the first call, and count from there.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    ended = threading.Event()
    with tqdm(desc=label, leave=False, smoothing=0, bar_format="{desc}: {elapsed}") as bar:

        def advance(done: int, total: int) -> None:
            if bar.total is None:
                bar.bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
                bar.reset(total)
            bar.total = total
            bar.update(done - bar.n)

        def tick() -> None:
            while not ended.wait(0.5):
                bar.refresh()

        clock = threading.Thread(target=tick, name="oprisk-clock")
        with suppress(RuntimeError):  # the system may refuse a thread
            clock.start()
        try:
            yield advance
        finally:
            ended.set()
            if clock.is_alive():
                clock.join()


def history_of(study: "StudyInputs") -> "LossHistory":
    with progress_bar("Reading"):
        return study.history()


class Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        records = [(flag.opts[0], record) for flag in flags if (record := flag.get_help_record(ctx))]
        headings = _HEADINGS if len(records) > _FEW else {}
        for title in ("Options", *_SECTIONS):
            if own := [record for flag, record in records if headings.get(flag, "Options") == title]:
                with formatter.section(title):
                    formatter.write_dl(own)
