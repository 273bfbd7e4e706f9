"""Calls spread over joblib's workers, which the caller chooses with `joblib.parallel_config`."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

_ALONE = threading.Lock()


def side_by_side(function: Callable[[int], Any], numbers: range) -> Iterator[list[Any]]:
    """The results in order, in lots of one for each worker, since not every back end can yield them one by one."""
    from joblib import Parallel, delayed, effective_n_jobs

    size = effective_n_jobs(None)
    with Parallel(max_nbytes=None) as parallel:
        for first in range(0, len(numbers), size):
            yield parallel(delayed(_in_turn)(function, number) for number in numbers[first : first + size])


def _in_turn(function: Callable[[int], Any], number: int) -> Any:
    """nsb seeds the global generators, so the threads of one process must take turns."""
    with _ALONE:
        return function(number)
