import pytest
import torch
from torch import nn

import nsb
from benchmarks.python_api import Perceptron, exact_survival
from nsb._command import sample
from nsb._exact.mixture import Mixture
from nsb._fitting.solver import Solver
from tests.cases import CASES
from tests.commands import MIXTURE, TINY, refusal, train, trained

QUICK = {"rounds": 2, "paths": 32, "batch": 64, "steps": 4, "width": 8}
PROBLEM = nsb.Problem(nsb.Prior(1.0, 0.3), [0.0, 0.1, 0.4, 0.5], nsb.Deaths([0.4, 0.9], [1.0, 1.5]))


class Odd(Perceptron):
    """With what users' modules have and nsb's own lacks: a lone number, frozen and idle weights, dropout, attention."""

    def __init__(self, dim):
        super().__init__(dim, 8)
        self.gain, self.idle = nn.Parameter(torch.tensor(1.0)), nn.Linear(2, 2)
        self.layers[0].requires_grad_(False)
        self.layers.insert(2, nn.Dropout())

    def forward(self, t, x):
        tokens = x.view(len(x), 1, 1, -1)
        return self.gain * super().forward(t, nn.functional.scaled_dot_product_attention(*[tokens] * 3).view_as(x))


def variant(forward):
    return type("Variant", (Odd,), {"forward": lambda self, t, x: forward(Odd.forward(self, t, x), x)})


def test_a_perceptron_learns_the_mixture_and_each_start_s_survival():
    exact = Mixture(2)
    bridge, x = trained(exact.problem(1000), network=Perceptron), exact.living(0.25, 20, seed=1)
    error = (bridge.survival(1, x, 0.25, n=1000)[0] - exact_survival(exact, 0.25, x)).abs().mean()
    assert exact.reference(2000).score(bridge).path_error < 0.04  # about 2%, and the prior has 100%
    assert error < 0.03  # counting alone gives 0.012, and the mean survival for all gives 0.12


def test_a_perceptron_learns_what_the_closed_form_misses():
    exact = CASES["unbalanced"]()
    errors = [
        exact.reference().score(trained(exact.problem(5000), rounds=n, network=Perceptron)).path_error for n in (1, 25)
    ]
    assert errors[1] < errors[0] / 2


def test_only_the_same_network_loads_the_bridge(tmp_path):
    bridge, x = nsb.fit(PROBLEM, network=Odd, out=tmp_path, **QUICK), torch.linspace(-1, 2, 5)
    with torch.inference_mode():
        loaded = nsb.load(tmp_path, network=Odd)
        assert all(
            getattr(loaded, name)(0.5, x).equal(getattr(bridge, name)(0.5, x)) for name in ("control", "killing_rate")
        )
    assert nsb.fit(PROBLEM, network=Odd, out=tmp_path, resume=True, **QUICK).report == bridge.report
    for network, message in (
        (None, r"network of your own \(Odd\).*network=make"),
        (Perceptron, "its gain was of shape .* and is now absent"),
        (variant(lambda output, x: -output), "other values with the same weights"),
    ):
        with pytest.raises(nsb.InputError, match=message):
            nsb.load(tmp_path, network=network)
    with pytest.raises(nsb.InputError, match="begun with your own network"):
        nsb.fit(PROBLEM, out=tmp_path, resume=True, **QUICK)
    Solver(PROBLEM, **QUICK).draft().save(tmp_path)
    with pytest.raises(nsb.InputError, match="nsb's own network"):
        nsb.load(tmp_path, network=Odd)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Odd(1), "class or function .* instance of Odd"),
        (lambda: None, r"network\(1\) raised TypeError"),
        (lambda dim: "a word", "must return a torch.nn.Module"),
        (lambda dim: Odd(3), r"forward\(t, x\) raised RuntimeError .* x of shape \(16, 1\)"),
        (lambda dim, one=Odd(1): one, "a new module at each call"),  # noqa: B008
        (lambda dim: Odd(dim).requires_grad_(False), "parameters to train"),
        (variant(lambda output, x: output + x), r"shape \(n,\), but gave \(16, 16\)"),
        (variant(lambda output, x: output / 0), "must be finite"),
        (variant(lambda output, x: output.detach()), "differentiable in x"),
        (variant(lambda output, x: output + x.square().sum()), "that row alone"),
    ],
)
def test_an_unusable_network_is_refused_before_training(network, message):
    with pytest.raises(nsb.InputError, match=message):
        nsb.fit(PROBLEM, network=network)


def test_the_command_takes_a_network_and_sampling_runs_it_only_if_asked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my nets.py").write_text(f"from {__name__} import Odd as make\nopen('imported', 'w').close()")
    run = [*MIXTURE, *TINY, "rounds=1", "logger=none", "out=run"]
    assert "my nets.py (model.network) does not define 'net'" in refusal(*run, "model.network=my nets.py:net")
    result = train(*run, "model.network=my nets.py:make")
    assert result.status == 0, result.err
    assert nsb.load("run", network=Odd).report.rounds == 1
    (tmp_path / "imported").unlink()
    assert sample.main(["run", "-n", "5"]) == 2 and "pass --config" in capsys.readouterr().err
    assert not (tmp_path / "imported").exists()
    assert sample.main(["run", "-n", "5", "--config", "run/config.yaml"]) == 0
