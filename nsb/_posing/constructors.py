"""The `from_…` constructors. They are attached here, so that the data types know nothing of readers.

Each imports the readers when it is called, since pandas and Arrow take half a second.
"""

from collections.abc import Sequence
from typing import Any

from nsb._problem.prior import Prior
from nsb._problem.problem import Problem


def learned_from_tracks(
    frame: Any,
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "t",
    columns: Sequence[str] | None = None,
    horizon: float | None = None,
    **options: Any,
) -> Prior:
    """Learn a drift b(t, x), a constant σ of shape (d, d) and a killing rate V(t, x). They are saved with a bridge.

    Args:
        frame: A row for each track at each time: a data frame, a dictionary of columns, an xarray Dataset or a path.
            At least 8 tracks need three rows or more. The steps may be uneven.
        id: The column, or columns, that tell tracks apart.
        time: The column of times or dates. Each track's time runs from its own first row.
        columns: The d coordinates, by default the other numeric columns.
        horizon: A track dies at its last row, unless that is after this time. By default the longest life.
        options: Other keys of `problem=tracks`. `holdout` and `seed` leave out the tracks that they do there.

    >>> steps = 0.5 * torch.randn(40, 10, generator=torch.Generator().manual_seed(0)) + 2
    >>> frame = {"id": torch.arange(400) // 10, "t": torch.arange(400) % 10, "x": steps.cumsum(1).flatten()}
    >>> prior = nsb.Prior.from_tracks(frame, horizon=8)
    >>> round(prior.drift_at(torch.tensor([4.0]), torch.tensor([[10.0]])).item()), round(prior.sigma.item(), 1)
    (2, 0.5)
    """
    from nsb._posing.reading import prior_from_tracks

    return prior_from_tracks(dict(file=frame, id=id, time=time, columns=columns, horizon=horizon, **options))


def from_tracks(
    frame: Any,
    prior: Prior | str = "auto",
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "t",
    columns: Sequence[str] | None = None,
    horizon: float | None = None,
    **options: Any,
) -> Problem:
    """The problem of `problem=tracks`: a track's first row is a start, and its last a death if by the horizon.

    Args:
        frame: A row for each track at each time: a data frame, a dictionary of columns, an xarray Dataset or a path.
        prior: A `Prior`; "learned", to fit one to the tracks that are not held out; "auto", a Brownian one; or
            "validated", the Brownian one whose bridge best predicts the tracks in mid-life.
        id: The column, or columns, that tell tracks apart.
        time: The column of times or dates. Each track's time runs from its own first row.
        columns: The d coordinates. By default those of a learned `prior`, or else the other numeric columns.
        horizon: By default the longest life.
        options: Any other key of `problem=tracks`, such as `holdout`, `seed`, `survivors` or `killed_mass`.

    `notes` says what was read, and `held_out` has the ids of the tracks that were left out, as text.

    >>> frame = {"id": ["a", "a", "b", "b"], "t": [0, 1, 0, 3], "x": [0.0, 0.5, 0.2, 0.9]}
    >>> nsb.Problem.from_tracks(frame, nsb.Prior(sigma=1.0, killing=0.5), horizon=2)
    Problem(columns=('x',), horizon=2, killed_mass=0.5)
    """
    from nsb._posing.reading import problem_from

    return problem_from(
        "tracks", prior, dict(file=frame, id=id, time=time, columns=columns, horizon=horizon, **options)
    )


def from_tables(starts: Any, deaths: Any = None, *, prior: Prior | str = "auto", **options: Any) -> Problem:
    """The problem of `problem=table`.

    Args:
        starts: A data frame, a dictionary of columns or a path, with the coordinates.
        deaths: The same with a column of times, whose rows may also be censored lives.
        prior: A `Prior`, or "auto" for a Brownian one.
        options: Any other key of `problem=table`, such as `horizon`, `time`, `event`, `entry` or `survivors`.

    >>> starts, deaths = {"x": [0.0, 0.1, 0.3, 0.6]}, {"day": [0.4, 0.9], "x": [1.0, 1.5]}
    >>> nsb.Problem.from_tables(starts, deaths, time="day", horizon=2)
    Problem(columns=('x',), horizon=2, killed_mass=0.5)
    """
    from nsb._posing.reading import problem_from

    return problem_from("table", prior, dict(starts=starts, deaths=deaths, **options))


def from_snapshots(data: Any, time: str = "t", *, prior: Prior | str = "auto", **options: Any) -> Problem:
    """The problem of `problem=snapshots`. Every time among the options is on the data's own clock.

    Args:
        data: A row for each particle that was seen: a data frame, a dictionary of columns, AnnData or a path.
        time: The column of times, labels or dates, which in AnnData is in `obs`.
        prior: A `Prior`; "auto", a Brownian one; or "validated", the one that best predicts snapshots left out.
        options: Any other key of `problem=snapshots`, such as `obsm`, `alive`, `growth`, `deaths` or `labels`.
            With alive="counts" the rows count the living, and "auto" has births if they rise.

    >>> cells = {"stage": ["E6.5", "E6.5", "E8.5", "E8.5"], "x": [0.0, 0.2, 0.9, 1.4]}
    >>> problem = nsb.Problem.from_snapshots(cells, time="stage", alive={"E8.5": 0.75})
    >>> problem, problem.clock.name(2)
    (Problem(columns=('x',), horizon=2, killed_mass=0.25), 'E8.5')
    """
    from nsb._posing.reading import problem_from

    return problem_from("snapshots", prior, dict(file=data, time=time, **options))


Prior.from_tracks = staticmethod(learned_from_tracks)
Problem.from_tracks = staticmethod(from_tracks)
Problem.from_tables = staticmethod(from_tables)
Problem.from_snapshots = staticmethod(from_snapshots)
