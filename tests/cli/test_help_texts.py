"""A command's help is short, has an example that is valid, and each flag's text stands alone."""

import re
import shlex

import click
import pytest

from perilune.cli.command import _gather, build_command
from perilune.studies.catalogue import COMMANDS

MOST_FLAGS_IN_SHORT_HELP = 32
LEANS_ON_THE_FLAG_BEFORE = re.compile(
    r"(Likewise|Of|Its|Their|It|They|And|Or|The same|That|Those)\b"
)


def sections(name, complete):
    command = build_command(name)
    return command.sections(click.Context(command), complete=complete)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_short_help_is_short_and_explains_the_command(name):
    shown = sum(map(len, sections(name, complete=False).values()))
    assert shown <= MOST_FLAGS_IN_SHORT_HELP, f"{name} --help shows {shown} flags"
    assert COMMANDS[name].details, f"{name} has no details"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_has_valid_settings(name, tmp_path, monkeypatch):
    start = ["perilune", *name.split()]
    words = shlex.split(COMMANDS[name].example)
    assert words[: len(start)] == start, f"{name} has no example"
    monkeypatch.chdir(tmp_path)
    given = build_command(name).make_context("perilune", words[len(start) :]).params
    if not given["study"]:
        assert not _gather(name, COMMANDS[name].settings_class(), given)[0].idle_warnings()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_of_each_flag_stands_alone(name):
    helps = {
        flag: text.partition("  [")[0]
        for records in sections(name, complete=True).values()
        for flag, text in records
    }
    unclear = [
        flag
        for flag, text in helps.items()
        if len(text.split()) < 4 or LEANS_ON_THE_FLAG_BEFORE.match(text)
    ]
    assert not unclear, f"{name}: {unclear}"
