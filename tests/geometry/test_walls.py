"""Signed distances, and lines that meet a wall."""

import json

import numpy as np
import pytest
import shapely
import torch
import xarray

import nsb
from nsb._geometry.regions import read_regions
from nsb._geometry.wall import faces_of, in_columns, pack_wall, unpack_wall
from nsb._geometry.walls import Walls

ISLANDS = shapely.MultiPolygon(
    [shapely.Point(0, 0).buffer(1).difference(shapely.Point(0.2, 0).buffer(0.4)), shapely.box(2, -3, 2.001, 3)]
)
POINTS = torch.from_numpy(np.random.default_rng(0).uniform(-3, 3, (2000, 2)))


def mask(lon=(0, 1, 2, 3), lat=(3, 2, 1, 0)):
    return xarray.DataArray(
        [[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], {"lat": list(lat), "lon": list(lon)}
    )


def exact(land, x):
    return shapely.distance(land.boundary, shapely.points(x)) * np.where(shapely.contains_xy(land, *x.T), -1, 1)


def test_polygons_have_their_exact_distance_in_every_form(tmp_path):
    features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in ISLANDS.geoms]
    (tmp_path / "land.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    for given in (ISLANDS, list(ISLANDS.geoms), tmp_path / "land.geojson"):
        assert nsb.Wall.from_shapes(given).distance(0, POINTS) == pytest.approx(
            exact(ISLANDS, POINTS.numpy()), abs=1e-5
        )
    lake = nsb.Wall.from_shapes(ISLANDS, keep="inside")
    assert lake.distance(0, POINTS) == pytest.approx(-exact(ISLANDS, POINTS.numpy()), abs=1e-5)


def test_a_mask_is_its_cells_whichever_way_its_axes_run():
    land = shapely.union_all([shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5) for x, y in ((1, 2), (2, 2), (1, 1))])
    wanted = exact(land, POINTS.numpy())
    for given in (mask(), mask().T, mask().sortby("lat"), mask().to_dataset(name="anything")):
        assert nsb.Wall.from_mask(given).distance(0, POINTS) == pytest.approx(wanted)
    for lon, shift in (((300, 301, 302, 303), -60), ((358, 359, 0, 1), -2)):
        turned = nsb.Wall.from_mask(mask(lon))
        assert turned.distance(0, POINTS + torch.tensor([shift, 0])) == pytest.approx(wanted)


def test_a_coast_finds_its_columns_by_their_names():
    wall = nsb.Wall.from_mask(mask())
    x = torch.column_stack([POINTS[:, 1], POINTS.sum(1), POINTS[:, 0]])
    assert in_columns(wall, ("latitude", "wind", "longitude")).distance(0, x).equal(wall.distance(0, POINTS))
    with pytest.raises(nsb.InputError, match="say which two with coordinates"):
        in_columns(wall, ("a", "b", "c"))


@pytest.mark.parametrize(
    "wall",
    [
        nsb.Wall.plane([1, 2], 0.5),
        nsb.Wall.ball([0.3, 0], 2),
        nsb.Wall.ball(0.3, 1, keep="outside", coordinates=1),
        nsb.Wall.box([-1, -np.inf], [2, 1], absorbing=False),
        nsb.Wall.from_mask(mask(), tolerance=0.1),
        nsb.Wall.from_shapes(shapely.box(0, 0, 1, 2)),
        nsb.Wall(lambda t, x: x[:, 0] - x[:, 1].sin()),
        nsb.Wall(lambda t, x: x.numpy()[:, 0] - np.sin(x.numpy()[:, 1])),
    ],
)
def test_a_normal_is_the_gradient_and_a_wall_is_saved_whole(wall):
    t, move = torch.zeros(len(POINTS)).double(), 1e-6 * torch.tensor([0.6, -0.8]).double()
    faces = faces_of(wall, t, POINTS)
    change = faces_of(wall, t, POINTS + move).distance - faces.distance
    assert change == pytest.approx(faces.normal @ move, abs=1e-8)
    if stored := pack_wall(wall):
        copy = unpack_wall(stored)
        assert copy.distance(0, POINTS).equal(wall.distance(0, POINTS))
        assert (copy.absorbing, copy.tolerance) == (wall.absorbing, wall.tolerance)


def test_the_clear_part_of_a_line_touches_no_land_however_thin():
    x = POINTS[exact(ISLANDS, POINTS.numpy()) > 0]
    y = x + 0.4 * torch.from_numpy(np.random.default_rng(1).normal(size=x.shape))
    t = torch.zeros(len(x)).double()
    clear, _ = Walls([nsb.Wall.from_shapes(ISLANDS)]).contact(t, t, x, y, 1e-9)

    def meets(ends):
        return shapely.intersects(ISLANDS, shapely.linestrings(torch.stack([x, ends], 1).numpy()))

    assert meets(y).sum() > 150 and not meets(torch.lerp(x, y, clear[:, None])).any()
    assert ((clear < 1).numpy() & ~meets(y)).mean() < 0.003


def test_a_death_on_a_coast_is_in_a_region_on_either_side_of_it():
    x, normals = torch.tensor([[0.5, 2.0], [0.4, 2.0]]).double(), torch.tensor([[-1.0, 0], [0, 0]]).double()
    given = {"mask": mask(), "land": shapely.box(0.5, 0, 3, 3), "sea": 1 - mask(), "west": lambda x: x[:, 0] < 0.45}
    found = {name: region(x, normals).tolist() for name, region in read_regions(given, ("lon", "lat")).items()}
    assert found == {"mask": [True, False], "land": [True, False], "sea": [True, True], "west": [False, True]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nsb.Wall(3), "distance must be a function"),
        (lambda: nsb.Wall.plane([0, 0]), "normal must not be 0"),
        (lambda: nsb.Wall.plane(1, 0, "no"), "absorbing must be True or False"),
        (lambda: nsb.Wall.ball(0, -1), "radius must be positive"),
        (lambda: nsb.Wall.box([0, 1], [1, 1]), r"low must lie below high, but got 1 at index \[1\]"),
        (lambda: nsb.Wall.box(np.nan, 1), "low must be finite"),
        (lambda: nsb.Wall.ball([0, 0], 1, coordinates=[0]), "coordinates must be 2 distinct"),
        (lambda: nsb.Wall.from_mask(mask() * 0), "no coast"),
        (lambda: nsb.Wall.from_mask(mask() * 30), "only true and false"),
        (lambda: nsb.Wall.from_mask(mask().values), "must come from xarray"),
        (lambda: nsb.Wall.from_shapes(shapely.LineString([(0, 0), (1, 1)])), "has a LineString"),
        (lambda: nsb.Wall.from_shapes("nowhere.geojson"), "does not exist"),
        (lambda: nsb.Prior(1.0, walls=[lambda t, x: x]), "walls must be a list of nsb.Wall"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(nsb.InputError, match=message):
        make()
