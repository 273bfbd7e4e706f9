"""A problem that is too wide is told so before any set-up."""

import numpy as np
import pytest

import nsb
from nsb._fitting.size import check_size, size_notes
from nsb._fitting.solver import Solver
from nsb._util import memory


def problem(starts, deaths, d):
    rng = np.random.default_rng(0)
    died = nsb.Deaths(rng.random(deaths), rng.normal(size=(deaths, d)), mass=0.5) if deaths else None
    return nsb.Problem(nsb.Prior(1.0, 0.5), rng.normal(size=(starts, d)), died, killed_mass=0.5)


@pytest.mark.parametrize(("starts", "deaths", "name"), [(200, 100, "starts"), (1, 100, "deaths")])
def test_fewer_rows_than_columns_are_refused(starts, deaths, name):
    with pytest.raises(nsb.InputError, match=f"the {name} have fewer rows than columns .* of 4,095 coordinates"):
        nsb.fit(problem(starts, deaths, 4095))


def test_a_point_source_may_be_as_wide_as_the_memory_allows(monkeypatch):
    wide = problem(1, 0, 4095)
    monkeypatch.setattr(memory, "total_memory", lambda: 2**31)
    check_size(wide, {})
    assert "4,095 dimensions are beyond the 512" in size_notes(wide)[0]
    with pytest.raises(nsb.InputError, match="cannot fit in memory.* there are 2.0 GiB; lower the settings paths"):
        nsb.fit(wide, paths=10**6)
    monkeypatch.setattr(memory, "total_memory", lambda: 2**30)
    with pytest.raises(nsb.InputError, match="4,095 columns.* cannot fit in memory.* use fewer columns"):
        nsb.fit(wide)


def test_set_up_names_each_stage():
    stages = []
    Solver(problem(2, 2, 3), 0, stages.append, steps=4, width=8)
    assert stages == ["the units", "the deaths", "the starts"]
