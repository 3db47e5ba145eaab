"""The library, as a person at a prompt meets it."""

import datetime
import inspect

import pytest

import perilune
from perilune.studies.catalogue import COMMANDS

STUDIES = [
    name
    for name in COMMANDS
    if name not in ("orbit", "family", "baseline", "propagate", "inspect", "convert")
]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_and_its_settings_are_named_after_the_command_and_have_help(name):
    function = getattr(perilune, name.replace(" ", "_"))
    kind = getattr(perilune, name.title().replace(" ", "") + "Settings")
    assert (function, kind) == (COMMANDS[name].function(), COMMANDS[name].settings_class())
    assert function.__doc__ and all(
        f"\n{field}\n    " in kind.__doc__ for field in kind.model_fields
    )
    assert len(inspect.signature(kind).parameters) >= len(kind.model_fields)
    with pytest.raises(perilune.InputError, match=kind.__name__):
        function({"trials": 2})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: perilune.Epoch("2026-03-01"), "Epoch.parse"),
        (lambda: perilune.build_baseline(2028), "cannot read the epoch"),
        (lambda: perilune.maintain(perilune.AvoidSettings()), "not AvoidSettings"),
        (lambda: perilune.maintain(controller="predictive"), "in the settings"),
        (lambda: perilune.save_run("folder"), "a study's result"),
        (
            lambda: perilune.propagate_batch(
                perilune.CR3BP(), [1] * 6, 1, start_times=perilune.Epoch(0)
            ),
            "tdb_s",
        ),
    ],
)
def test_an_ordinary_mistake_is_explained(call, cause):
    with pytest.raises(perilune.InputError, match=cause):
        call()


def test_a_datetime_is_an_epoch_and_a_baseline_a_trajectory(short_baseline):
    zoned = datetime.datetime(2026, 3, 1, 14, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
    for noon in (zoned, datetime.datetime(2026, 3, 1, 12)):
        assert perilune.Epoch.parse(noon) == perilune.Epoch.parse("2026-03-01T12:00 UTC")
    assert perilune.find_eclipses(short_baseline) == perilune.find_eclipses(
        short_baseline.trajectory
    )
