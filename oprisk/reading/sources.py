"""Opening a source. A file's kind is told by its first bytes, since extensions are often wrong."""

import gzip
import hashlib
import io
import os
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from oprisk.errors import InputError
from oprisk.reading import limits
from oprisk.reading.columns import Columns
from oprisk.reading.delimited import read_delimited
from oprisk.reading.options import Options
from oprisk.reading.table import WORKBOOKS, Table

_OTHER_ARCHIVES = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")
_BLOCK = 2**24


class Opened(NamedTuple):
    table: Table
    columns: Columns
    name: str | None = None
    sha256: str | None = None


def open_source(source: object, options: Options) -> Opened:
    if isinstance(source, str | os.PathLike):
        opened = _read_file(Path(os.path.expanduser(source)), options)  # noqa: PTH111 (Path's own can raise)
    elif "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame):
        from oprisk.reading.frames import read_frame

        opened = Opened(*read_frame(source, "The DataFrame", "DataFrame", options))
    else:
        raise InputError(
            f"The source is of type {type(source).__name__}. Give a file's path or a pandas DataFrame; "
            "an array of steps by processes goes to LossHistory."
        )
    if options.sheet is not None and "sheet" not in opened.table.formats:
        raise InputError(f"{opened.table.name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if not opened.table.size:
        raise InputError(f"{opened.table.name} has a header but no rows. Export it again.")
    return opened


def _read_file(path: Path, options: Options) -> Opened:
    name = path.name
    try:
        limits.check_size(name, path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else _read_all(file, name)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    with ThreadPoolExecutor(1) as pool:  # hashing takes a sixth of the time, and does not hold the GIL
        digest = pool.submit(hashlib.sha256, data)
        return Opened(*_read_bytes(data, name, options), name, digest.result().hexdigest())


def _read_bytes(data: bytes, name: str, options: Options) -> tuple[Table, Columns]:
    kind = "text"
    if data.startswith(b"\x1f\x8b"):
        try:
            data, kind = _read_all(gzip.GzipFile(fileobj=io.BytesIO(data)), name), "gzipped text"
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    if data.startswith(WORKBOOKS):
        from oprisk.reading.workbook import read_workbook

        return read_workbook(data, name, options)
    if data.startswith(b"PAR1"):
        from oprisk.reading.frames import read_parquet

        return read_parquet(data, name, options)
    if data.startswith(_OTHER_ARCHIVES):
        raise InputError(f"{name} is packed, but not with gzip. Unpack it.")
    return read_delimited(data, name, options, {"kind": kind})


def _read_all(file: io.BufferedIOBase, name: str) -> bytes:
    """In blocks, since neither a pipe nor a gzip file tells its size beforehand."""
    blocks, size = [], 0
    while block := file.read(_BLOCK):
        blocks.append(block)
        size += len(block)
        limits.check_size(name, size)
    return b"".join(blocks)
