"""What all figures share: colours, sizes, labels and files."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from PIL import Image

# From the palette of Okabe and Ito, which survives every common colour blindness.
LIVING, DYING, STARTS, DATA, FAINT = "#0072B2", "#D55E00", "#009E73", "#000000", "#999999"
WIDTH = 7.2  # inches: two columns of a journal

_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei")
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 6),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "figure.dpi": 200,
    "grid.color": "#DDDDDD",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # journals refuse the default Type 3 fonts
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw alike whatever the caller's matplotlib settings are, and put those back afterwards."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in installed)]
    with matplotlib.style.context(["default", _STYLE, {"font.family": fonts}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it would be repeated for each letter of each label
        yield


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=120)
        return picture.getvalue()


def canvas(height: float, width: float = WIDTH, **options: Any) -> Figure:
    figure = _Figure(figsize=(width, height), **{"layout": "constrained", **options})
    FigureCanvasAgg(figure)
    return figure


def panels(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = canvas(height, width)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def name_axes(axes: Axes, x: str, y: str) -> None:
    """Label the axes with plain text, in which a user's dollar signs mean nothing."""
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)


def add_legend(figure: Figure) -> None:
    """One legend under all the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        inches = sum(0.45 + 0.06 * len(label) for label in entries)
        columns = math.ceil(len(entries) / math.ceil(inches / figure.get_figwidth()))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def with_palette(image: Image.Image) -> Image.Image:
    """The picture in few colours, which makes a small file."""
    result = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    # Each colour is a mean of its neighbours, which would leave the paper faintly grey.
    colours = np.reshape(result.getpalette() or [], (-1, 3))
    colours[colours.sum(1).argmax()] = 255
    result.putpalette(colours.flatten().tolist())
    return result


def settled(figure: Figure) -> Figure:
    """Lay the figure out now. That makes its ticks, which would otherwise take the style in force when it is drawn."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    return figure


def save(figure: Figure, folder: Path, name: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    settled(figure).set_layout_engine(None)  # once for both files: left on, it costs a second drawing of each
    figure.savefig(path)
    figure.savefig(path.with_suffix(".pdf"), dpi=300, metadata={"CreationDate": None})
    return path
