"""The examples in the docstrings, which take `nsb`, `torch` and the bridge of `Bridge`'s own example as given."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest
import torch

import nsb

PACKAGE = Path(nsb.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text("utf-8")
]


def run(example):
    assert not doctest.DocTestRunner(verbose=False).run(example, clear_globs=False).failed
    return example.globs


@pytest.fixture(scope="module")
def given():
    names = {"nsb": nsb, "torch": torch}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(nsb.Bridge), names, "Bridge", None, None)
    return names | {"bridge": run(example)["bridge"]}


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_give_what_they_show(module, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in doctest.DocTestFinder().find(importlib.import_module(module), extraglobs=given):
        if not example.name.endswith(".Bridge"):  # which the fixture has run
            run(example)
