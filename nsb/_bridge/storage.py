"""The saved form of a bridge, which docs/format.md describes."""

from dataclasses import asdict, fields, replace
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch

from nsb._bridge.replicate import Replicate
from nsb._bridge.report import Report
from nsb._bridge.saved_leg import pack_leg, unpack_leg
from nsb._bridge.saved_prior import PARTS, WarpedPrior, differences, pack_prior, probe, unpack_parts
from nsb._geometry.walls import Obstacles, Walls
from nsb._networks.custom import Make
from nsb._problem.clock import Clock
from nsb._problem.marginals import Points
from nsb._problem.prior import Prior, posed_on
from nsb._problem.releases import Releases
from nsb._process.chain import FittedLeg
from nsb._util.archive import Archive
from nsb._util.errors import InputError
from nsb._util.random import private_randomness

FILE = "bridge.safetensors"
_ARCHIVE = Archive("bridge", version=4)


class Contents(NamedTuple):
    """All that a bridge is made of."""

    legs: tuple[FittedLeg, ...]
    starts: Points
    steps: int
    columns: tuple[str, ...]
    report: Report
    history: list[dict[str, float]]
    clock: Clock
    replicates: tuple[Replicate, ...]


class MissingPrior(InputError):
    """The file cannot hold these parts of the prior, and they were not given."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self.cause = f"the prior of {path} has Python functions ({', '.join(names)}), which are not saved"
        super().__init__(f"{self.cause}; give it again, as in nsb.load(folder, prior=prior)")


class MissingNetwork(InputError):
    """The file holds only the weights of a user's network, and its code was not given."""

    def __init__(self, path: Path, name: str) -> None:
        self.cause = f"{path} was trained with a network of your own ({name}), whose code is not saved"
        super().__init__(f"{self.cause}; give it again, as in nsb.load(folder, network=make)")


def write(bridge: Contents, folder: str | PathLike[str]) -> None:
    first, *later = bridge.legs
    prior = first.potentials.dynamics.prior
    tree: dict[str, Any] = {
        "columns": bridge.columns,
        "clock": asdict(bridge.clock) | {"labels": list(bridge.clock.labels.items())},
        "steps": bridge.steps,
        "prior": pack_prior(prior),
        "probes": probe(prior, replace(first.units, horizon=bridge.legs[-1].end), bridge.starts.rows),
        "starts": asdict(bridge.starts),
        **pack_leg(first),
        "later": [pack_leg(leg) for leg in later],
        "report": asdict(bridge.report),
        "history": bridge.history,
        "replicates": [each.pack() for each in bridge.replicates],
    }
    _ARCHIVE.write(_as_path(folder) / FILE, tree)


def read(folder: str | PathLike[str], given: dict[str, Any], network: Make | None = None) -> Contents:
    """`given` holds any of the prior's sigma, killing, drift, walls, births and cost, by name.

    In a plain list of walls, None stands for the saved one.
    """
    path = _find(_as_path(folder))
    with torch.inference_mode(False), private_randomness(), _ARCHIVE.blaming(path):
        tree = _ARCHIVE.read(path)
        columns, stored = tuple(tree["columns"]), tree.get("clock", {})  # which formats 1 and 2 lack
        clock = Clock(**stored | {"labels": dict(stored.get("labels", []))})
        prior = _prior(tree, given, path, clock)
        _check_network(tree["potentials"].get("network"), network, path)
        legs = tuple(unpack_leg(each, prior, network) for each in (tree, *tree.get("later", [])))
        # The checks may change between versions without making a bridge unreadable.
        known = {each.name for each in fields(Report)}
        report = Report(**{name: value for name, value in tree["report"].items() if name in known})
        starts = (Releases if "sources" in tree["starts"] else Points)(**tree["starts"])
        replicates = tuple(Replicate.unpack(each, prior, network) for each in tree.get("replicates", []))
        return Contents(legs, starts, tree["steps"], columns, report, tree["history"], clock, replicates)


def _check_network(trained: str | None, given: Make | None, path: Path) -> None:
    if trained is not None and given is None:
        raise MissingNetwork(path, trained)
    if trained is None and given is not None:
        raise InputError(f"{path} was trained with nsb's own network, so it takes no other")


def _prior(tree: dict[str, Any], given: dict[str, Any], path: Path, clock: Clock) -> Prior:
    stored = tree["prior"]
    if "mixture" in stored and not given:
        prior: Prior = WarpedPrior(**stored["mixture"])
    else:
        saved = unpack_parts(stored)
        known = saved | given
        if isinstance(given.get("walls"), list):
            known["walls"] = [own or kept for own, kept in zip_longest(given["walls"], saved.get("walls", []))]
        missing = [name for name in PARTS if name in tree["probes"] and name not in known]
        if missing := missing + ["walls"] * (None in known.get("walls", [])):
            raise MissingPrior(path, missing)
        prior = posed_on(Prior(**known), tree["columns"], clock)
        prior.walls = (Obstacles if stored.get("obstacles") else Walls)(prior.walls)
    if found := differences(prior, tree["probes"]):
        raise InputError(f"this is not the prior with which {path} was trained: {'; '.join(found)}")
    return prior


def _as_path(folder: Any) -> Path:
    if not isinstance(folder, str | PathLike):
        raise InputError(f"folder must be a path, but got {folder!r}")
    return Path(folder).expanduser()


def _find(given: Path) -> Path:
    path = given if given.is_file() else given / FILE
    if not path.exists():
        state = f"has no {FILE}" if given.exists() else "does not exist"
        raise InputError(f"there is no saved bridge in {given}: the folder {state}")
    return path
