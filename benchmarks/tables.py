"""Time and peak memory of reading a table of tracks: python -m benchmarks.tables [ROWS ...]."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nsb._data import read_tracks_problem, write_table

CHUNK, LENGTH = 100_000, 50


def chunks(rows: int) -> Iterator[dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    for first in range(0, rows, CHUNK):
        row = np.arange(first, min(first + CHUNK, rows))
        x, y = rng.normal(size=(2, len(row))).round(5)
        yield {"id": row // LENGTH, "t": row % LENGTH / 4, "x": x, "y": y}


def measure(path: Path) -> tuple[float, float]:
    began = time.process_time()
    read_tracks_problem(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.process_time() - began, peak / 1e6


def main() -> None:
    print("| format | rows | file, MB | CPU time, s | peak memory, MB |\n| --- | --- | --- | --- | --- |")
    for suffix in ("csv", "parquet", "npz"):
        for rows in [int(each) for each in sys.argv[1:]] or [1_000_000, 10_000_000]:
            # A fresh process for each reading, since peak memory never falls.
            with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
                path = Path(folder, f"tracks.{suffix}")
                write_table(chunks(rows), path)
                seconds, peak = pool.apply(measure, (path,))
                print(f"| {suffix} | {rows:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
