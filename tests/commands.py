"""Running nsb-train, in this process or in others, and reading back what it logged."""

import io
import json
import multiprocessing
import os
import signal
import struct
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

SETTINGS = {"rounds": 6, "paths": 64, "batch": 128, "steps": 8, "width": 16, "depth": 2, "experts": 4}
TINY = [*(f"{key}={value}" for key, value in SETTINGS.items()), "figures=false"]
MIXTURE = ["problem=mixture", "problem.dim=1", "problem.samples=40"]


class Result(NamedTuple):
    status: int
    out: str
    err: str


def train(*arguments):
    from nsb._command.train import main

    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(each) for each in arguments])
    return Result(status, out.getvalue(), err.getvalue())


def refusal(*arguments):
    """The message with which the command refuses, which must be its only line of error."""
    result = train(*arguments)
    assert result.status == 2
    (line,) = result.err.splitlines()
    assert line.startswith("nsb-train: error: ")
    return line


def start(arguments, prepare, *details, **environment):
    """Run the command in a process of its own, which first calls prepare(*details).

    The processes are forked from a server that has done the slow imports once.
    """
    import torch

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["nsb._command.train", "nsb._command.train.run", "pytorch_optimizer", "wandb"])
    job = [str(each) for each in arguments], prepare, details, os.environ | environment, torch.get_num_threads()
    process = context.Process(target=_child, args=job)
    process.start()
    return process


def status(process):
    process.join(300)
    if process.is_alive():
        process.kill()
        raise AssertionError("the command hangs")
    return process.exitcode


def _child(arguments, prepare, details, environment, threads):
    import torch

    from nsb._command.train import main

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it as ignored
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(threads)
    prepare(*details)
    raise SystemExit(main(arguments))


def wandb_run(folder):
    """The records of the folder's one offline run, by type."""
    from wandb.proto.wandb_internal_pb2 import Record

    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, at, message, records = file.read_bytes(), 7, b"", {}
    block, header = 2**15, struct.Struct("<IHB")  # LevelDB's log format
    while at < len(data):
        if -at % block < header.size:
            at += -at % block
        _, size, kind = header.unpack_from(data, at)
        at += header.size + size
        message += data[at - size : at]
        if kind in (1, 4):  # a whole record, or the last piece of one
            record, message = Record.FromString(message), b""
            name = record.WhichOneof("record_type")
            records.setdefault(name, []).append(getattr(record, name))
    return records


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def logged_rounds(folder):
    rows = (values(record.item) for record in wandb_run(folder)["history"])
    return [{key: value for key, value in row.items() if not key.startswith("_")} for row in rows if "round" in row]


def trained(problem, **settings):
    """The bridge of nsb.fit before its last match of the mass and its verdict, which most of a short run goes to."""
    from nsb._fitting.solver import Solver

    solver = Solver(problem, **settings)
    solver.persists = False
    while not solver.is_done:
        solver.step()
    return solver.draft()
