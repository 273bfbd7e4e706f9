"""Two real processes on gloo."""

import os
import socket

import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import nsb
from nsb._command.train.ranks import Ranks
from nsb._exact.mixture import Mixture
from nsb._fitting.module import Rounds
from nsb._fitting.solver import Solver
from nsb._fitting.training import train as run_rounds
from tests.commands import MIXTURE, SETTINGS, TINY, logged_rounds, start, status, train

LONGER = {"rounds": 25, "paths": 256, "batch": 256}
RUN = [*MIXTURE, *TINY, "problem.samples=4000", *(f"{key}={value}" for key, value in LONGER.items())]
OPTIONS = {"accelerator": "cpu", "devices": None, "num_nodes": None}


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))


def record(file):
    """Keep this rank's weights and the first normal draws of its training, and skip the finishing."""
    randn, noise = torch.randn, []

    def spy(*shape, **options):
        noise.append(randn(*shape, **options))
        return noise[-1]

    def dump(module):
        torch.save({"noise": noise[0], "weights": module.state_dict()}, file)

    Rounds.on_train_start = lambda _: setattr(torch, "randn", spy)
    Rounds.on_train_end, Solver.finish = dump, lambda _: os._exit(0)


def record_with_the_first_ranks_noise(file):
    Rounds.global_rank = 0
    record(file)


def on_two_nodes(launcher, prepare, folder, *settings):
    """What each rank recorded."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(find_free_network_port())}

    def variables(rank):
        if launcher == "torchrun":
            return {"RANK": rank, "GROUP_RANK": rank, "LOCAL_RANK": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "1"}
        names = {"PROCID": rank, "NODEID": rank, "LOCALID": "0", "NTASKS": "2", "NNODES": "2"}  # as by srun -n 2
        return {f"SLURM_{name}": value for name, value in (names | {"JOB_NAME": "nsb"}).items()}

    command, processes = [*MIXTURE, *TINY, "rounds=2", *settings, "logger=none", "trainer.num_nodes=2"], []
    for rank in "01":
        out = f"out={folder / rank}"
        processes.append(start([*command, out], prepare, folder / f"{rank}.pt", **shared, **variables(rank)))
    assert [status(process) for process in processes] == [0, 0]
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def test_two_devices_make_one_accurate_run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    result = train(*RUN, "trainer.devices=2")
    assert result.status == 0, result.err
    assert "unused" not in capfd.readouterr().err  # which torch writes past Python
    (folder,) = tmp_path.glob("runs/*")
    bridge, exact = nsb.load(folder), Mixture(dim=1)
    assert logged_rounds(folder) == bridge.history
    # Over seeds, the error lies between 1% and 3% at this length. The prior scores 100%.
    assert exact.reference(4000).score(bridge).path_error < 0.06


def test_two_ranks_with_equal_noise_are_exactly_one_process_with_half_the_rows(tmp_path):
    """The mean of two equal numbers is exact, so any sum in place of a mean, or undivided batch, shows."""
    doubled = (f"{key}={2 * SETTINGS[key]}" for key in ("paths", "batch"))
    first, _ = on_two_nodes("torchrun", record_with_the_first_ranks_noise, tmp_path, *doubled)
    alone = Solver(Mixture(dim=1).problem(40), **SETTINGS | {"rounds": 2})
    run_rounds(alone, accelerator="cpu", devices=1)
    torch.testing.assert_close(first["weights"], Rounds(alone).state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
def test_ranks_on_two_nodes_draw_their_own_noise_and_share_their_weights(launcher, tmp_path):
    first, second = on_two_nodes(launcher, record, tmp_path)
    assert not torch.equal(first["noise"], second["noise"])
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert (tmp_path / "0/checkpoint.safetensors").exists()
    assert not (tmp_path / "1").exists()


def test_processes_on_one_machine_divide_its_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        with Ranks.of(OPTIONS | {"devices": 2}).sharing_threads():
            assert (torch.get_num_threads(), os.environ["OMP_NUM_THREADS"]) == (2, "2")
        assert torch.get_num_threads() == 4
    finally:
        torch.set_num_threads(threads)


def test_a_batch_script_without_srun_stays_one_process(monkeypatch):
    for name, value in {"NTASKS": "4", "PROCID": "0", "NNODES": "1", "JOB_NAME": "nsb"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert Ranks.of(OPTIONS).count == 1
    with pytest.raises(nsb.InputError, match="trainer.devices is 2, but srun started 4"):
        Ranks.of(OPTIONS | {"devices": 2})


def test_srun_decides_how_many_tasks_a_node_has(monkeypatch):
    step = {"NTASKS": "2", "PROCID": "0", "NNODES": "1", "STEP_ID": "0", "JOB_NAME": "nsb", "NTASKS_PER_NODE": "4"}
    for name, value in step.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    options = Ranks.of(OPTIONS).trainer_options()
    options["plugins"][0].validate_settings(options["devices"], options["num_nodes"])
    assert options["devices"] == 2
    monkeypatch.setenv("SLURM_NTASKS", "3")
    monkeypatch.setenv("SLURM_NNODES", "2")
    with pytest.raises(nsb.InputError, match="spread 3 unevenly over 2 nodes"):
        Ranks.of(OPTIONS)
