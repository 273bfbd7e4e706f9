"""The command nsb-sample: particles of a saved bridge as tables. Torch is imported only once the options are good."""

import argparse
import math
import pickle
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NoReturn

import numpy as np

from nsb._util.errors import InputError
from nsb._util.files import writing
from nsb._util.names import unused

if TYPE_CHECKING:
    from nsb._bridge.bridge import Bridge
    from nsb._command.training_data import TrainingData
    from nsb._data.own_clock import OwnClock
    from nsb._process.sampling import Paths

_Table = dict[str, np.ndarray]

_FORMATS = ("csv", "tsv", "parquet", "npz")
_MISTAKE = 2
_ONLY_FORECASTS = ("time_column", "start_time", "quantiles", "decimal", "encoding", "obsm", "fates")
_NEVER_FORECASTS = ("origins", "log_density", "no_paths")
_EXAMPLES = """examples:
  nsb-sample runs/storms -n 100000 --times 0,2,4,8 --format parquet
  nsb-sample runs/storms --origins 10,-53,48 --out newfoundland
  nsb-sample runs/storms --starts today.csv --times 4,8
  nsb-sample runs/cells --starts cells.h5ad --fates cell_type
"""


def main(arguments: Sequence[str] | None = None) -> int:
    # As an exception, SIGTERM lets a half-written table be removed.
    handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            _run(_parser().parse_args(arguments))
    except (InputError, OSError) as error:
        _tell(f"error: {error}")
        return _MISTAKE
    except KeyboardInterrupt:
        _tell("interrupted")
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nsb-sample",
        description="Simulate a bridge, and write the tables `paths` and `deaths` in its own columns and units.\n"
        "With --starts, forecast what becomes of your own particles instead.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("run", metavar="DIR", type=_path, help="a run folder of nsb-train, or a folder that bridge.save wrote")
    add("-n", "--count", type=_count, metavar="N", help="how many particles (default: 1000, or 2500 for each start)")
    add("--times", metavar="T,...", help="when to record the paths (default: 21 even times)")
    add("--seed", type=int, default=0, help="the same seed and options give the same tables (default: %(default)s)")
    add("-o", "--out", type=_path, metavar="FOLDER", help="where to write (default: DIR/samples)")
    add("--format", type=str.lower, choices=_FORMATS, help="(default: csv)")
    add(
        "--origins",
        metavar="T,Z,...",
        help="write `origins` and `origin_paths` instead, for particles that die at this time and place",
    )
    add("--log-density", action="store_true", help="add the log density of the living to each row of the paths")
    add("--no-paths", action="store_true", help="write only the deaths, or only the origins")
    add(
        "--config",
        "--prior-config",
        type=_path,
        metavar="YAML",
        help="a config, such as DIR/config.yaml, that names the prior's functions or your own network; they are run",
    )
    add("--force", action="store_true", help="replace tables that exist")
    add = parser.add_argument_group("forecasts").add_argument
    add(
        "--starts",
        type=_path,
        metavar="FILE",
        help="a table of living particles with the bridge's columns: write `forecast`, with each one's chance of "
        "dying, its survival at --times, and quantiles of its time and place of death. For an .h5ad file, "
        "`forecast` is a copy of it, with each cell's forecast in obs and obsm",
    )
    add("--time-column", metavar="NAME", help="the column of their times (default: as in training, or t, or time)")
    add("--start-time", metavar="T", help="one time for them all (default: that column, or else 0)")
    add("--quantiles", type=_shares, metavar="Q,...", help="(default: 0.05,0.5,0.95)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the file's decimal mark, if that is in doubt")
    add("--encoding", help="the file's text encoding, if it is not UTF-8")
    add("--obsm", metavar="KEY", help="the embedding of an .h5ad file (default: as in training, or else X)")
    add("--fates", metavar="NAME", help="a column of obs: add each cell's chance of ending among each of its labels")
    return parser


def _path(text: str) -> Path:
    try:
        return Path(text).expanduser()
    except RuntimeError:  # ~ followed by a name that is no user's
        return Path(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _count(text: str) -> int:
    if not (_number(text) >= 1 and _number(text).is_integer()):
        raise argparse.ArgumentTypeError(f"must be a positive whole number, but got {text!r}")
    return int(_number(text))


def _items(text: str) -> list[str]:
    return text.strip("[] ").split(",")


def _shares(text: str) -> list[float]:
    shares = [_number(each) for each in _items(text)]
    if not all(0 <= each <= 1 for each in shares):
        raise argparse.ArgumentTypeError(f"must be numbers from 0 to 1, but got {text!r}")
    return shares


def _complete(options: argparse.Namespace) -> None:
    """Refuse options that do not go together, and fill in the defaults that depend on others."""
    for name in _ONLY_FORECASTS if options.starts is None else _NEVER_FORECASTS:
        if (value := getattr(options, name)) is not None and value is not False:
            rule = "needs" if options.starts is None else "does not go with"
            raise InputError(f"--{name.replace('_', '-')} {rule} --starts")
    if options.time_column is not None and options.start_time is not None:
        raise InputError("--time-column and --start-time both give the time; choose one")
    if options.cells and options.format:
        raise InputError("--format does not go with an .h5ad file, whose forecast is a copy of it")
    if not options.cells and (options.obsm or options.fates):
        raise InputError(f"--{'obsm' if options.obsm else 'fates'} needs an .h5ad file as --starts")
    options.format = "h5ad" if options.cells else options.format or "csv"
    if not options.cells:
        options.count = options.count or (1000 if options.starts is None else 2500)
    options.quantiles = options.quantiles or [0.05, 0.5, 0.95]


def _count_from_the_start(options: argparse.Namespace, clock: "OwnClock") -> None:
    """Read the options that have times, which are on the data's own clock, as numbers on the bridge's."""

    def elapsed(text: str, option: str) -> float:
        return clock.elapsed(text, option) if clock.labels else _number(text)

    if options.start_time is not None:
        options.start_time = elapsed(options.start_time, "--start-time")
    for name in ("times", "origins"):
        if (text := getattr(options, name)) is not None:
            items = _items(text)
            timed = len(items) if name == "times" else 1
            values = [elapsed(each, f"a time of --{name}") for each in items[:timed]] + [*map(_number, items[timed:])]
            if not all(map(math.isfinite, values)):
                raise InputError(f"--{name} must be numbers with commas between them, but got {text!r}")
            setattr(options, name, values)


def _run(options: argparse.Namespace) -> None:
    from nsb._command.training_data import TrainingData
    from nsb._data.h5ad import is_h5ad

    data, options.cells = TrainingData.of(_folder(options.run)), is_h5ad(options.starts)
    _complete(options)
    _count_from_the_start(options, data.clock)
    paths_file, ends_file = _files(options)

    from nsb._command.priors import load_run
    from nsb._data import write_table

    bridge = load_run(options.run, options.config)
    _check(options, bridge, data.clock)
    if not bridge.report.converged:
        _tell(f"warning: this bridge has not converged. {data.clock.retold(' '.join(bridge.report.reasons))}")
    if options.cells:
        from nsb._command.cell_forecast import forecast_cells

        return forecast_cells(bridge, data, options, ends_file)
    if options.starts:
        from nsb._command.forecast import forecast

        return forecast(bridge, data, options, ends_file)
    tables = _Tables(bridge, data, options)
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


def _folder(run: Path) -> Path:
    return run.parent if run.is_file() else run


def _files(options: argparse.Namespace) -> tuple[Path | None, Path]:
    """The table of paths, if it is wanted, and that of their ends."""
    if options.no_paths and (options.times or options.log_density):
        raise InputError("--times and --log-density apply to the paths, but --no-paths is given")
    folder = options.out or _folder(options.run) / "samples"
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower()[1:] in (*_FORMATS, "h5ad")):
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


def _check(options: argparse.Namespace, bridge: "Bridge", clock: "OwnClock") -> None:
    end, what, own = bridge.horizon, "the horizon", clock.own
    span = f"{own(0):g} to the horizon {own(end):g}"
    if options.origins:
        if len(options.origins) != 1 + bridge.dim:
            columns = ", ".join(bridge.columns[:6]) + (", ..." if bridge.dim > 6 else "")
            raise InputError(f"--origins must be a time and then {columns}, but got {len(options.origins)} numbers")
        if not 0 <= options.origins[0] <= end:
            raise InputError(f"--origins needs a time from {span}, but got {own(options.origins[0]):g}")
        end, what = options.origins[0], "the death at"
    for t in options.times or []:
        if not 0 <= t <= end:
            raise InputError(
                f"--times must lie between {own(0):.15g} and {what} {own(end):.15g}, but got {own(t):.15g}"
            )
    if options.start_time is not None and not 0 <= options.start_time <= end:
        got = own(options.start_time)
        raise InputError(f"--start-time must lie between {own(0):g} and the horizon {own(end):g}, but got {got:g}")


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

    def __init__(self, bridge: "Bridge", data: "TrainingData", options: argparse.Namespace) -> None:
        self.bridge, self.origins, self.log_density = bridge, bool(options.origins), options.log_density
        self.origin = data.clock.origin
        self.names: dict[str, str] = {}
        for role in ("time", "particle", "alive", *["log_density"] * self.log_density):
            wanted = data.time_column if role == "time" else role
            name = unused(wanted, [*bridge.columns, *self.names.values()])
            if name != wanted:
                _tell(f"the name {wanted!r} is taken, so that column is called {name!r}")
            self.names[role] = name

    def paths(self, first: int, paths: "Paths") -> _Table:
        k, n, _ = paths.positions.shape
        t, x, alive = paths.times.repeat(n), paths.positions.transpose(0, 1).flatten(0, 1), paths.alive.T.flatten()
        table = self._table(first, paths, x, time=t + self.origin, alive=alive)
        if self.log_density:
            values = t.new_full((k * n,), math.nan)
            if alive.any():
                values[alive] = self.bridge.log_density(t[alive], x[alive])
            table[self.names["log_density"]] = values.numpy()
        return table

    def ends(self, first: int, paths: "Paths") -> _Table:
        if self.origins:
            return self._table(first, paths, paths.positions[0])
        died = paths.death_time.isfinite().numpy()
        table = self._table(first, paths, paths.death_place, time=paths.death_time + self.origin)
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


if __name__ == "__main__":
    sys.exit(main())
