"""The estimates of the data's laws that the start is built on."""

import torch

from nsb._closed_form.mixture import Mixture, Slices, hermite
from nsb._closed_form.validated import validated_mixture
from nsb._process.timetable import Histogram, Timetable
from nsb._samples.times import _shares
from nsb._util.random import stream


def test_the_kernel_hardly_widens_the_law_of_the_times():
    t = 0.5 + 0.1 * torch.special.ndtri((torch.arange(1000) + 0.5) / 1000)
    timetable = Timetable(Histogram(_shares(t, None, width=0.05)))
    smoothed, _ = timetable.later_deaths(torch.zeros(1), (torch.arange(1000) + 0.5) / 1000)
    assert abs(smoothed.std() / t.std() - 1) < 0.03  # a plain kernel adds 12%


def validated_size(places, first):
    rows = Slices(hermite(torch.ones(1), torch.ones(4)), places.T[None])
    return validated_mixture(rows, Mixture.fit(rows, first), 64).size


def test_a_mixture_grows_only_while_held_out_rows_gain():
    with stream(0, "test"):
        noise, angles = torch.randn(2000, 2), 7 * torch.rand(2000, 1)
        assert validated_size(noise, 2) == 2
        assert validated_size(torch.cat([angles.cos(), angles.sin()], 1) + 0.03 * noise, 4) > 12
