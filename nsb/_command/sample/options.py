"""The options of nsb-sample, and their checks."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._bridge.bridge import Bridge
    from nsb._problem.clock import Clock

FORMATS = ("csv", "tsv", "parquet", "npz")
_ONLY_FORECASTS = ("time_column", "start_time", "quantiles", "decimal", "encoding", "separator", "obsm", "fates")
_NEVER_FORECASTS = ("origins", "log_density", "no_paths")
_EXAMPLES = """examples:
  nsb-sample runs/storms -n 100000 --times 0,2,4,8 --format parquet
  nsb-sample runs/storms --origins 10,-53,48 --out newfoundland
  nsb-sample runs/storms --starts today.csv --times 4,8
  nsb-sample runs/cells --starts cells.h5ad --fates cell_type
  nsb-sample runs/docks --export controller.pt2
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def make_parser() -> argparse.ArgumentParser:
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
    add("--format", type=str.lower, choices=FORMATS, help="(default: csv)")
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
    add("--export", type=_path, metavar="FILE", help="only write the controller there, for torch.export.load")
    add("--force", action="store_true", help="replace tables that exist")
    add = parser.add_argument_group("forecasts").add_argument
    add(
        "--starts",
        type=_path,
        metavar="FILE",
        help="a file of living particles with the bridge's columns: write `forecast`, with each one's chance of "
        "dying, its survival at --times, and quantiles of its time and place of death. For AnnData, "
        "`forecast` is an .h5ad copy of it, with each cell's forecast in obs and obsm",
    )
    add("--time-column", metavar="NAME", help="the column of their times (default: as in training, or t, or time)")
    add("--start-time", metavar="T", help="one time for them all (default: that column, or else 0)")
    add("--quantiles", type=_shares, metavar="Q,...", help="(default: 0.05,0.5,0.95)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the file's decimal mark, if that is in doubt")
    add("--encoding", help="the file's text encoding, if it is not UTF-8")
    add("--separator", metavar="SIGN", help="what parts the file's values, such as space or tab, if that is in doubt")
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


def complete(options: argparse.Namespace) -> None:
    """Refuse options that do not go together, and fill in the defaults that depend on others."""
    for name in ("starts", "count", "times", "out", "format", *_NEVER_FORECASTS) if options.export else ():
        if getattr(options, name):
            raise InputError(f"--{name.replace('_', '-')} does not go with --export")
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


def count_from_the_start(options: argparse.Namespace, clock: "Clock") -> None:
    """Read the options that have times, which are on the data's own clock, as numbers on the bridge's."""

    def elapsed(text: str, option: str) -> float:
        return clock.elapsed(text, option) if clock.labels or clock.unit else _number(text)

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


def check(options: argparse.Namespace, bridge: "Bridge") -> None:
    end, what, own = bridge.horizon, "the horizon", bridge.clock.own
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
