"""Runs the blocks of docs/tutorial.md as a reader would, and checks what the page says of the results."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageSequence

from nsb._plots.style import DYING, LIVING
from tests.static import energy_distance

ROOT = Path(__file__).parents[2]
# The installed commands are tested with the wheel. Here they are the checkout's.
COMMANDS = "".join(
    f'{name}() {{ {shlex.join([sys.executable, *arguments])} "$@"; }}\n'
    for name, arguments in {"nsb-train": [str(ROOT / "train.py")], "nsb-sample": ["-m", "nsb._command.sample"]}.items()
)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The variables that the page's Python blocks leave behind, and the folder in which they ran."""
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    environment = os.environ | {"PYTHONPATH": str(ROOT), "WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.M | re.S)
    with contextlib.chdir(folder):
        for language, code in blocks:
            if language == "python":
                exec(code, names)
                continue
            assert language == "sh"
            done = subprocess.run(["bash", "-ec", COMMANDS + code], env=environment, capture_output=True, text=True)
            assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    return SimpleNamespace(**names, folder=folder / "river")


def test_the_verdict_is_good_and_the_pool_is_found(page):
    assert page.bridge.report.converged, page.bridge.report.reasons
    assert page.bridge.report.killed_mass == pytest.approx(np.isfinite(page.settled).mean(), abs=0.015)
    assert page.bridge.report.killed_mass == pytest.approx(2 / 3, abs=0.03)
    # The true rates are 0.62 and 0.13, and the prior's is 0.12 at both places.
    assert 0.3 < page.in_pool < 0.7 and page.by_bank < page.in_pool / 1.5


def test_simulated_grains_move_and_settle_like_the_real_ones(page):
    hours = page.afloat.index.to_numpy()
    assert hours.tolist() == [0, 2, 4, 6, 8]
    # Both samples together have a standard error of 0.008.
    assert page.afloat.grains.to_numpy() / 10_000 == pytest.approx((page.settled > hours[:, None]).mean(1), abs=0.03)
    assert page.afloat.east[8] == pytest.approx(page.place[np.isinf(page.settled), 0].mean(), abs=6)

    simulated = pd.read_csv(page.folder / "samples/deaths.csv")[["east", "north"]].to_numpy()[:2000]
    real = page.place[np.isfinite(page.settled)][:2000]
    assert energy_distance(simulated, real) < 0.5 < energy_distance(simulated + [0, 10], real)


def test_origins_agree_with_the_grains_that_really_settled_there(page):
    near = (abs(page.settled - 5) < 1.5) & (abs(page.place[:, 1] - 30) < 8)
    assert near.sum() > 200  # with the 500 origins, a standard error of 0.03
    assert page.northern == pytest.approx((page.start[near, 1] > 0).mean(), abs=0.1)
    assert 0.7 < page.northern < 0.97


def _columns_of(image, colour):
    """The column of each pixel above the legend that has about this hue."""
    hue, saturation, _ = np.moveaxis(np.asarray(image.convert("RGB").convert("HSV"), int), 2, 0)
    wanted = Image.new("RGB", (1, 1), colour).convert("HSV").getpixel((0, 0))[0]
    return np.nonzero(((abs(hue - wanted) < 8) & (saturation > 90))[: int(0.85 * image.height)])[1]


def test_the_animation_shows_the_living_move_east_and_the_dead_gather(page):
    with Image.open(page.folder / "animation.gif") as gif:
        frames = [(_columns_of(each, LIVING), _columns_of(each, DYING)) for each in ImageSequence.Iterator(gif)][::10]
    assert len(frames) == 5
    assert (np.diff([living.mean() for living, _ in frames]) > 20).all()
    assert len(frames[0][1]) == 0 and (np.diff([len(dead) for _, dead in frames]) > 0).all()


def test_each_figure_has_a_pdf(page):
    for name in ("paths", "living", "deaths", "mass", "convergence"):
        assert (page.folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(page.folder / f"{name}.png") as image:
            assert len(_columns_of(image, DYING if name in ("deaths", "mass") else LIVING)) > 500
