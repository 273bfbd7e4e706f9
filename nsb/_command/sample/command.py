"""The command nsb-sample: particles of a saved bridge as tables. Torch is imported only once the options are good."""

import argparse
import io
import math
import pickle
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from nsb._command.sample.options import FORMATS, check, complete, count_from_the_start, make_parser
from nsb._util.errors import InputError
from nsb._util.files import write_whole, writing
from nsb._util.names import unused

if TYPE_CHECKING:
    from nsb._bridge.bridge import Bridge
    from nsb._process.sampling import Paths

_Table = dict[str, np.ndarray]

_MISTAKE = 2


def main(arguments: Sequence[str] | None = None) -> int:
    # As an exception, SIGTERM lets a half-written table be removed.
    handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            _run(make_parser().parse_args(arguments))
    except (InputError, OSError) as error:
        _tell(f"error: {error}")
        return _MISTAKE
    except KeyboardInterrupt:
        _tell("interrupted")
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0


def _run(options: argparse.Namespace) -> None:
    from nsb._command.sample.training_data import TrainingData
    from nsb._util.stores import kind_of

    data, options.cells = TrainingData.of(_folder(options.run)), kind_of(options.starts) == "anndata"
    complete(options)
    if options.export:
        return _export(options)
    paths_file, ends_file = _files(options)

    from nsb._command.sample.loading import load_run
    from nsb._data import write_table
    from nsb._problem.clock import Clock

    bridge = load_run(options.run, options.config)
    if bridge.clock == Clock():
        bridge = replace(bridge, clock=data.clock)
    count_from_the_start(options, bridge.clock)
    check(options, bridge)
    _warn_unless_converged(bridge)
    if options.starts and bridge.replicates:
        from nsb._bridge.intervals import LEFT_OUT

        print(f"The _low and _high ends are 90% intervals from {len(bridge.replicates)} replicates. {LEFT_OUT}")
    if options.cells:
        from nsb._command.sample.cell_forecast import forecast_cells

        return forecast_cells(bridge, data, options, ends_file)
    if options.starts:
        from nsb._command.sample.forecast import forecast

        return forecast(bridge, options, ends_file)
    tables = _Tables(bridge, options)
    if paths_file is None:
        rows = {ends_file: write_table((tables.ends(*chunk) for chunk in _chunks(bridge, options)), ends_file)}
    else:
        # One simulation feeds both tables, so the ends wait on disk while the paths are written.
        with writing(ends_file.parent):
            ends_file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=ends_file.parent) as spool:
                paths = _paths_keeping_ends(_chunks(bridge, options), tables, spool)
                rows = {paths_file: write_table(paths, paths_file)}
                rows[ends_file] = write_table(_kept_ends(spool), ends_file)
    for file, count in rows.items():
        print(f"Wrote {count:,} rows to {file}")


def _export(options: argparse.Namespace) -> None:
    if (file := options.export).is_dir() or (file.exists() and not options.force):
        raise InputError(f"{file} exists; change --export, or add --force to replace a file")

    import torch

    from nsb._bridge.controller import exported
    from nsb._command.sample.loading import load_run

    bridge = load_run(options.run, options.config)
    _warn_unless_converged(bridge)
    torch.export.save(exported(bridge.controller(), bridge.dim), content := io.BytesIO())
    write_whole(file, content.getvalue())
    print(f"Wrote the controller to {file}. It takes the time since the start, and {', '.join(bridge.columns)}.")


def _warn_unless_converged(bridge: "Bridge") -> None:
    if not bridge.report.converged:
        _tell(f"warning: this bridge has not converged. {' '.join(bridge.report.reasons)}")


def _folder(run: Path) -> Path:
    return run.parent if run.is_file() else run


def _files(options: argparse.Namespace) -> tuple[Path | None, Path]:
    """The table of paths, if it is wanted, and that of their ends."""
    if options.no_paths and (options.times or options.log_density):
        raise InputError("--times and --log-density apply to the paths, but --no-paths is given")
    folder = options.out or _folder(options.run) / "samples"
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower()[1:] in (*FORMATS, "h5ad")):
        raise InputError(f"--out must be a folder, but got the file name {folder}; --format chooses the kind of file")
    names = ("origin_paths", "origins") if options.origins else ("paths", "forecast" if options.starts else "deaths")
    only_ends = options.no_paths or options.starts
    paths, ends = (folder / f"{name}.{options.format}" for name in names)
    figures = [ends.with_suffix(suffix) for suffix in (".png", ".pdf") if options.starts and not options.cells]
    for file in [ends, *figures] if only_ends else [paths, ends]:
        if file.is_dir():
            raise InputError(f"{file} is a folder; change --out")
        if file.exists() and options.cells and options.starts.exists() and file.samefile(options.starts):
            raise InputError(f"{file} is the file of --starts, which is never changed; change --out")
        if file.exists() and not options.force:
            raise InputError(f"{file} exists; change --out, or add --force to replace it")
    return None if only_ends else paths, ends


def _chunks(bridge: "Bridge", options: argparse.Namespace) -> Iterator[tuple[int, "Paths"]]:
    """Particles a few at a time, each lot with the number of its first."""
    from nsb._process.sampling import lots

    times = [0.0] if options.no_paths else options.times and sorted(set(options.times))
    if options.origins and times:
        times = sorted({0.0, *times})  # the origins are the places at time 0
    for rows, seed in lots(options.count, (len(times) + 2 if times else 24) * (bridge.dim + 4), options.seed):
        first, n = rows.start, rows.stop - rows.start
        if options.origins:
            yield first, bridge.origin_paths(options.origins[0], options.origins[1:], n, times, seed)
        else:
            yield first, bridge.sample(n, times, seed)


class _Tables:
    """Turns a lot of particles into columns. The user's coordinates keep their names, and the others give way."""

    def __init__(self, bridge: "Bridge", options: argparse.Namespace) -> None:
        self.bridge, self.origins, self.log_density = bridge, bool(options.origins), options.log_density
        self.origin = bridge.clock.origin
        self.names: dict[str, str] = {}
        weighs = bridge.prior.births != 0
        for role in ("time", "particle", "alive", *["weight"] * weighs, *["log_density"] * self.log_density):
            wanted = bridge.clock.column if role == "time" else role
            name = unused(wanted, [*bridge.columns, *self.names.values()])
            if name != wanted:
                _tell(f"the name {wanted!r} is taken, so that column is called {name!r}")
            self.names[role] = name

    def paths(self, first: int, paths: "Paths") -> _Table:
        k, n, _ = paths.positions.shape
        t, x, alive = paths.times.repeat(n), paths.positions.transpose(0, 1).flatten(0, 1), paths.alive.T.flatten()
        table = self._table(first, paths, x, time=t + self.origin, alive=alive)
        if paths.family is not None:
            table[self.names["weight"]] = paths.weights.T.flatten().numpy()
        if self.log_density:
            values = t.new_full((k * n,), math.nan)
            if alive.any():
                values[alive] = self.bridge.log_density(t[alive], x[alive])
            table[self.names["log_density"]] = values.numpy()
        return table

    def ends(self, first: int, paths: "Paths") -> _Table:
        from nsb._process.sampling import particulars

        taken = [*self.bridge.columns, *self.names.values()]
        known = {unused(name, taken): each for name, each in particulars(paths).items()}
        if self.origins:
            return self._table(first, paths, paths.positions[0]) | known
        known |= {} if paths.family is None else {self.names["weight"]: paths.end_weights.numpy()}
        died = paths.death_time.isfinite().numpy()
        table = self._table(first, paths, paths.death_place, time=paths.death_time + self.origin) | known
        return {name: column[died] for name, column in table.items()}

    def _table(self, first: int, paths: "Paths", places: Any, **own: Any) -> _Table:
        n = len(paths.death_time)
        table = {self.names["particle"]: np.arange(first, first + n).repeat(len(places) // n)}
        table |= {self.names[role]: column.numpy() for role, column in own.items()}
        return table | dict(zip(self.bridge.columns, places.T.numpy(), strict=True))


def _paths_keeping_ends(chunks: Iterator[tuple[int, "Paths"]], tables: _Tables, spool: IO[bytes]) -> Iterator[_Table]:
    for chunk in chunks:
        pickle.dump(tables.ends(*chunk), spool)  # a file with no name, which only this process reads back
        yield tables.paths(*chunk)


def _kept_ends(spool: IO[bytes]) -> Iterator[_Table]:
    size = spool.tell()
    spool.seek(0)
    while spool.tell() < size:
        yield pickle.load(spool)


def _tell(message: str) -> None:
    print(f"nsb-sample: {message}", file=sys.stderr, flush=True)
