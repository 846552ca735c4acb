"""Which kind of markup a file holds, and its text."""

import codecs
import email
import re
from contextlib import suppress

from oprisk.errors import InputError
from oprisk.reading._bytes.encoding import marked, to_utf8
from oprisk.reading._workbooks.sheet import Book
from oprisk.reading._workbooks.spreadsheet_ml import open_spreadsheet_ml
from oprisk.reading._workbooks.web_page import open_web_page

_DECLARED = re.compile(rb"""<(?:\?xml[^>]*encoding|meta[^>]*charset)\s*=\s*["']?([\w-]+)""", re.I)
_SPREADSHEET_ML = re.compile(r"<(\w+:)?Workbook\b[^>]*urn:schemas-microsoft-com:office:spreadsheet")


def open_markup(data: bytes, name: str, encoding: str | None) -> Book:
    pages = [data]
    if data.lstrip()[:4].lower() == b"mime":  # a web page in a single file
        parts = email.message_from_bytes(data.lstrip()).walk()
        found = (part.get_payload(decode=True) for part in parts if part.get_content_type() == "text/html")
        pages = [page for page in found if isinstance(page, bytes)]
    decoded = [to_utf8(page, name, encoding or _declared(page)) for page in pages]
    text = "".join(page.decode() for page, _, _ in decoded)
    book = (
        open_spreadsheet_ml(text, name)
        if _SPREADSHEET_ML.search(text, 0, 4000)
        else open_web_page(text, name)
    )
    if not book.tabs:
        apart = "frameset" in text and "Excel" in text
        hint = " Its sheets are in a folder beside it: name one of those files." if apart else ""
        raise InputError(
            f"{name} is a web page or XML, but not a table in a known form.{hint} Save it as CSV or xlsx."
        )
    return book._replace(guessed=next((page for _, page, guessed in decoded if guessed), None))


def _declared(page: bytes) -> str | None:
    """Writers declare one encoding and use another, so UTF-8 that is sound goes before their word."""
    if marked(page) or not (found := _DECLARED.search(page, 0, 4000)):
        return None
    with suppress(UnicodeError):
        page.decode()
        return None
    with suppress(LookupError, UnicodeError):
        name = codecs.lookup(found[1].decode()).name
        name = "cp1252" if name == "iso8859-1" else name  # as browsers take it
        if not name.startswith("utf") and page.decode(name):
            return name
    return None
