"""The tables of docs/learned.md: learned priors and their bridges, on tracks that neither has seen."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch

import nsb
from benchmarks.common import header, row, timed
from benchmarks.forecasts import Exam, of_bridge, of_prior
from nsb._data import TYPHOONS, Tracks, read_tracks_problem
from tests.learning import known

HOLDOUT = 0.333
FIGURES = {
    "mid-life": ".3f",
    "energy score": ".3f",
    "Brier score": ".3f",
    "converged": ".0%",
    "CPU s": ".0f",
}
Result = tuple[str, dict[str, float]]


def partly_whole(tracks: Tracks, share: float, seed: int) -> pd.DataFrame:
    """A table in which this share of the tracks keep their rows, and the others only their first and last."""
    kept = (np.random.default_rng(seed).permutation(len(tracks)) < share * len(tracks)).repeat(tracks.sizes)
    kept[tracks.bounds[:-1]] = kept[tracks.bounds[1:] - 1] = True
    frame = pd.DataFrame(tracks.positions).add_prefix("x")
    return frame.assign(id=tracks.labels.repeat(tracks.sizes), t=tracks.times)[kept]


def regressed(tracks: Tracks, seed: int) -> nsb.Prior:
    """The plain way: one perceptron for b and log V, fitted to single increments, whose residuals give σ."""
    rows = torch.from_numpy(np.column_stack([tracks.times, tracks.positions]))
    begins = np.delete(np.arange(len(rows)), tracks.bounds[1:] - 1)
    fatal = torch.from_numpy(np.isin(begins + 2, tracks.bounds))
    before, steps = rows[begins], rows[begins + 1] - rows[begins]
    dt, shift, scale = steps[:, :1], rows.mean(0), rows.std(0)
    speed, rate = (steps[:, 1:] / dt).std(0), fatal.sum() / dt.sum()
    torch.manual_seed(seed)
    layers = torch.nn.Linear(len(shift), 64), torch.nn.SiLU(), torch.nn.Linear(64, len(shift))
    network = torch.nn.Sequential(*layers).double()

    def outputs(t: torch.Tensor, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        output = network((torch.column_stack([t, x]) - shift) / scale)
        return output[:, 1:] * speed, output[:, 0].exp() * rate

    optimiser = torch.optim.Adam(network.parameters(), 0.003)
    for batch in torch.randint(len(begins), (2000, 256)):
        drift, killing = outputs(before[batch, 0], before[batch, 1:])
        misses = (steps[batch, 1:] / dt[batch] - drift) / speed
        optimiser.zero_grad()
        (misses.square().sum(1) / 2 + killing * dt[batch, 0] - fatal[batch] * killing.log()).mean().backward()
        optimiser.step()
    network.requires_grad_(False)
    residuals = steps[:, 1:] - outputs(before[:, 0], before[:, 1:])[0] * dt
    sigma = torch.linalg.cholesky(residuals.T @ residuals / dt.sum())
    return nsb.Prior(sigma, lambda t, x: outputs(t, x)[1], lambda t, x: outputs(t, x)[0])


def results(options: argparse.Namespace, seed: int) -> Iterator[Result]:
    where = options.file, options.id, options.time, options.columns, options.horizon
    exam = Exam.of(read_tracks_problem(*where, holdout=HOLDOUT, seed=seed))
    yield from exam.baselines().items()
    yield "a perceptron regressed on increments", exam.score(of_prior(regressed(exam.training, seed), exam.horizon))
    for share in options.whole:
        frame = partly_whole(exam.training, share, seed)
        problem, seconds = timed(partial(nsb.Problem.from_tracks, frame, "learned", horizon=exam.horizon))
        yield f"{share:.0%} whole: the prior", exam.score(of_prior(problem.prior, exam.horizon)) | {"CPU s": seconds}
        if options.rounds != 0:
            bridge, seconds = timed(partial(nsb.fit, problem, seed, options.rounds, steps=options.steps))
            print(bridge.report, file=sys.stderr)
            costs = {"converged": float(bridge.report.converged), "CPU s": seconds}
            yield f"{share:.0%} whole: its bridge", exam.score(of_bridge(bridge)) | costs


def print_scores(options: argparse.Namespace) -> None:
    """The mean over the seeds, with the range of the mid-life distance."""
    found = defaultdict(list)
    for seed in options.seeds:
        for name, figures in results(options, seed):
            print(f"seed {seed}, {name}: {figures}", file=sys.stderr, flush=True)
            found[name].append(figures)
    header("model", *FIGURES)
    for name, each in found.items():
        table = pd.DataFrame(each)
        cells = {key: format(table[key].mean(), form) if key in table else "" for key, form in FIGURES.items()}
        if "mid-life" in table and len(table) > 1:
            cells["mid-life"] += f" ({table['mid-life'].min():.3f} to {table['mid-life'].max():.3f})"
        row(name, *(cell.replace("-", "−") for cell in cells.values()))


def print_errors(seeds: list[int]) -> None:
    header("d", "tracks", "error of b", "of σσᵀ", "of V", "CPU s")
    for dim, n in [(4, 50), (4, 300), (4, 3000), (12, 300), (12, 3000)]:
        figures = []
        for seed in seeds:
            learn = partial(nsb.Prior.from_tracks, known.known_tracks(dim, n, seed), horizon=known.HORIZON)
            prior, seconds = timed(learn)
            figures.append([*known.errors(prior, known.known_tracks(dim, 300, seed + 1000)), seconds])
        *errors, seconds = np.mean(figures, 0)
        row(dim, f"{n:,}", *(f"{error:.0%}" for error in errors), f"{seconds:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learned", description=__doc__)
    parser.add_argument("--file", default=TYPHOONS, help="a table of tracks (default: the typhoons)")
    parser.add_argument("--id", default="storm", help="(default: %(default)s)")
    parser.add_argument("--time", default="day", help="(default: %(default)s)")
    parser.add_argument("--columns", nargs="+", help="(default: the other numeric columns)")
    parser.add_argument("--horizon", type=float, default=16, help="(default: %(default)s)")
    parser.add_argument("--whole", type=float, nargs="+", default=[1, 0.1], help="shares (default: %(default)s)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: %(default)s)")
    parser.add_argument("--rounds", type=int, help="of each bridge, or 0 for none (default: nsb's own choice)")
    parser.add_argument("--steps", type=int, help="of each bridge's training paths (default: nsb's own choice)")
    parser.add_argument("--known", action="store_true", help="the errors on a diffusion whose b, σ and V are known")
    options = parser.parse_args()
    if options.known:
        print_errors(options.seeds)
    else:
        print_scores(options)


if __name__ == "__main__":
    main()
