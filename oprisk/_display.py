"""Results in a notebook: what `print` shows, with its tables as tables."""

import html
from typing import Any

from oprisk import _text

_PROSE = '<p style="white-space:pre-wrap">{}</p>'


def _row(tag: str, cells: list[str], flush_left: list[bool]) -> str:
    sides = ("left" if left else "right" for left in flush_left)
    shown = (
        f'<{tag} style="text-align:{side};padding:.2em .6em">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(shown)}</tr>"


def _prose(text: str) -> str:
    return "".join(
        _PROSE.format(html.escape(part.strip("\n"))) for part in text.split("\n\n") if part.strip()
    )


class Shown:
    """Base of whatever prints as tables."""

    def _shown(self) -> str:
        return str(self)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """For a terminal. IPython would otherwise take the short `repr`."""
        return {"text/plain": self._shown()}

    def _repr_html_(self) -> str:
        with _text.watching() as tables:
            rest, parts = self._shown(), []
        while found := [table for table in tables if table.text in rest]:
            text, (header, *rows), flush_left = min(
                found, key=lambda table: (rest.index(table.text), -len(table.text))
            )
            before, _, rest = rest.partition(text)
            body = "".join(_row("td", row, flush_left) for row in rows)
            parts += [
                _prose(before),
                f"<table><thead>{_row('th', header, flush_left)}</thead><tbody>{body}</tbody></table>",
            ]
        # Or a name with two dollar signs would be set as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([*parts, _prose(rest)])}</div>'
