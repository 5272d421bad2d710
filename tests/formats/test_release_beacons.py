"""Each release's own beacon code and today's read each other's records."""

import subprocess
from types import ModuleType

import pytest
from msgspec.structs import astuple

from protocol import direct_link
from protocol.beacon import UNTAGGED_SERIALS, Beacon, Step
from tests.formats.test_release_agent import CHECKOUT, RELEASES
from tests.support.site import site, with_film
from tests.support.story import SEGMENT


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def commit(request):
    return (request.param / "commit.txt").read_text().strip()


@pytest.fixture
def old(commit):
    return module_at(commit, "protocol/beacon.py")


def module_at(commit, path):
    shown = subprocess.run(["git", "-C", CHECKOUT, "show", f"{commit}:{path}"], capture_output=True)
    if shown.returncode:
        pytest.skip(f"this copy's history lacks commit {commit}; run it in a full clone")
    exec(shown.stdout, vars(module := ModuleType(__name__)))
    return module


def test_it_hears_all_that_is_sent_but_queries(old):
    with site() as s:
        with_film(s, "sub", lan=True, direct="hotspot")
        s.wifi["seed"].is_isolated = True
        s.publish(rare=1)
        s.near("sub", "seed")
        for name in ("rare", "film"):
            s.get("sub", name)
            s.wait(100)
        key, kinds = s.radios["sub"].keyring.key, set()
        for record in s.bluetooth["sub"].records + s.bluetooth["seed"].records:
            ours, theirs = key.open(record), old.BeaconKey(key.secret).open(record)
            if ours.wanted:
                kinds.add("query")
                assert theirs is None
            elif ours.declines is None:
                kinds.add(ours.step)
                assert astuple(theirs) == astuple(ours)[:-2]
            else:
                kinds.add("decline")
                assert theirs.partner == theirs.number == ours.number, "a call that nobody is named in"
                assert (theirs.stock, theirs.port) == (ours.inventory_version, ours.port)
        assert kinds == {"query", "decline", *Step}


def test_it_is_heard_and_gets_a_plain_call_that_it_can_answer(old):
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        keyring, serials = s.radios["seed"].keyring, iter(range(UNTAGGED_SERIALS))
        old_key = old.BeaconKey(keyring.key.secret)
        keyring.next_serial = lambda _: next(serials)
        keyring.key.seal = lambda beacon: old_key.seal(as_a(old.Beacon, beacon))
        keyring.key.open = lambda record: (one := old_key.open(record)) and as_a(Beacon, one)
        s.radios["seed"].own_beacon.note_new_inventory()
        s.wait(30)
        s.near("sub", "seed")
        request = s.get("sub", "film")
        s.wait(60)
        assert request.bytes.seed == 3 * SEGMENT and s.hears("seed") == ["sub"]


def test_it_derives_the_same_hotspot_cell_and_address(commit):
    theirs, secret = module_at(commit, "protocol/direct.py"), bytes(range(16))
    assert astuple(theirs.hotspot(secret, 7, 513)) == astuple(direct_link.hotspot(secret, 7, 513))
    assert astuple(theirs.cell(secret)) == astuple(direct_link.cell(secret))
    assert theirs.link_local("seed") == direct_link.link_local("seed")


def as_a(kind, beacon):
    return kind(**dict(zip(kind.__struct_fields__, astuple(beacon), strict=False)))
