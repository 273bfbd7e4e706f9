"""A table of deaths, some of whose rows may be censored lives. Those need a time but no place."""

from typing import Any, NamedTuple

import numpy as np

from nsb._data.columns.events import likely_event, read_events
from nsb._data.columns.missing import Codes
from nsb._data.columns.numbers import weights_in
from nsb._data.follow_up import FollowUp
from nsb._data.tables.sources import Table
from nsb._problem.mass import ROUNDING, Headcount, Timely
from nsb._util.errors import InputError


class DeathRows(NamedTuple):
    table: Table  # all the rows that are used
    dead: np.ndarray  # a mask of them

    @classmethod
    def of(cls, table: Table, place: list[int], death_values: Any, codes: Codes, notes: list[str]) -> "DeathRows":
        if table.event is None or not len(table.sheet):
            table = table.complete(codes, place)
            return cls(table, np.ones(len(table.sheet), bool))
        sheet = table.complete(codes, []).sheet
        events = read_events(sheet, table.event, death_values, codes)
        if death_values is None:
            advice = "set problem.death_values to count such rows as censored"
            sheet.require(events.dead | events.living, table.event, "is no event", advice)
        if not events.dead.any():
            raise InputError(f"{sheet.file} has no row where {events.meaning}; check problem.event")
        deaths = table._replace(sheet=sheet.without(~events.dead)).complete(codes, place).sheet
        if len(deaths) < events.dead.sum():
            raise InputError(
                f"{sheet.file}: {events.dead.sum() - len(deaths):,} deaths have no place, and to skip them would lower "
                "the killed mass; give every death a place, or take the coordinates out of the file"
            )
        notes.append(events.counted(events.dead, "rows are deaths"))
        return cls(table._replace(sheet=sheet), events.dead)

    @property
    def deaths(self) -> Table:
        return self.table._replace(sheet=self.table.sheet.without(~self.dead))

    def follow_up(self, times: np.ndarray) -> FollowUp:
        sheet, weight = self.table.sheet, self.table.weight
        return FollowUp(times, self.dead, np.ones(len(times)) if weight is None else weights_in(sheet, weight))


def to_cells_end(lives: FollowUp, duration: float) -> FollowUp:
    """A life that is lost at or after a cell's centre is at risk of all its deaths, and so in view to its end."""
    centre = lives.times[lives.dead][0]
    ends = centre + duration * (np.floor((lives.times - centre) / duration + 1e-6) + 0.5)
    return lives._replace(times=np.where(lives.dead, lives.times, np.maximum(lives.times, ends)))


def default_horizon(lives: FollowUp, died: Timely, starts: Headcount, notes: list[str]) -> float:
    last = float((died.times if died.cell is None else died.times + died.cell[:, 0] / 2).max())
    horizon, note = whole_cohort(lives, starts, last, []).horizon(last, "the time of the last death")
    notes.append(note)
    return horizon


def whole_cohort(lives: FollowUp, starts: Headcount, horizon: float, notes: list[str]) -> FollowUp:
    """If no censored row reaches the horizon, the starts that have no row are survivors in view."""
    rest = starts.total - lives.weights.sum()
    if rest <= 1e-6 * starts.total:
        return lives
    if (lives.times[~lives.dead] * ROUNDING >= horizon).any():
        notes.append(
            f"Warning: there are {starts} but {lives.weights.sum():,.10g} dead or censored lives, which alone give the "
            "killed mass; if the others survived, add them as censored rows."
        )
        return lives
    notes.append(f"{rest:,.10g} starts are neither dead nor censored, so they count as survivors in view.")
    return FollowUp(np.r_[lives.times, horizon], np.r_[lives.dead, False], np.r_[lives.weights, rest])


def censoring_warning(deaths: Table, times: np.ndarray, horizon: float) -> list[str]:
    found = likely_event(deaths.sheet, deaths.taken, np.flatnonzero(times <= horizon * ROUNDING))
    if found is None:
        return []
    name, living = found
    return [
        f"Warning: {living.sum():,} rows of {deaths.sheet.file} are alive by the column {name!r} and are probably "
        f"censored, but count as deaths; set problem.event={name}, and problem.death_values to what means death there."
    ]
