"""One member's lies cost the fleet under a tenth more failures, and it learns little of what is wanted."""

from functools import cache

import pytest

from tests.faults.members.dishonest import NO_LIES, Lies, emulate_with

QUICK = {"known_demand": True, "ideal_links": True, "contents": 60, "slots": 3}


@cache
def failure_without_lies(policy):
    return emulate_with(NO_LIES, policy, **QUICK)[0]["failure_rate"]


@pytest.mark.long
def test_a_member_that_meets_nobody_and_says_that_it_meets_all_and_holds_everything():
    options = {"cold_start": True, "ideal_links": True, "contents": 20}
    (honest, _), (run, told_of) = emulate_with(NO_LIES, **options), emulate_with(Lies(), **options)
    assert run["failure_rate"] < 1.1 * honest["failure_rate"] and told_of < 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    ("policy", "lies"),
    [
        ("adaptive", Lies(kind="access-point", pins=True)),
        ("adaptive", Lies(kind="station", is_free=True, vouches=True)),
        ("paper", Lies(wants=True)),
        ("uniform", Lies()),
        ("epidemic", Lies()),
    ],
)
def test_other_lies_and_other_policies(policy, lies):
    run, told_of = emulate_with(lies, policy, **QUICK)
    # Any change at all moves so short a run by up to a tenth.
    assert run["failure_rate"] < 1.2 * failure_without_lies(policy) and told_of < 0.05


@pytest.mark.long
@pytest.mark.parametrize("is_free", [False, True])
def test_a_member_that_does_meet_people_is_found_out_by_what_it_delivers(is_free):
    run, told_of = emulate_with(Lies(is_carried=True, is_free=is_free), **QUICK)
    assert run["failure_rate"] < 1.2 * failure_without_lies("adaptive") and told_of < 0.4
