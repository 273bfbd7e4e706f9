"""Calls spread over joblib's workers, which the caller chooses with `joblib.parallel_config`."""

import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch

_ALONE = threading.Lock()


def side_by_side(function: Callable[[int], Any], numbers: range, what: str) -> Iterator[list[Any]]:
    """The results in order, in lots. If the workers fail, the rest are computed here, and a warning names `what`."""
    done = 0
    try:
        for lot in _from_workers(function, numbers):
            done += len(lot)
            yield lot
    except Exception as error:  # each back end has its own
        cause = f"{type(error).__name__}: {error}"
        warnings.warn(f"{what} run one after another, since joblib's workers failed ({cause})", stacklevel=2)
    for number in numbers[done:]:
        yield [function(number)]


def _from_workers(function: Callable[[int], Any], numbers: range) -> Iterator[list[Any]]:
    """Lots of one for each worker, since not every back end can yield results one by one. None without workers."""
    import cloudpickle
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import MultiprocessingBackend, get_active_backend

    backend, _ = get_active_backend()
    if not numbers or getattr(backend, "uses_threads", False) or (size := effective_n_jobs(None)) == 1:
        return
    packed = cloudpickle.dumps(function)  # not every back end can send a closure
    forked = isinstance(backend, MultiprocessingBackend)
    with Parallel(max_nbytes=None) as parallel:
        for first in range(0, len(numbers), size):
            results = parallel(delayed(_in_worker)(packed, number, forked) for number in numbers[first : first + size])
            yield [pickle.loads(each) for each in results]


def _in_worker(packed: bytes, number: int, forked: bool) -> bytes:
    """The result is pickled here, since multiprocessing would keep a file open for each tensor."""
    if forked:
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and waiting for them would hang
    with _ALONE:  # nsb seeds the global generators, so the threads of one process must take turns
        return pickle.dumps(pickle.loads(packed)(number))
