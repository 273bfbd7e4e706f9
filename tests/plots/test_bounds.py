"""Deaths at the ends of a line."""

import numpy as np
import pytest

import nsb
from nsb._plots import planes
from tests.plots.drawing import line, scene_of


def test_each_absorbing_bound_shows_its_own_deaths_and_none_of_those_by_v():
    rng = np.random.default_rng(0)
    places = np.repeat([-1.0, 1.0, 0.3], [100, 300, 200])
    times = np.where(places < 0, 0.3, 0.6) + 0.05 * rng.normal(size=600)
    prior = nsb.Prior(1.0, 0.5, walls=[nsb.Wall.box(-1, 1)])
    figure = planes.draw_deaths(scene_of(nsb.Problem(prior, np.zeros(1000), nsb.Deaths(times, places, 0.6))))
    _, lower, upper = figure.axes
    for axes, name, mass, mean in ((lower, "lower", 0.1, 0.3), (upper, "upper", 0.3, 0.6)):
        t, density = line(axes, "data")
        assert name in axes.get_title()
        assert density.sum() * (t[1] - t[0]) == pytest.approx(mass, rel=1e-6)
        assert np.average(t, weights=density) == pytest.approx(mean, abs=0.015)  # three standard errors
        assert line(axes, "bridge")[1].any()
