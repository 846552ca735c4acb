"""Calls on a Dask cluster, whose workers must have this very oprisk.

Dask unpickles a task on the scheduler, and again in a worker's event loop, where a failure kills the worker.
So a call travels as bytes, and is opened only within its task. The scheduler then needs no oprisk, and a
worker without it fails its task and lives.
"""

import hashlib
import logging
import pickle
import pkgutil
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import oprisk
from oprisk.errors import InputError, coded
from oprisk.simulation import in_fresh_thread

_LOOK = 1.0  # seconds between two counts of the workers, while a result is awaited
_log = logging.getLogger(__name__)
_approved: "weakref.WeakKeyDictionary[Any, set[str]]" = weakref.WeakKeyDictionary()  # workers, by client


def _build() -> str:
    """Tasks hold private classes, which two builds of one version need not read alike."""
    digest = hashlib.sha256()
    for file in sorted(Path(oprisk.__file__).parent.rglob("*.py"), key=lambda file: file.parts):
        if file.stem.isidentifier():  # no editor's copy
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


BUILD = _build()
_INSTALL = (
    f"Install this oprisk ({oprisk.__version__}, build {BUILD}) from the same wheel or commit on every worker, "
    "and restart them. Or run locally."
)


class _Sealed:
    """Unpickling it makes the call."""

    def __init__(self, call: bytes) -> None:
        self.call = call

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (BUILD, self.call)


def _opened(build: str, call: bytes) -> Any:
    if build != BUILD:
        raise ImportError(f"it has build {BUILD} of oprisk")
    function, arguments = pickle.loads(call)
    return function(*arguments)


class Cluster:
    """A client that has been checked. `slots` is the threads of its workers, or 1 while it has none."""

    def __init__(self, client: Any) -> None:
        if not all(hasattr(client, name) for name in ("submit", "status", "nthreads")):
            raise InputError(
                f"client is a {type(client).__name__}. Give a dask.distributed.Client, which is made from a "
                "cluster or a scheduler's address, or leave it out."
            )
        if client.asynchronous:
            raise InputError(
                "The Dask client is asynchronous, and oprisk's calls block. Give one that was made without "
                "asynchronous=True, and call oprisk outside the event loop, as by asyncio.to_thread."
            )
        self.client, self._warned_empty = client, False
        self._look()

    @coded("cluster")
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A future, for `result`."""
        from distributed.protocol.pickle import dumps

        sealed = pickle.dumps(_Sealed(dumps((function, arguments))))
        with self._failures():
            return self.client.submit(pickle.loads, sealed, key=f"oprisk-{uuid.uuid4().hex}", pure=False)

    @coded("cluster")
    def result(self, future: Any) -> Any:
        """Dask repeats the task of a worker that dies, and waits for a worker if there is none."""
        self._watch()
        return in_fresh_thread(lambda: self._fetch(future), self._watch)

    def _fetch(self, future: Any) -> Any:
        with self._failures():
            try:
                return future.result()
            except InputError as error:
                raise InputError(f"On a Dask worker: {error}") from None
            except (ImportError, AttributeError) as error:  # as of a worker that joined after the last look
                self._check(set(self.client.nthreads()))
                if isinstance(error, AttributeError):
                    raise
                raise InputError(f"A Dask worker cannot run this model ({error}). {_INSTALL}") from None

    def _watch(self) -> None:
        if time.monotonic() - self._looked > _LOOK:
            self._look()
            if self._empty and not self._warned_empty:
                _log.warning("The Dask cluster has no worker; the run waits for one.")
            self._warned_empty = self._empty

    @coded("cluster")
    def _look(self) -> None:
        """Count the workers, and check any new one."""
        with self._failures():
            threads = self.client.nthreads()
            self._check(threads.keys() - _approved.setdefault(self.client, set()))
        self.slots, self._empty, self._looked = max(1, sum(threads.values())), not threads, time.monotonic()

    def _check(self, workers: set[str]) -> None:
        builds = self._ask(workers, f"{__name__}:BUILD")
        _approved[self.client] |= {worker for worker, build in builds.items() if build == BUILD}
        if bad := sorted(worker for worker, build in builds.items() if build != BUILD):
            first, build = bad[0], builds[bad[0]]
            version = self._ask({first}, "oprisk:__version__").get(first)
            if not isinstance(version, str):
                fault = f"cannot import oprisk ({version or build})"
            elif isinstance(build, str):
                fault = f"has another oprisk ({version}, build {build})"
            else:
                fault = f"has another oprisk, or a broken one ({version}: {build})"
            more = f", and {len(bad) - 1:,} more cannot be used" if len(bad) > 1 else ""
            raise InputError(f"The Dask worker {first} {fault}{more}. {_INSTALL}")

    def _ask(self, workers: set[str], name: str) -> dict[str, Any]:
        """Each worker's value of a name, or its error. One that has gone meanwhile is left out."""
        if not workers:
            return {}
        answers = self.client.run(pkgutil.resolve_name, name, workers=list(workers), on_error="return")
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """Of the client and the cluster, as opposed to those of a task."""
        if self.client.status != "running":
            raise InputError(
                "The Dask client is closed, or has lost its scheduler. Connect again, or run locally."
            )
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            of_dask = type(error).__module__.partition(".")[0] == "distributed"
            if not (
                of_dask or isinstance(error, OSError | CancelledError) or self.client.status != "running"
            ):
                raise
            raise InputError(
                f"The Dask cluster failed ({error}). Restore it and run again, or run locally."
            ) from error
