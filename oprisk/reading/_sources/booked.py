"""The columns that Basel's loss component asks for: the accounting date, and the loss net of recoveries."""

import re
from collections.abc import Sequence

from oprisk._text import listed
from oprisk.errors import InputError
from oprisk.reading._table.labels import key_of, words_of
from oprisk.reading._table.table import RawTable

_BOOKS = "accounting|accounted|booking|booked|posting|posted|gl|pl|pnl|financialimpact"
_ACCOUNTING_DATE = re.compile(
    rf"(dateof|date)(first)?({_BOOKS})|(first)?({_BOOKS})(date|dt|on)|booked"
    r"|(buchungs|bilanzierungs)(datum|tag)|datecomptable|fechacontable|datacontabile"
)
_RECOVERY = re.compile(
    r"recover(y|ies|ed)|rückfl[uü]ss|rueckflu|erstattung|récupération|recuperation|recupero"
)
# Only what was received counts.
_NO_RECOVERY = re.compile(
    r"expected|potential|estimated|pending|receivables?|claimed|outstanding|net|after|before|gross|loss"
    r"|dates?|datum|rate|ratio|pct|percent|flag|type|status|source|currency|ccy|id|is|has|time|days|comments?"
)


def accounting_dates(header: Sequence[str]) -> list[int]:
    return [k for k, title in enumerate(header) if _ACCOUNTING_DATE.fullmatch(key_of(title))]


def recoveries(header: Sequence[str]) -> list[int]:
    """Their total, where there is one beside its parts."""
    found = [
        k
        for k, title in enumerate(header)
        if _RECOVERY.search(key_of(title)) and "%" not in title and not _says_other(words_of(title))
    ]
    return [k for k in found if "total" in words_of(header[k])][:1] or found


def _says_other(words: Sequence[str]) -> bool:
    """ "Loss recovery" is one, and "Loss after recoveries" is not."""
    return any(_NO_RECOVERY.fullmatch(word) for word in words if word != "loss")


def is_net(title: str) -> bool:
    return bool(re.search(r"\bnet(to|te|loss|amount|\b)|after recover", " ".join(words_of(title))))


def is_gross(title: str) -> bool:
    return bool(re.search(r"\b(gross|brut|lordo|before recover)", " ".join(words_of(title))))


def check_netting(table: RawTable, amount: int, found: list[int]) -> None:
    """Recoveries that were found by their titles are taken off only an amount that says it is gross."""
    titles = [table.header[k] for k in found]
    if not is_gross(table.header[amount]):
        flags = " ".join(f'--recovery "{title}"' for title in titles)
        raise InputError(
            f'{table.name}: Basel counts losses net of recoveries, and the title "{table.header[amount]}" does not '
            f"say whether {listed(titles)} was taken off. To take it off, pass {flags}; if it was, --no-recovery."
        )


def unused(header: Sequence[str], dates: list[int], amount: list[int], netted: bool) -> dict[str, list[str]]:
    """Those that were there and not read, for the formula to warn of."""
    booking = accounting_dates(header)
    found = {"accounting date": [] if set(booking) & set(dates) else booking}
    if not netted and not is_net(header[amount[0]]):
        found["recovery"] = [k for k in recoveries(header) if k not in amount]
        found["net loss"] = [
            k for k, title in enumerate(header) if is_net(title) and is_gross(header[amount[0]])
        ]
    return {role: [header[k] for k in columns] for role, columns in found.items() if columns}
