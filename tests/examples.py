"""Running the examples of a page as a reader would, in the working folder."""

import contextlib
import io
import re
import subprocess
from pathlib import Path
from unittest import mock

import nsb
from nsb._command import sample
from nsb._command.train import main

ROOT = Path(__file__).parents[1]
GUIDES = ("tracks", "tables", "survival", "snapshots", "walls", "sources", "control")
# The shell only notes each command's arguments, which saves importing torch again. The wheel's test runs the scripts.
# make says what it would do, and nothing is installed.
_NOTING = r"""
nsb-train() { printf '%s\0' train "$@"; echo; }
nsb-sample() { printf '%s\0' sample "$@"; echo; }
pip() { :; }
make() {
    plan=$(ARGS= MAKEFLAGS= command make -n -C "$0" "$@")
    eval "$(sed -n 's/.*python train\.py/nsb-train/p' <<< "$plan")"
}
"""


def blocks(page):
    """The language and the code of each."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def run_page(page, settings, *keys):
    """Every training gets these `settings`, and the command these `keys` too. Returns the Python blocks' variables."""
    names, fit = {}, nsb.fit

    def with_settings(problem, *given, **options):
        return fit(problem, *given, **options | settings)

    with mock.patch.object(nsb, "fit", with_settings):
        for language, code in blocks(page):
            if language == "python":
                exec(code, names)
            elif language == "sh":
                _run_shell(code, [*(f"{key}={value}" for key, value in settings.items()), *keys, "logger=none"])
            else:
                assert language in ("text", "yaml"), f"{page} has a block of {language!r}, which is not run"
    return names


def _run_shell(code, keys):
    done = subprocess.run(["bash", "-ec", _NOTING + code, ROOT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line in done.stdout.splitlines():
        command, *arguments = line.split("\0")[:-1]
        with contextlib.redirect_stderr(io.StringIO()) as err:
            status = main([*arguments, *keys]) if command == "train" else sample.main(arguments)
        assert status == 0 and "could not" not in err.getvalue(), err.getvalue()
