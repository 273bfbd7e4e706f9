"""Has Parcels and OpenDrift write the files of this folder. Neither is a dependency of nsb.

    python make.py parcels3    # with parcels 3.1, zarr 2 and xarray 2025.1
    python make.py parcels4    # with parcels 4.0
    python make.py opendrift   # with opendrift 1.14

In each run, ten particles drift at 1 m/s for two days, and are written every six hours. Four are removed on the way.
The Zarr stores are zipped, since each is dozens of files.
"""

import shutil
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
HOUR = 3600.0
EDGE = 200_000.0  # metres east; a particle that passes it is deleted
RELEASES = HOUR * np.array([0, 0, 0, 0, 0, 0, 12, 12, 12, 12])
LIVES = HOUR * np.array([14.9, 26.9, 49.9, 99, 100, 101, 7.9, 27.9, 102, 103])  # the third outlasts the last output
X, Y = EDGE - LIVES, 1000.0 * np.arange(10) ** 2


def parcels3() -> None:
    import parcels

    def delete(particle, fieldset, time):
        if abs(particle.lon) > fieldset.edge:
            particle.delete()

    axes = {"lon": np.array([-1e6, 1e6]), "lat": np.array([-1e6, 1e6])}
    flow = parcels.FieldSet.from_data({"U": np.ones((2, 2)), "V": np.zeros((2, 2))}, axes, mesh="flat")
    flow.add_constant("edge", EDGE)
    for name, sign, times in (("parcels3", 1, RELEASES), ("parcels3_backward", -1, 48 * HOUR - RELEASES)):
        particles = parcels.ParticleSet(flow, parcels.ScipyParticle, lon=sign * X, lat=Y, time=times)
        store = HERE / f"{name}.zarr"
        output = particles.ParticleFile(store, outputdt=6 * HOUR, chunks=(10, 12))
        particles.execute([parcels.AdvectionEE, delete], runtime=51 * HOUR, dt=sign * HOUR, output_file=output)
        shutil.make_archive(str(store), "zip", store)
        shutil.rmtree(store)


def parcels4() -> None:
    import parcels
    from parcels._datasets.structured.generated import simple_UV_dataset

    def delete(particles, fieldset):
        particles.state = np.where(particles.x > EDGE, parcels.StatusCode.Delete, particles.state)

    fields = simple_UV_dataset(n_times=2, mesh="flat")
    fields["U"].data[:] = 1
    flow = parcels.FieldSet.from_sgrid_conventions(fields, mesh="flat")
    particles = parcels.ParticleSet(flow, x=X, y=Y, t=RELEASES.astype("m8[s]"))
    output = parcels.ParticleFile(HERE / "parcels4.parquet", outputdt=6 * HOUR, mode="w")
    particles.execute([parcels.kernels.AdvectionEE, delete], runtime=51 * HOUR, dt=HOUR, output_file=output)


def opendrift() -> None:
    from opendrift.models.oceandrift import OceanDrift

    degree = 111_320.0  # metres, on the equator
    for name, sign in (("opendrift", 1), ("opendrift_backward", -1)):
        model = OceanDrift(loglevel=50)
        model.set_config("general:use_auto_landmask", False)
        model.set_config("environment:constant:land_binary_mask", 0)
        model.set_config("environment:constant:x_sea_water_velocity", 1)
        model.set_config(f"drift:deactivate_{'east' if sign > 0 else 'west'}_of", sign * EDGE / degree)
        for x, y, release in zip(X, Y, RELEASES, strict=True):
            time = datetime(2021, 3, 1) + timedelta(seconds=sign * release)
            model.seed_elements(lon=sign * x / degree, lat=y / degree, time=time)
        steps = {"time_step": sign * HOUR, "time_step_output": sign * 6 * HOUR, "duration": timedelta(days=2)}
        model.run(outfile=str(HERE / f"{name}.nc"), export_variables=["z"], **steps)


if __name__ == "__main__":
    {"parcels3": parcels3, "parcels4": parcels4, "opendrift": opendrift}[sys.argv[1]]()
