"""How databases and statistics packages write a cell that has no value."""

import re

# SQL clients; MySQL and PostgreSQL dumps; SAS and Stata; pandas.
_NULL = r"null|[(\[<{]null[)\]>}]|\\n|\.|<na>"
_NO_NUMBER = re.compile(rf"{_NULL}|\.[a-z_]|n/?a|n\.a\.?|nan|none|nil|missing", re.I)
# Not "NA" or "None", which may be a region or a category. A spreadsheet's error is no name either.
_NO_LABEL = re.compile(rf"{_NULL}|#(n/a|ref!|value!|name\?|div/0!|num!|null!|error)", re.I)


def no_number(text: str) -> bool:
    return bool(_NO_NUMBER.fullmatch(text))


def no_label(text: str) -> bool:
    return bool(_NO_LABEL.fullmatch(text.strip()))
