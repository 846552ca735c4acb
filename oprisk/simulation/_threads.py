"""Starting threads: how the kernel is entered, and what is said when the system refuses one."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from oprisk import _core
from oprisk.errors import InputError

_T = TypeVar("_T")
_PAUSES = (0.01, 0.05, 0.2)  # seconds. The threads of the call before keep their room until they have ended


def _refusal(error: BaseException | None) -> InputError | None:
    """None unless the error says that a thread could not start, in the kernel or in Python."""
    if isinstance(error, _core.NoRoom):
        what = "{:,} threads, and had room for {:,}".format(*error.args)
    elif isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        what = "another thread"
    else:
        return None
    return InputError(
        f"The system refused to start {what}. It limits this process's memory, from which each thread takes a "
        "stack (ulimit -v), or its number of threads (ulimit -u, or a container's pids limit). "
        "Ask for fewer with --threads (threads=), or raise the limit."
    )


class ThreadPool(ThreadPoolExecutor):
    """For which a thread that cannot start is an `InputError`."""

    def submit(self, work: Callable[..., _T], /, *arguments: Any, **keywords: Any) -> Future[_T]:
        try:
            return super().submit(work, *arguments, **keywords)
        except RuntimeError as error:
            raise _refusal(error) or error from None


def in_fresh_thread(
    work: Callable[[], _T],
    tick: Callable[[], object] | None = None,
    stop: Callable[[], None] | None = None,
) -> _T:
    """Run `work` in a new thread, calling `tick` meanwhile, and `stop` on Ctrl-C or an error in `tick`.

    After a fork, libgomp hangs for good in a thread that had used it before; a new thread never has.
    It also leaves the caller's thread free to take signals.
    """
    pauses = list(_PAUSES)
    while True:
        outcome = _attempt(work, tick, stop)
        refusal = _refusal(outcome.exception())
        if refusal is None:
            return outcome.result()
        if not pauses:
            raise refusal
        time.sleep(pauses.pop(0))


def _attempt(
    work: Callable[[], _T], tick: Callable[[], object] | None, stop: Callable[[], None] | None
) -> Future[_T]:
    outcome: Future[_T] = Future()

    def target() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=target, name="oprisk-engine")
    try:
        try:
            thread.start()
        except RuntimeError as error:
            outcome.set_exception(error)
        while thread.is_alive():
            thread.join(0.1)
            if tick and thread.is_alive():
                tick()
    except BaseException:
        if stop:
            stop()
        raise
    return outcome
