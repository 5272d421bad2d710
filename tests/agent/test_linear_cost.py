"""Cost is counted in function calls, which no other load on the machine changes."""

import cProfile
import pstats
import runpy
from pathlib import Path

import pytest

SCALING = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "scaling.py"))


def calls(story, size):
    with cProfile.Profile() as profile:
        SCALING["play"](story, size)
    return pstats.Stats(profile).total_calls


@pytest.mark.long
@pytest.mark.parametrize("story", ["file-from-origin", "folder-from-peer", "subscription", "open-requests"])
def test_four_times_as_much_takes_under_five_times_the_calls(story):
    assert calls(story, 800) < 5 * calls(story, 200)
