import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path

import nsb
from nsb._fitting.solver import Solver
from nsb._plots import scene

pytestmark = pytest.mark.usefixtures("rough_density")


def posed(dim):
    starts = np.outer(np.linspace(-1, 1, 7), np.ones(dim))
    problem = nsb.Problem(nsb.Prior(1.0, 0.5), starts, nsb.Deaths([0.3, 0.6, 0.9], starts[:3]))
    return Solver(problem, steps=4, width=8).draft(), problem


@pytest.mark.parametrize("dim", [1, 2])
def test_the_cone_holds_the_living_and_the_curve_is_their_share(dim):
    (bridge, _), start = posed(dim), np.full(dim, 0.5)
    frame = pd.DataFrame([start], ["Nina"], bridge.columns)
    cone, curve = nsb.forecast_figure(bridge, frame, 0.25).axes
    assert cone.get_title() == "Nina, from t = 0.25"
    times, alive = curve.lines[0].get_data()
    assert alive[::64] == pytest.approx(bridge.survival(times[::64], frame, 0.25)[:, 0], abs=0.06)  # 4 standard errors
    paths = bridge.sample(2000, [0.99], 1, starts=frame, start_time=0.25)
    x = paths.positions[paths.alive].numpy()
    points = np.column_stack([np.full(len(x), 0.99), x])[:, -2:]
    for pieces, share in zip(cone.collections, (0.9, 0.5), strict=False):
        inside = Path(pieces.get_paths()[-1].vertices).contains_points(points)
        assert inside.mean() == pytest.approx(share, abs=0.07)  # 4 standard errors of the two samples


def test_figures_are_made_in_the_house_style_and_write_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(scene, "_PARTICLES", (500, 500))
    bridge, problem = posed(2)
    with matplotlib.rc_context({"font.size": 30}):
        figure = nsb.figures(bridge, problem)["mass"]
        assert figure._repr_png_().startswith(b"\x89PNG") and matplotlib.rcParams["font.size"] == 30
        assert {label.get_fontsize() for label in figure.axes[1].get_xticklabels()} == {8}
    assert figure.axes[1].lines[1].get_ydata()[-1] == pytest.approx(3 / 7)  # the data's own share
    assert not list(tmp_path.iterdir())
    with pytest.raises(nsb.InputError, match="dimension and horizon"):
        nsb.figures(bridge, posed(1)[1])
    with pytest.raises(nsb.InputError, match="at most 6 rows"):
        nsb.forecast_figure(bridge, np.zeros((7, 2)))
