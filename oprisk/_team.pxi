# Part of _core.pyx: making sure of a parallel loop's threads before OpenMP asks for them.

import os
import re


cdef extern from "team.h" nogil:
    int claim_threads(int threads, size_t stack)
    void team_started(int threads)


class NoRoom(Exception):
    """The threads that were wanted, and the fewer that the system allows. No work was done."""


cdef size_t stack_bytes():
    """Of each of OpenMP's threads, which it reads as it loads; 0 for the system's default."""
    for name in ("OMP_STACKSIZE", "GOMP_STACKSIZE"):
        size = re.fullmatch(r"\s*(\d+)\s*([bkmg]?)\s*", os.environ.get(name, "").lower())
        if size:
            return min(int(size[1]) << 10 * "bkmg".index(size[2] or "k"), 1 << 62)
    return 0


cdef size_t STACK = stack_bytes()


cdef int require_threads(int threads) except -1 nogil:
    """A `parallel` block must follow at once, and begin with `team_started`."""
    cdef int room = claim_threads(threads, STACK)
    if room < threads:
        with gil:
            raise NoRoom(threads, room)
    return 0
