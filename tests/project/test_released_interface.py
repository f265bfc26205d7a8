"""Code and scripts that were written for a release still run. Additions are free."""

import pytest

import interface
from obikmer_dask import Collection
from obikmer_dask.cli import commands
from released import FIXTURES, RELEASES
from support import build, relatives


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_that_was_released_has_gone_or_changed(tmp_path, release):
    promised = (FIXTURES / f"release_{release}" / "interface.txt").read_text().splitlines()
    assert interface.broken(promised, interface.facts(build(tmp_path, relatives(2, 100)))) == []


@pytest.mark.parametrize(
    ("method", "is_broken"),
    [
        (lambda self, a, b=1, *, c=2, d=3: None, False),
        (lambda self, a=0, b=1, c=2: None, False),
        (lambda self, a, b=1: None, True),
        (lambda self, a, b=0, *, c=2: None, True),
        (lambda self, a, *, b=1, c=2: None, True),
        (lambda self, a, d=3, b=1, *, c=2: None, True),
        (lambda self, a, b=1, *, c=2, d: None, True),
        (property(lambda self: None), True),
    ],
)
def test_the_guard_tells_a_change_from_an_addition(monkeypatch, method, is_broken):
    monkeypatch.setattr(Collection, "rename", lambda self, a, b=1, *, c=2: None)
    before = list(interface.python_facts())
    monkeypatch.setattr(Collection, "rename", method)
    assert bool(interface.broken(before, list(interface.python_facts()))) == is_broken


def test_the_guard_misses_a_flag_that_has_gone(monkeypatch):
    before, command = list(interface.command_facts()), commands.commands["build"]
    monkeypatch.setattr(command, "params", [p for p in command.params if p.name != "scratch"])
    gone = interface.broken(before, list(interface.command_facts()))
    assert gone == ["build takes --scratch with a value"]
