"""Which process of how many this is, and starting the others where no launcher has.

Lightning's own launcher runs the whole command again in each process, sweeps included, and kills rank zero when another
rank fails, before it can save its last good state. So on one machine the other ranks are started here.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from typing import Any, Self

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from nsb._command.config import Config
from nsb._util.devices import CPU
from nsb._util.environment import private_environment
from nsb._util.errors import InputError, TrainingError

_GRACE = 10  # seconds for rank zero to notice by itself that another rank has died
_LOST = "another process of this run has died; the same command with resume=true goes on from the last checkpoint"


@dataclass(frozen=True)
class Ranks:
    accelerator: str
    devices: int
    nodes: int
    rank: int = 0
    launcher: str | None = None
    port: int = 0

    @classmethod
    def of(cls, options: Config) -> Self:
        devices, nodes, env = options["devices"], options["num_nodes"], os.environ
        launcher, rank, found = None, 0, (devices or 1, 1)
        # A batch script has SLURM's variables too, and may hold one process that should be left alone.
        in_step = "SLURM_STEP_ID" in env or (devices or 1) * (nodes or 1) > 1
        if all(name in env for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")):
            launcher, rank, each = "torchrun", int(env["RANK"]), int(env["LOCAL_WORLD_SIZE"])
            found = each, int(env["WORLD_SIZE"]) // each
        elif SLURMEnvironment.detect() and int(env["SLURM_NTASKS"]) > 1 and in_step:
            launcher, rank, count = "srun", int(env["SLURM_PROCID"]), int(env.get("SLURM_NNODES", nodes or 1))
            each, left_over = divmod(int(env["SLURM_NTASKS"]), count)
            if left_over or "," in env.get("SLURM_STEP_TASKS_PER_NODE", ""):  # as in 3,1; equal counts read 2(x2)
                raise InputError(
                    f"every node needs the same number of tasks, but srun spread {env['SLURM_NTASKS']} unevenly over "
                    f"{count} nodes; give it --ntasks-per-node"
                )
            found = each, count
        for key, stated, actual in zip(("devices", "num_nodes"), (devices, nodes), found, strict=True):
            if stated not in (None, actual):
                cause = f"{launcher} started {actual}" if launcher else "several nodes need torchrun or srun"
                raise InputError(f"trainer.{key} is {stated}, but {cause}")
        return cls(_accelerator(options["accelerator"], found[0]), *found, rank, launcher)

    @property
    def count(self) -> int:
        return self.devices * self.nodes

    @property
    def device(self) -> torch.device:
        return torch.device(self.accelerator)

    def trainer_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"accelerator": self.accelerator, "devices": self.devices, "num_nodes": self.nodes}
        options["plugins"] = [self._environment()]
        if self.count > 1:
            options["strategy"] = _PartlyUsed(find_unused_parameters=True)
        return options

    def _environment(self) -> Any:
        if self.count == 1:
            return LightningEnvironment()
        if self.launcher == "srun":
            # Lightning insists on this variable, which `srun -n` leaves unset, or at the value of the whole job.
            os.environ["SLURM_NTASKS_PER_NODE"] = str(self.devices)
            return SLURMEnvironment(auto_requeue=False)  # which would write a checkpoint of Lightning's
        return TorchElasticEnvironment() if self.launcher else _OneMachine(self)

    def broadcast(self, message: bytes | None = None) -> bytes | None:
        """Meet the other ranks, and return rank zero's message. Unless that is None, Lightning then takes the group."""
        environment = self._environment()
        backend = "gloo" if self.accelerator == "cpu" else "cpu:gloo,cuda:nccl"
        with private_environment(MASTER_ADDR=environment.main_address, MASTER_PORT=str(environment.main_port)):
            torch.distributed.init_process_group(backend, rank=self.rank, world_size=self.count)
        messages = [message]
        torch.distributed.broadcast_object_list(messages, device=CPU)
        if messages[0] is None:
            torch.distributed.destroy_process_group()
        return messages[0]

    @contextmanager
    def sharing_threads(self) -> Iterator[None]:
        """Divide the threads among the processes started here. All ranks need the same number, to round alike."""
        if self.count == 1:
            yield
            return
        threads = torch.get_num_threads()
        share = threads if self.launcher and "OMP_NUM_THREADS" in os.environ else max(threads // self.devices, 1)
        torch.set_num_threads(share)
        try:
            with private_environment(OMP_NUM_THREADS=str(share)):
                yield
        finally:
            torch.set_num_threads(threads)

    @contextmanager
    def together(self, follow: Callable[["Ranks"], None]) -> Iterator[Self]:
        """Have `follow` running in every other rank for the length of the block. It must be picklable."""
        if self.launcher or self.count == 1:
            yield self
            return
        own, context = replace(self, port=find_free_network_port()), multiprocessing.get_context("spawn")
        others = [context.Process(target=_follow, args=(follow, replace(own, rank=r))) for r in range(1, self.count)]
        over = threading.Event()
        try:
            for process in others:
                process.start()
            threading.Thread(target=_mind, args=([each.sentinel for each in others], over), daemon=True).start()
            yield own
        except RuntimeError as error:
            if not isinstance(error, TrainingError) and wait([each.sentinel for each in others], timeout=1):
                raise TrainingError(_LOST) from error
            raise
        finally:
            over.set()
            for process in filter(lambda each: each.pid, others):
                process.kill()
                process.join()


class _PartlyUsed(DDPStrategy):
    """Some updates leave a network without gradients, so DDP must look for unused parameters in all.

    At the first update in which it finds none, its C++ prints advice that cannot be filtered. So it gets an idle one.
    """

    def configure_ddp(self) -> None:
        module: Any = self.lightning_module
        module.idle = torch.nn.Parameter(torch.zeros(1, device=self.root_device))
        super().configure_ddp()
        del module.idle


class _OneMachine(LightningEnvironment):
    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self.ranks = ranks

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    @property
    def main_port(self) -> int:
        return self.ranks.port

    def local_rank(self) -> int:
        return self.ranks.rank

    def node_rank(self) -> int:
        return 0


def _accelerator(wanted: str, devices: int) -> str:
    gpus = 0 if wanted == "cpu" else torch.cuda.device_count()
    if wanted == "cpu" or (wanted == "auto" and not gpus):
        return "cpu"
    if gpus < devices:
        raise InputError(f"trainer.accelerator={wanted} needs {devices} CUDA device(s), but torch finds {gpus}")
    return "cuda"


def _follow(follow: Callable[[Ranks], None], ranks: Ranks) -> None:
    def leave_with_parent() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # rank zero answers for all
    threading.Thread(target=leave_with_parent, daemon=True).start()
    try:
        follow(ranks)
    except RuntimeError:
        time.sleep(2)  # if rank zero has hung up, it ends this process meanwhile and gives the cause itself
        raise
    threading.Event().wait()  # so that ending early always means failure


def _mind(sentinels: list[int], over: threading.Event) -> None:
    """A rank that dies before all have met would leave rank zero waiting for half an hour."""
    wait(sentinels)
    if not over.wait(_GRACE):
        print(f"nsb-train: error: {_LOST}", file=sys.stderr, flush=True)
        os._exit(1)
