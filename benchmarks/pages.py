"""The tables and figures of the docs, from results.jsonl. A table goes between the two comments that bear its name."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks import agents, choices, growth, intervals, landfalls, time_course, verdict
from benchmarks.ablations import TRIED, WHOLE
from benchmarks.shifted import SHIFTS

DATA, DOCS = Path(__file__).with_name("results.jsonl"), Path(__file__).parents[1] / "docs"

Cases = list[tuple[str, int | None]]  # with their rows, if not the case's own


def _cases(names: str) -> Cases:
    return [(name, None) for name in names.split()]


TABLES: dict[str, Cases] = {
    "linear": _cases(
        "paper mixture2 mixture16_few mixture16 mixture64 mixture128 censored4 heavy_tails spiral32 board eight8 "
        "moons16 snapshots16 entropic16_1 entropic16_10 entropic64_0.1 sheet8 sheet32"
    ),
    "non-linear": _cases(
        "nonlinear coast steep_coast unbalanced places_only_2d spun8 geometric8 vortex12 stirred12 lured16 "
        "moving_arc24 twisted12 warped12 warped_curves6"
    ),
    "held-back": _cases("spun_tree12 stirred40 warped_rings4"),
    "walls": _cases("two_bounds settling lagoon outfall"),
    "real": _cases("storms typhoons cells"),
}
STUDIES = {
    each.STUDY.jobs[0].kind: each.STUDY
    for each in (agents, choices, growth, intervals, landfalls, time_course, verdict)
}
ALONE = "paper", "spiral32", "eight8", "moons16", "spun8", "warped_curves6"  # also run with init=prior
PEER_CASES = {"entropic16_1": "path error", "board": "path error", "cells": "day 3"}
SCALING: dict[str, Cases] = {
    "rows": [("mixture16", 5000), ("mixture16", 50_000), ("mixture16", None)],
    "d": _cases("mixture4 mixture16 mixture64 mixture128 mixture512"),
}
REAL = {
    "storms": "mid-life distance",
    "typhoons": "held-out deaths' distance",
    "cells": "day 3",
}
HEADLINE = {
    "paper": "the paper's example",
    "mixture2": "5,000 rows of a Gaussian mixture, the model's own form",
    "mixture128": "500,000 rows of the same",
    "spiral32": "deaths on a spiral, hidden among noise",
    "moons16": "survivors on a product of eight pairs of moons",
    "snapshots16": "three non-Gaussian snapshots",
    "geometric8": "deaths on a wavy sheet, under a geometric Brownian motion",
    "vortex12": "deaths on a figure of eight, under a non-linear prior",
    "twisted12": "a double well hidden among other coordinates, by the networks alone",
    "lagoon": "deaths along a round shore, around an island, by the networks alone",
}
PLENTY = 500_000  # the mixtures' own rows


def write_pages(whole: set[str]) -> None:
    """A study that is not `whole` keeps the table or the figure that it has."""
    lines = pd.read_json(DATA, lines=True, dtype={"case": str})
    own = lines[lines.kind == "nsb"]
    makers: dict[str, Callable[[], list[list[str]]]] = {
        **{name: partial(_accuracy, own[own.seed < 3], cases, name == "real") for name, cases in TABLES.items()},
        "headline": partial(_headline, own),
        "alone": partial(_alone, lines[lines.seed == 0]),
        "ablations": partial(_ablations, lines[lines.kind == "ablation"]),
        "peers": partial(_peers, lines),
        "subsets": partial(_subsets, own),
        "shifted": partial(_shifted, own),
        **{name: partial(each.table, lines[lines.kind == name].sort_values("seed")) for name, each in STUDIES.items()},
    }
    tables = {name: make() for name, make in makers.items() if name in whole}
    for page in (DOCS / "results.md", DOCS / "method.md", DOCS / "verdict.md", DOCS.parent / "README.md"):
        text = page.read_text()
        for name, rows in tables.items():
            table = "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])
            text = re.sub(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", rf"\1\n{table}\n\2", text, flags=re.DOTALL)
        page.write_text(text)
    if "peers" in whole:
        _draw_peers(lines).savefig(DOCS / "images/peers.png", dpi=90)
    if "scaling" in whole:
        _draw_scaling(own[own.seed == 0]).savefig(DOCS / "images/scaling.png", dpi=90)


def _of(lines: pd.DataFrame, case: str, rows: int | None = None) -> pd.DataFrame:
    return lines[(lines.case == case) & (lines.rows.isna() if rows is None else lines.rows == rows)].sort_values("seed")


def _short(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _accuracy(lines: pd.DataFrame, cases: Cases, real: bool) -> list[list[str]]:
    figures = ["distance", "by seed"] if real else ["path error, %", "by seed", "astray, %"]
    table = [["case", "d", *figures, "solved", "converged", "rounds", "time, s"]]
    for case, rows in cases:
        if len(runs := _of(lines, case, rows)):
            errors, digits = (runs[REAL[case]], 3) if real else (100 * runs["path error"], 2)
            each = ", ".join(_short(error, digits) for error in errors) if len(runs) > 1 else "one seed"
            figures = [_short(errors.mean(), digits), each]
            if not real:
                figures.append(_short(100 * runs.astray.mean()) if runs.astray.notna().any() else "")
            verdicts = (f"{runs[name].sum():.0f} of {len(runs)}" for name in ("solved", "converged"))
            costs = (f"{runs[name].mean():.0f}" for name in ("rounds", "seconds"))
            table.append([f"`{case}`", f"{runs.d.max():.0f}", *figures, *verdicts, *costs])
    return table


def _alone(lines: pd.DataFrame) -> list[list[str]]:
    table = [["case", "by default", "with `init=prior`", "solved"]]
    for case in ALONE:
        default, alone = (_of(lines[lines.kind == kind], case).iloc[0] for kind in ("nsb", "alone"))
        shown = (f"{_short(100 * run['path error'])}% in {run.seconds:.0f} s" for run in (default, alone))
        table.append([f"`{case}`", *shown, "yes" if alone.solved else "no"])
    return table


def _headline(lines: pd.DataFrame) -> list[list[str]]:
    table = [["data", "d", "path error", "seconds"]]
    for case, words in HEADLINE.items():
        runs = _of(lines, case)
        table.append(
            [words, f"{runs.d.max():.0f}", f"{_short(100 * runs['path error'].mean())}%", f"{runs.seconds.mean():.0f}"]
        )
    return table


def _ablations(lines: pd.DataFrame) -> list[list[str]]:
    table = [["without", "case", "error with it", "without it"]]
    for (case, rows), names in TRIED.items():
        runs = _of(lines, case, rows).groupby("without")
        errors, unit = (runs["mid-life"].mean(), "") if case in SHIFTS else (100 * runs["path error"].mean(), "%")
        label = f"`{case}`" + (f", {rows:,} rows" if rows else "")
        table += [[name, label, _short(errors[WHOLE]) + unit, _short(errors[name]) + unit] for name in names]
    return table


def _subsets(lines: pd.DataFrame) -> list[list[str]]:
    table = [
        ["case", "subsets", "solved", "largest gap, % of the KL", "largest distance over its floor", "mean time, s"]
    ]
    for case in ("typhoons", "atlantic"):
        runs = _of(lines, case)
        worst = (
            100 * runs["gap over KL"].max(),
            (runs["held-out deaths' distance"] / runs["held-out deaths' floor"]).max(),
        )
        table.append(
            [f"`{case}`", str(len(runs)), f"{runs.solved.sum():.0f}", *map(_short, worst), f"{runs.seconds.mean():.0f}"]
        )
    return table


def _shifted(lines: pd.DataFrame) -> list[list[str]]:
    names = "mid-life", "the prior's mid-life", "deaths", "the prior's deaths"
    table = [["case", "splits", "mid-life", "its prior's", "ratio", "deaths", "its prior's", "solved", "time, s"]]
    for case in SHIFTS:
        if len(runs := _of(lines, case)):
            means = [runs[name].mean() for name in names]
            figures = [f"{each:.3f}" for each in means]
            figures.insert(2, f"{means[0] / means[1]:.2f}")
            table.append(
                [f"`{case}`", str(len(runs)), *figures, f"{runs.solved.sum():.0f}", f"{runs.seconds.mean():.0f}"]
            )
    return table


def _ladders(lines: pd.DataFrame, case: str) -> dict[str, pd.DataFrame]:
    compared = lines[(lines.seed == 0) & ~lines.kind.isin(["ablation", "alone", *STUDIES])]
    runs = _of(compared, case).replace({"kind": {"rounds": "nsb"}})
    ladders = {str(kind): each.sort_values("seconds") for kind, each in runs.groupby("kind")}
    return dict(sorted(ladders.items(), key=lambda pair: pair[0] != "nsb"))


def _peers(lines: pd.DataFrame) -> list[list[str]]:
    cells: dict[str, list[str]] = {}
    for case, figure in PEER_CASES.items():
        for kind, runs in _ladders(lines, case).items():
            error, seconds, astray = runs[[figure, "seconds", "astray"]].sort_values(figure).iloc[0]
            shown = f"{_short(100 * error)}%" if figure == "path error" else _short(error, 3)
            stray = "" if pd.isna(astray) else f", {_short(100 * astray)}% astray"
            cells.setdefault(kind, []).append(f"{shown} in {seconds:.0f} s{stray}")
    return [["method", *(f"`{case}`" for case in PEER_CASES)], *([kind, *row] for kind, row in cells.items())]


def _draw_peers(lines: pd.DataFrame) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    for axes, (case, name) in zip(figure.subplots(1, 3), PEER_CASES.items(), strict=True):
        exact = name == "path error"
        for kind, runs in _ladders(lines, case).items():
            axes.plot(
                runs.seconds,
                runs[name] * (100 if exact else 1),
                "o-",
                label=kind,
                linewidth=3 if kind == "nsb" else 1.2,
            )
        label = "path error, %" if exact else "energy distance on the unseen day"
        axes.set(title=case, xlabel="CPU seconds", ylabel=label, xscale="log", yscale="log" if exact else "linear")
        axes.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _draw_scaling(lines: pd.DataFrame) -> Figure:
    figure = Figure((9, 3.2), layout="constrained")
    for axes, (name, cases) in zip(figure.subplots(1, 2), SCALING.items(), strict=True):
        runs = pd.concat(_of(lines, *each) for each in cases).fillna({"rows": PLENTY})
        axes.plot(runs[name], runs.seconds, "o-", label="CPU seconds")
        axes.plot(runs[name], runs.megabytes / 1000, "s-", label="peak memory, GB")
        axes.set(xlabel="rows, at d = 16" if name == "rows" else "dimension", xscale="log", yscale="log")
    axes.legend(frameon=False)
    return figure
