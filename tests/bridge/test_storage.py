import json
import random
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch

import nsb
from nsb._fitting.checkpoint import Checkpoints
from nsb._fitting.old_checkpoints import take_over
from nsb._fitting.solver import Solver
from nsb._util.archive import Archive
from tests.commands import SETTINGS, train
from tests.fixtures import make, rich
from tests.fixtures.make import HALFWAY, HERE, PLACES, WITHOUT_DENSITY, evaluate

pytestmark = pytest.mark.usefixtures("rough_density")
FIXTURES = sorted(HERE.glob("bridge*"))
RICH = [(n, name) for name, each in rich.RICH.items() for n in make.bridge_versions() if each.since <= n]
FILE = "bridge.safetensors"


def untrained(prior):
    """A bridge with no verdict, as a failed training leaves it."""
    return Solver(nsb.Problem(prior, PLACES, horizon=2.0, killed_mass=0.3), **SETTINGS).draft()


def assert_recorded(values, recorded):
    # Single precision, on what may be another processor.
    for name, expected in recorded["values"].items():
        np.testing.assert_allclose(values[name], expected, rtol=1e-3, atol=1e-3, err_msg=name)


def read(file):
    return json.loads(file.read_text())


def resume(folder, settings, out):
    options = [f"{key}={value}" for key, value in settings.items()]
    return train(folder / "problem.yaml", *options, "figures=false", f"out={out}", "resume=true")


@pytest.mark.parametrize("folder", FIXTURES, ids=lambda folder: folder.name)
def test_bridges_of_every_version_open(folder):
    bridge, recorded = nsb.load(folder), read(folder / "recorded.json")
    assert_recorded(evaluate(bridge, recorded["values"]), recorded)
    assert (bridge.columns, bridge.horizon, bridge.report.kl) == (("x", "y"), 2.0, recorded["kl"])
    assert [row["round"] for row in bridge.history] == list(range(1, recorded["rounds"] + 1))
    killed = bridge.sample(4000).death_time.isfinite().double().mean()
    assert killed == pytest.approx(recorded["killed_mass"], abs=0.04)  # 5 standard errors


@pytest.mark.parametrize(("version", "name"), RICH)
def test_replicates_densities_and_own_networks_of_every_version_give_their_values(version, name, tmp_path):
    folder, kind = rich.stored(version, name), rich.RICH[name]
    kind.load(folder).save(tmp_path)
    for bridge in (kind.load(folder), kind.load(tmp_path)):
        for values, recorded in zip(kind.values(bridge), read(folder / "values.json"), strict=True):
            assert_recorded(values, {"values": recorded})


@pytest.mark.parametrize("folder", sorted(HERE.glob("bridge*[0-9]")), ids=lambda folder: folder.name)
def test_last_checkpoints_of_every_version_give_their_bridge(folder, tmp_path, monkeypatch):
    recorded = read(folder / "recorded.json")
    if folder.name < "bridge3":  # their networks may have another shape than today's anchors
        monkeypatch.delattr("nsb._constraints.deaths.ridge")
    shutil.copy(folder / "checkpoint.safetensors", tmp_path)
    result = resume(folder, recorded["settings"], tmp_path)
    assert f"Resuming after round {recorded['rounds']}." in result.out, result.err
    resumed, stored = nsb.load(tmp_path), nsb.load(folder)
    # Formats 1 and 2 moved the offsets once more after their last checkpoint, so only the networks are the same.
    networks = [each._legs[0].potentials for each in (resumed, stored)]
    for name in ("phi", "death"):
        torch.testing.assert_close(*(getattr(each, name).state_dict() for each in networks), rtol=0, atol=0)
    assert resumed.history == stored.history


@pytest.mark.parametrize("folder", FIXTURES, ids=lambda folder: folder.name)
def test_halfway_checkpoints_of_every_version_resume_twice_to_a_bridge_as_good(folder, tmp_path, monkeypatch):
    recorded, write, optimism = read(folder / "recorded.json"), Checkpoints.write, []

    def write_and_stop(self, path):
        write(self, path)
        optimism.append(sum(each.optimism for each in self.solver.scaled))
        raise SystemExit(7)

    shutil.copy(folder / "halfway.safetensors", tmp_path / "checkpoint.safetensors")
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "write", write_and_stop)
        result = resume(folder, recorded["settings"], tmp_path)
    assert result.status == 7 and f"Resuming after round {HALFWAY}." in result.out, result.err
    result = resume(folder, recorded["settings"], tmp_path)
    assert result.status == 0 and f"Resuming after round {HALFWAY + 1}." in result.out, result.err
    resumed, stored = nsb.load(tmp_path), nsb.load(folder)
    assert resumed.history[:HALFWAY] == stored.history[:HALFWAY] and resumed.report.rounds == recorded["rounds"]
    duals = [each.report.kl_lower_bound - each.report.optimality_gap for each in (resumed, stored)]
    duals[0] += optimism[0] * (folder.name < "bridge3")  # the earlier formats' bounds did not allow for it
    assert duals[0] > duals[1] - 3 * stored.report.kl_lower_bound_error


@pytest.mark.parametrize("file", sorted(HERE.glob("*/halfway.json")), ids=lambda file: file.parent.name)
def test_halfway_checkpoints_of_earlier_methods_give_their_own_fields(file, tmp_path, monkeypatch):
    found = []

    def keep_theirs(solver, legs, history, done):
        take_over(solver, legs, history, True)
        found.append(evaluate(solver.draft(), WITHOUT_DENSITY))
        raise SystemExit(7)

    monkeypatch.setattr("nsb._fitting.old_checkpoints.take_over", keep_theirs)
    shutil.copy(file.with_suffix(".safetensors"), tmp_path / "checkpoint.safetensors")
    assert resume(file.parent, read(file.parent / "recorded.json")["settings"], tmp_path).status == 7
    assert_recorded(found[0], read(file))


def test_released_fixtures_are_never_recorded_again(monkeypatch, tmp_path):
    monkeypatch.setattr(make, "HERE", tmp_path)
    monkeypatch.setattr(make.storage, "_ARCHIVE", Archive("bridge", 1))
    monkeypatch.setattr(make.checkpoint, "_ARCHIVE", Archive("checkpoint", 1))
    with pytest.raises(SystemExit, match="bridge1-checkpoint1 is released"):
        make.main()
    assert not list(tmp_path.iterdir())


def test_saving_loses_nothing_and_leaves_the_callers_generators_alone(tmp_path):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    bridge = nsb.load(FIXTURES[-1])
    bridge.save(tmp_path / "new" / "é ,=")
    again = nsb.load(str(tmp_path / "new" / "é ,=" / FILE))
    assert states() == before
    assert (evaluate(again), again.report, again.history) == (evaluate(bridge), bridge.report, bridge.history)
    assert torch.equal(again.sample(50).positions, bridge.sample(50).positions)
    assert torch.equal(again.origins(1.0, PLACES[2], 20), bridge.origins(1.0, PLACES[2], 20))


@pytest.mark.parametrize("prior", [nsb.Prior(0.5, 0.3), nsb.Prior([0.5, 2.0], 0.3, [1.0, -1.0])])
def test_a_last_good_state_with_a_constant_prior_is_saved_whole(prior, tmp_path):
    bridge = untrained(prior)
    bridge.save(tmp_path)
    again = nsb.load(tmp_path)
    assert evaluate(again) == evaluate(bridge)  # each fits its own density


def test_functions_are_given_again_and_must_be_the_same(tmp_path):
    def prior(pull=1.0, sigma=0.5):
        return nsb.Prior(sigma, lambda t, x: 0.3 + 0.1 * t, lambda t, x: -pull * x.sin())

    bridge = untrained(prior())
    bridge.save(tmp_path)
    with pytest.raises(nsb.InputError, match=r"Python functions \(killing, drift\).*prior=prior"):
        nsb.load(tmp_path)
    for same in (prior(), prior(sigma=0.5 * np.eye(2))):
        assert evaluate(nsb.load(tmp_path, same), ["drift"]) == evaluate(bridge, ["drift"])
    for other, name in ((prior(pull=1.01), "drift"), (prior(sigma=0.6), "sigma"), (prior(sigma=[1, 1, 1]), "sigma")):
        with pytest.raises(nsb.InputError, match=f"not the prior .* prior.{name}"):
            nsb.load(tmp_path, prior=other)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: data[:100], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: b"t,x\n0.5,1.0\n" * 20, "not an nsb bridge"),
        (lambda data: safetensors.torch.save({"w": torch.ones(2)}), "another program"),
        (lambda data: (FIXTURES[-1] / "checkpoint.safetensors").read_bytes(), "but an nsb checkpoint"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: data.replace(b'horizon\\": 2.0', b'horizon\\": 3.0'), "checksum"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(spoil, message, tmp_path):
    (tmp_path / FILE).write_bytes(spoil((FIXTURES[-1] / FILE).read_bytes()))
    with pytest.raises(nsb.InputError, match=f"{FILE}.*{message}"):
        nsb.load(tmp_path)


def test_missing_newer_and_incomplete_bridges(tmp_path):
    for folder, message in ((tmp_path / "nowhere", "does not exist"), (tmp_path, f"has no {FILE}")):
        with pytest.raises(nsb.InputError, match=message):
            nsb.load(folder)
    for version, message in ((99, "version 99.*upgrade nsb"), (1, "damaged")):
        Archive("bridge", version).write(tmp_path / FILE, {"other": torch.ones(1)})
        with pytest.raises(nsb.InputError, match=message):
            nsb.load(tmp_path)


def test_a_pickle_is_never_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save(Touch(), tmp_path / FILE)
    with pytest.raises(nsb.InputError, match="not an nsb bridge"):
        nsb.load(tmp_path)
    assert not (tmp_path / "ran").exists()
