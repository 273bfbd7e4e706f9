"""nsb-sample --starts cells.h5ad: each cell's forecast, in a copy of the file."""

import argparse
from pathlib import Path

from nsb._bridge.bridge import Bridge
from nsb._command.sample.training_data import TrainingData
from nsb._data.files.ann_data import open_cells
from nsb._data.files.ann_data_copy import write_copy
from nsb._forecasts.arrows import Canvas
from nsb._forecasts.cells import Asked, entries
from nsb._forecasts.starts import Starts


def forecast_cells(bridge: Bridge, data: TrainingData, options: argparse.Namespace, file: Path) -> None:
    where = options.obsm or data.obsm, options.time_column, options.start_time, data.missing
    with open_cells(options.starts, "--starts") as cells:
        starts = Starts.of(bridge, cells, *where, options.fates, lambda name: "--" + name.replace("_", "-"))
        canvas = Canvas.of(cells, starts, bridge.columns)
    if left := int((~starts.usable).sum()):
        print(f"{left:,} cells have no position, or no time within the bridge's, and get no forecast.")
    asked = Asked(options.times, options.quantiles, options.count or starts.paths, options.seed)
    print(f"Forecasting {len(starts.x):,} cells of {options.starts}, from {asked.paths:,} paths each.", flush=True)
    obs, obsm, layers, record = entries(bridge, starts, canvas, asked)
    parts = {"obs": obs, "obsm": obsm, "layers": layers}
    write_copy(options.starts, file, parts | {"uns": {"nsb": {"run": str(options.run.absolute())} | record}})
    listed = (f"  {f'{part}:':<5} {', '.join(own)}" for part, own in parts.items() if own)
    print(f"Wrote a copy to {file}, with", *listed, sep="\n")
