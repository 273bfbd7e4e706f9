"""What the benchmarks share: fresh processes, meters and Markdown tables."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def isolated(
    function: Callable[..., T], calls: Iterable[Sequence[Any]], jobs: int = 1, threads: int = 1
) -> Iterator[T]:
    """The results in order. Each call has a fresh process, since peak memory never falls. Imports are shared."""
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["nsb._fitting.fit", "pytorch_optimizer", "scipy.stats", "pandas"])
    with ProcessPoolExecutor(jobs, context, max_tasks_per_child=1) as pool:
        for future in [pool.submit(function, *arguments) for arguments in calls]:
            yield future.result()


def timed(function: Callable[[], T]) -> tuple[T, float]:
    """The result, and the CPU seconds that it took."""
    began = cpu_seconds()
    return function(), cpu_seconds() - began


def cpu_seconds() -> float:
    """Of all this process's threads, and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
