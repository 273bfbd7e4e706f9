import pytest
import torch

import nsb
from tests.fixtures.make import HERE, PLACES


@pytest.fixture(scope="module")
def bridge():
    return nsb.load(HERE / "bridge4-checkpoint4")


def test_each_row_waits_at_its_start_until_its_own_time(bridge):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(30, 2, generator=generator, dtype=torch.float64) + torch.tensor([0, 10])
    t = torch.linspace(0.3, 2, 30, dtype=torch.float64)[torch.randperm(30, generator=generator)]
    paths = bridge.sample(3, [0, *t.tolist()], starts=x, start_time=t, steps=8)  # more start times than steps
    x, t = x.repeat_interleave(3, 0), t.repeat_interleave(3)
    waiting = paths.times[:, None] <= t
    still = (paths.positions == x).all(2)
    assert still[waiting].all() and paths.alive[waiting].all()
    assert not still[~waiting & paths.alive].any()


def test_a_start_at_the_horizon_survives_where_it_is(bridge):
    paths = bridge.sample(2, starts=PLACES[0], start_time=2)
    assert paths.times.unique().tolist() == [2] and paths.death_time.isinf().all()
    assert paths.death_place.tolist() == [PLACES[0]] * 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"start_time": 1}, "start_time needs starts"),
        ({"starts": PLACES, "start_time": [0, 1]}, r"start_time must be a number or have shape \(4,\)"),
        ({"starts": PLACES, "start_time": 3}, "start_time must lie between 0 and the horizon 2"),
        ({"starts": [[1, 2, 3]]}, r"starts must have shape \(n, 2\)"),
        ({"starts": torch.zeros(0, 2)}, "starts must have at least one row"),
    ],
)
def test_unusable_starts_are_refused(bridge, given, message):
    with pytest.raises(nsb.InputError, match=message):
        bridge.sample(5, **given)
