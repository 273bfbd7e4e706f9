"""What a problem says of rows that it takes all the same."""

from nsb._problem.given import Given, as_numpy
from nsb._problem.marginals import Deaths, Law, Points
from nsb._problem.outliers import stray_rows
from nsb._problem.ties import TIME_BLUR, tie_width
from nsb._util.names import default_columns


def tied_times_note(deaths: Points | Law | None) -> tuple[str, ...]:
    """Only where the spread does not fill the gaps between the times, as it does for plain rounding."""
    if not isinstance(deaths, Points) or deaths.cell is not None or len(deaths.rows) < 2:
        return ()
    times = deaths.rows[:, 0]
    widest = TIME_BLUR * float(times.max())
    if not widest > 0 or tie_width(times, widest) != widest:
        return ()
    return (f"The times of death are tied, so training spreads each by up to {widest / 2:.3g} either way.",)


def outlier_warnings(living: list[Given], deaths: Deaths | None, columns: tuple[str, ...]) -> list[str]:
    samples = [each for each in living if each.law is None]
    found = []
    if deaths is not None and deaths.observed.times and deaths.law is None:
        found += stray_rows("deaths", ["time"], deaths.times.numpy()[:, None], as_numpy(deaths.weights))
    if deaths is not None and len(deaths.places):
        samples.append(Given("deaths", deaths.places, deaths.columns, deaths.weights))
    for each in samples:
        width = each.rows.shape[1]
        names = each.names or (columns if width == len(columns) else default_columns(width))
        found += stray_rows(each.name, names, each.rows.numpy(), as_numpy(each.weights))
    return found
