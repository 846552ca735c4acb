"""`oprisk basel`: the supervisory formulas."""

from typing import TYPE_CHECKING, Any

import click

from oprisk.cli._console import Sectioned, amount, json_option, show
from oprisk.cli._inputs import over, study_argument
from oprisk.errors import InputError

if TYPE_CHECKING:
    from oprisk.study import StudyInputs

_Years = tuple[float, float, float]
_Named = tuple[tuple[str, float, float, float], ...]
_NAMED: dict[str, Any] = {"type": (str, amount, amount, amount), "multiple": True, "metavar": "NAME X X X"}


@click.command("basel", cls=Sectioned)
@click.option(
    "--gross-income", type=amount, nargs=3, metavar="X X X", help="Three years, for the basic indicator."
)
@click.option("--line", "lines", **_NAMED, help="A business line's gross income, for Basel II; repeat it.")
@click.option("--bi", type=amount, metavar="EUROS", help="The business indicator, for Basel III.")
@click.option("--item", "items", **_NAMED, help="In place of --bi, each of its ten items, as fee-income.")
@click.option(
    "--yearly-loss", type=amount, multiple=True, metavar="X", help="In place of FILE; oldest first."
)
@click.option(
    "--use-losses/--ignore-losses",
    default=None,
    help="National choice: losses count in the first bucket too, or for no bank.",
)
@click.option(
    "--loss-threshold",
    type=amount,
    default=20_000.0,
    metavar="EUROS",
    show_default=True,
    help="Smallest loss to count.",
)
@click.option(
    "--euros-per-unit", default=1.0, metavar="X", help="Worth of one unit of the losses.  [default: 1]"
)
@study_argument(required=False, fits=False)
@json_option
def command(
    study: "StudyInputs",
    gross_income: _Years | None,
    lines: _Named,
    bi: float | None,
    items: _Named,
    yearly_loss: tuple[float, ...],
    as_json: bool,
    **choices: Any,
) -> None:
    """Compute the Basel II and Basel III capital charges from income figures.

    FILE holds the losses for Basel III's internal loss multiplier; or it is a study, with [basel]. They are
    dated by any column of accounting dates, and taken net of any column of recoveries.
    """
    from oprisk.basel._charges import READING, Charges

    if items and bi is not None:
        raise InputError("--bi and --item both give the business indicator. Pass one.")
    file, inputs = "losses" in study.tables, study.table("basel")
    flags = click.get_current_context().params
    inputs |= {key: study.table("losses")[key] for key in READING if flags[key] or flags.get(f"no_{key}")}
    if file and yearly_loss and not study.file:
        raise InputError("FILE and --yearly-loss both give the losses. Pass one.")
    if items or bi is not None:
        inputs = {key: value for key, value in inputs.items() if key not in ("bi", "items")}
        inputs |= {"items": _items(items)} if items else {"bi": bi}
    typed = {"gross_income": gross_income, "lines": _by_name("--line", lines), "yearly_losses": yearly_loss}
    inputs = over(inputs, choices) | {key: value for key, value in typed.items() if value}
    has_bi = bool(inputs.keys() & {"bi", "items"})
    if not has_bi and (yearly_loss or (file and not study.file)):
        raise InputError("Losses count only under Basel III, which needs the business indicator. Pass --bi.")
    if not has_bi and not inputs.keys() & {"gross_income", "lines"}:
        raise InputError("There are no income figures. Pass --bi, --item, --gross-income or --line.")

    inputs = study.replace(basel=None).replace(basel=inputs).basel_inputs()
    history = inputs.pop("losses", None)
    show(Charges._of(inputs, history), history, as_json)


def _by_name(flag: str, given: _Named) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for text, *years in given:
        name = text.casefold().replace("-", "_").replace(" ", "_")
        if name in found:
            raise InputError(f"{flag} {text} is given twice. Pass it once.")
        found[name] = years
    return found


def _items(given: _Named) -> dict[str, list[float]]:
    from oprisk.basel._charges import ITEMS

    found, needed = _by_name("--item", given), dict.fromkeys(ITEMS).keys()
    for fault, names in (("does not know", found.keys() - needed), ("lacks", needed - found.keys())):
        if names:
            wrong, known = ", ".join(sorted(names)), ", ".join(needed)
            message = f"--item {fault} {wrong}. Give each of these, 0 0 0 if none: {known}."
            raise InputError(message.replace("_", "-"))
    return found
