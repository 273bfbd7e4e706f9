"""The keys that settle a file reach the readers as they are typed."""

import pytest

from nsb import InputError
from nsb._command.train.problems import build_case
from tests.command.test_command import composed


def test_the_keys_of_tracks(tmp_path):
    rows = ["a,1,0,179", "a,1,1,-179", "a,1,2,-999", "a,2,0,170", "a,2,3,171", "null,1,0,0"]
    (tmp_path / "f.csv").write_text("\n".join(["name,année,t,east", *rows]), encoding="utf-8")
    keys = [f"file={tmp_path / 'f.csv'}", "id=[name,année]", "missing=[-999,null]", "stranded=false", "ties=split"]
    arguments = ["problem=tracks", "problem.max_gap=5", *(f"problem.{key}" for key in keys)]
    for longitude, place in (("east", 181), ("false", -179)):
        data = build_case(composed(*arguments, f"problem.longitude={longitude}")).dataset
        assert data.death_places.tolist() == [[place], [171]]


def test_a_mixture_beyond_any_memory_is_refused():
    with pytest.raises(InputError, match="cannot fit in memory.*problem.dim"):
        build_case(composed("problem=mixture", "problem.dim=10000000"))


@pytest.mark.parametrize(
    ("sign", "typed"), [(",", ","), (";", ";"), (" ", " "), (" ", "space"), (":", ":"), ("|", "|")]
)
def test_the_separator(sign, typed, tmp_path):
    (tmp_path / "f.txt").write_text("id,t,x\na,0,1\na,2,5\n".replace(",", sign))
    arguments = ["problem=tracks", f"problem.file={tmp_path / 'f.txt'}", f"problem.separator={typed}"]
    assert build_case(composed(*arguments)).dataset.death_places.tolist() == [[5]]
