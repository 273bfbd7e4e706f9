"""prior=learned: the tracks that the prior is learned from, and its keeping between two sittings of a run."""

from typing import Any

from nsb._bridge.saved_prior import PARTS, pack_prior, unpack_parts
from nsb._command.config import Config, given
from nsb._command.train.resumed import resumed_entry
from nsb._data import Dataset, Tracks
from nsb._fitting.checkpoint import digest
from nsb._learning.learner import prior_for
from nsb._posing.reading import read_under
from nsb._problem.prior import Prior
from nsb._util.errors import InputError


def learned_prior(config: Config, dataset: Dataset) -> tuple[Prior, list[str], dict[str, Any]]:
    """The prior, sentences about it, and its entry in the checkpoints.

    A resumed run takes it from there, since another processor's rounding would learn a slightly different one.
    """
    source, notes = _other_tracks(config, dataset)
    tracks = source or dataset.training_tracks()
    checksum = digest({name: each for name, each in vars(tracks).items() if name != "labels"})
    entry = resumed_entry(config, "learned")
    if entry and entry["tracks"] == checksum:
        return Prior(**unpack_parts(entry["prior"])), [*notes, "The learned prior is the checkpoint's."], entry
    prior, choices = prior_for(dataset, source)
    return prior, notes + choices, {"tracks": checksum, "prior": pack_prior(prior)}


def _other_tracks(config: Config, dataset: Dataset) -> tuple[Tracks | None, list[str]]:
    """The tracks of prior.file, and what there is to say of that file."""
    own = {key: value for key, value in given(config["prior"]).items() if key not in (*PARTS, "walls")}
    if "file" not in own:
        if own:
            raise InputError(f"prior.{next(iter(own))} says how to read prior.file, which is not given")
        return None, []
    shared = {key: value for key, value in given(config["problem"]).items() if key in config["prior"] and key != "end"}
    options = {"columns": list(dataset.columns)} | shared | own | {"horizon": dataset.horizon}
    data = read_under("prior.", "tracks", options)
    if len(data.columns) != len(dataset.columns):
        raise InputError(f"prior.columns must stand for the problem's {list(dataset.columns)}, but got {data.columns}")
    if data.clock.unit and dataset.clock.unit and data.clock.unit != dataset.clock.unit:
        raise InputError(f"prior.time_unit must be the problem's, {dataset.clock.unit}, but got {data.clock.unit}")
    # The last sentence states a killed mass, which is the problem's to do.
    return data.training_tracks(), list(data.summary[:-1])
