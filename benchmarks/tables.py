"""Time and peak memory of reading a table of tracks: python -m benchmarks.tables [ROWS ...]."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import header, isolated, peak_megabytes, row, timed
from nsb._data import read_tracks_problem, write_table

CHUNK, LENGTH = 100_000, 50


def chunks(rows: int) -> Iterator[dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    for first in range(0, rows, CHUNK):
        index = np.arange(first, min(first + CHUNK, rows))
        x, y = rng.normal(size=(2, len(index))).round(5)
        yield {"id": index // LENGTH, "t": index % LENGTH / 4, "x": x, "y": y}


def measure(path: Path) -> tuple[float, float]:
    return timed(lambda: read_tracks_problem(path))[1], peak_megabytes()


def main() -> None:
    header("format", "rows", "file, MB", "CPU time, s", "peak memory, MB")
    for suffix in ("csv", "parquet", "npz"):
        for rows in [int(each) for each in sys.argv[1:]] or [1_000_000, 10_000_000]:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"tracks.{suffix}")
                write_table(chunks(rows), path)
                ((seconds, peak),) = isolated(measure, [(path,)])
                row(suffix, f"{rows:,}", f"{path.stat().st_size / 1e6:.0f}", f"{seconds:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    main()
