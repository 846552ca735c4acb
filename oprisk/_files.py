"""Files and folders that appear whole or not at all, and versioned JSON documents."""

import errno
import hashlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from oprisk import _limits, _syntax
from oprisk.errors import InputError

PathLike = str | os.PathLike[str]
_Content = TypeVar("_Content")

_BLOCK = 2**20
# What a file manager leaves in any folder that it has shown. It writes them again when it needs them.
_CLUTTER = {".ds_store", ".localized", ".directory", "thumbs.db", "ehthumbs.db", "desktop.ini"}
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
# How shares, FAT and mounted buckets say that they have no modes, owners or flushes; others deny the permission.
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL}


def finite_or_null(value: Any) -> Any:
    """Strict JSON has no infinity and no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record's fields as strict JSON, with each interval as a list, and null for whatever is infinite."""
    return {
        name: list(map(finite_or_null, x)) if isinstance(x, tuple) else finite_or_null(x)
        for name, x in fields.items()
    }


def as_json(checked: Any) -> Any:
    """Return a user's checked tables as they would read back from JSON, whatever their mappings and numbers were."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        return value.isoformat() if hasattr(value, "isoformat") else float(value)

    return json.loads(json.dumps(checked, default=plain))


def json_text(document: Any) -> str:
    """Strict JSON. Python writes the shortest decimal that reads back to the same double."""
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _read(path: PathLike, kind: str, most: int, parse: Callable[[bytes], _Content]) -> _Content:
    """In blocks, since a pipe does not tell its size beforehand."""
    try:
        with Path(path).open("rb") as file:
            blocks, size = list[bytes](), os.fstat(file.fileno()).st_size
            while size <= most and (block := file.read(_BLOCK)):
                blocks.append(block)
                size = max(size, _BLOCK * (len(blocks) - 1) + len(block))
        if size > most:
            raise InputError(
                f"{path} holds more than {most // 2**20:,} MiB, the limit for such a file. Check that it is the {kind}."
            )
        content = b"".join(blocks)
        blocks.clear()
        return parse(content)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: {reason}. Check the path of the {kind}.") from None
    except MemoryError:
        raise _limits.out_of_memory(f"reading {path}", f"Check that it is the {kind}") from None


def read_json(path: PathLike) -> Any:
    return _read(
        path,
        "file that oprisk wrote",
        _limits.JSON_BYTES,
        lambda content: _syntax.json_document(content, path),
    )


def read_toml(path: PathLike, kind: str) -> tuple[dict[str, Any], bytes]:
    """With the bytes that it came from."""
    return _read(
        path, kind, _limits.TOML_BYTES, lambda content: (_syntax.toml_document(content, path), content)
    )


def sha256(path: PathLike) -> str:
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def check_format(document: Any, name: str, newest: int) -> None:
    """Refuse a document of another kind, or one written by a later release."""
    if not isinstance(document, Mapping) or document.get("format") != name:
        raise InputError(f'it does not say "format": "{name}". Give a file that oprisk wrote as one.')
    if document.get("version") not in range(1, newest + 1):
        raise InputError(
            f"it has format version {document.get('version')!r}, and this release reads up to {newest}. "
            "Upgrade oprisk."
        )


def known_keys(what: str, document: Any, keys: Iterable[str]) -> Any:
    """The document, if it has no key that would go unread."""
    allowed = list(keys)
    for key in document.keys() - allowed:
        raise InputError(
            f"{what} has the unknown key {key!r}, beside {', '.join(allowed)}. Correct or remove it; if a later "
            "release wrote the file, upgrade oprisk."
        )
    return document


@contextmanager
def reading(place: object) -> Iterator[None]:
    """Name the file in any complaint about a stored document, whatever was damaged."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except KeyError as error:
        raise InputError(f"{place} lacks the entry {error}. Restore it from the original.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{place} has a malformed entry ({error}). Restore it from the original.") from None


def is_clutter(entry: Path, own: Iterable[str] = ()) -> bool:
    """Whether a file manager left it. On a share, macOS keeps what it knows of a file X in a file ._X."""
    name = entry.name.removeprefix("._")
    if entry.is_symlink() or not entry.is_file():
        return False
    if name.lower() in _CLUTTER or name == entry.name:
        return name.lower() in _CLUTTER
    if name in own:
        return True
    with suppress(OSError), entry.open("rb") as file:
        return file.read(len(_APPLE_DOUBLE)) == _APPLE_DOUBLE
    return False


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Call before long work too, so that a refusal does not come at its end."""
    target = Path(path)
    empty = target.is_dir() and all(map(is_clutter, target.iterdir()))
    if os.path.lexists(target) and not empty and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite (overwrite=True).")


def refuse_folder(path: PathLike, index: str, overwrite: bool) -> None:
    """Call before long work too. Only a folder of ours is replaced: one whose `index` lists all that is in it."""
    target = Path(path).resolve()
    if os.path.ismount(target) or Path.cwd().is_relative_to(target):
        raise InputError(
            f"{path} is a mount point or holds the working folder, so it cannot be put in place in one move. "
            f"Give a new folder inside it, as {Path(path, 'run')}."
        )
    try:
        above = next(folder for folder in target.parents if folder.exists())
        if not above.is_dir() or not os.access(above, os.W_OK):
            raise InputError(
                f"Cannot write {path}: {above} is not a folder that you may write in. Choose another."
            )
        if target.exists() and not target.is_dir():
            raise InputError(
                f"{path} is a file, and is never replaced by a folder. Give the name of a new folder."
            )
        own = _files_of_run(target / index)
        entries = [e for e in target.iterdir() if not is_clutter(e, own)] if target.exists() else []
        others = [e.name for e in entries if e.name not in own or e.is_dir()]
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    for name in sorted(own):
        for lock in (f"~${name}", f".~lock.{name}#"):
            if lock in others:
                raise InputError(
                    f"{Path(path, name)} is open in a spreadsheet, where it may have unsaved changes. Close it, "
                    f"or give the name of a new folder. If it is not open, delete the lock file {lock} beside it."
                )
    if others:
        raise InputError(
            f"{path} holds {min(others)}, which this command did not write, so it is never replaced. "
            "Give the name of a new folder."
        )
    refuse_existing(path, overwrite)


def _files_of_run(index: Path) -> set[str]:
    try:
        document = read_json(index)
        return {index.name, *document["files"]} if document["format"].startswith("oprisk-") else set()
    except (InputError, KeyError, TypeError, AttributeError):
        return set()


def _sibling(target: Path, purpose: str) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.{purpose}")


@contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED and not isinstance(error, PermissionError):
            raise


def _mode(like: Path, usual: int) -> int:
    """To make a file or folder with, so that it is private even where its mode cannot be changed afterwards."""
    return usual & (like.stat().st_mode | 0o700) if like.exists() else usual


def _inherit(draft: Path, target: Path) -> None:
    """What replaces a private file or folder is as private."""
    with suppress(FileNotFoundError):
        if os.name == "posix":
            with _if_supported():
                os.chown(draft, -1, target.stat().st_gid)
        with _if_supported():
            shutil.copymode(target, draft)


def _write(path: Path, content: str | bytes, like: Path) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, _mode(like, 0o666))) as file:
        _inherit(path, like)
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        with _if_supported():
            os.fsync(file.fileno())


@contextmanager
def _staged(path: PathLike, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """A hidden name beside the target, so that the last move is a rename within one file system."""
    refuse_existing(path, overwrite)
    target = Path(path).resolve()
    draft = _sibling(target, "partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft, target
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror}. Nothing was changed; free space or choose another place."
        ) from error
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


def write_file(path: PathLike, content: str | bytes, *, overwrite: bool = False) -> None:
    with _staged(path, overwrite) as (draft, target):
        _write(draft, content, like=target)
        if not overwrite:
            with suppress(OSError):  # the file has appeared meanwhile, or the file system has no links
                return os.link(draft, target)
            refuse_existing(path, overwrite)
        draft.replace(target)
    return None


def write_folder(
    path: PathLike, files: Mapping[str, str | bytes], index: str, *, overwrite: bool = False
) -> None:
    """An earlier folder is deleted only once the new one stands in its place."""
    refuse_folder(path, index, overwrite)
    with _staged(path, overwrite) as (draft, target):
        draft.mkdir(_mode(target, 0o777))
        _inherit(draft, target)
        for name, content in files.items():
            _write(draft / name, content, like=target / name)
        refuse_folder(path, index, overwrite)
        earlier = target.rename(_sibling(target, "replaced")) if overwrite and target.is_dir() else None
        try:
            for entry in filter(is_clutter, list(target.glob("*"))):
                entry.unlink()
            with suppress(FileNotFoundError):
                target.rmdir()  # this and the rename fail if another run has taken the name meanwhile
            draft.rename(target)
        except BaseException:
            if earlier and not target.exists():
                earlier.rename(target)
            raise
        if earlier:
            shutil.rmtree(earlier, ignore_errors=True)
