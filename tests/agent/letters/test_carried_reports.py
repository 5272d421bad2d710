import zlib

import pytest
from msgspec.structs import replace

from coordinator.record.status import device_statuses
from coordinator.scheduling import finish
from protocol import __version__, wire
from protocol.letters.letter import ReportsBody
from protocol.messages.off_grid import CarriedBundles, CarriedReports
from protocol.units import DAY_S, HOUR_S
from tests.support.story import contacts_on_file
from tests.support.village import village, walk


def bundles_of(s, device):
    letter = s[device].off_grid.mailbag.get(device, "reports").letter
    return letter.certificate, wire.inflate(letter.body, ReportsBody).bundles


def test_reports_reach_the_record_by_hand_and_their_acknowledgement_comes_back():
    with village("sub", "mule", records_s=30 * DAY_S) as s:
        s.publish(film=1)
        opened_s = s.get("sub", "film").opened_s
        walk(s, "sub", "mule", "town", "mule", "sub")
        sealed_s = s.world.loop.now()
        s.wait(5 * HOUR_S)
        walk(s, "mule", "town")
        query = "SELECT name, state, opened_s, is_dated FROM requests WHERE subscriber = 'sub'"
        assert s.rows(query) == [("film", "done", pytest.approx(opened_s, abs=1), True)]
        assert "mule" in [peer for peer, *_ in contacts_on_file(s, "sub")]
        assert s.rows("SELECT heard_s FROM vitals WHERE device = 'sub'") == [
            (pytest.approx(sealed_s, abs=10),)
        ]
        assert not s["mule"].off_grid.mailbag.get("sub", "reports")
        oldest = s["sub"].reports.oldest_unsent
        walk(s, "mule", "sub")
        assert s["sub"].reports.oldest_unsent != oldest
        s.restore("sub")
        s.wait(5)
        assert s.rows("SELECT sum(size_bytes) FROM transfers WHERE device = 'sub'") == [(2_000_000,)]


def test_a_device_that_is_upgraded_off_the_grid_tells_its_version_by_hand(monkeypatch):
    with village("sub", "mule", records_s=DAY_S) as s:
        monkeypatch.setattr("agent.letters.report_letter.__version__", "9.0")
        walk(s, "sub", "mule", "town", "mule", "sub")
        walk(s, "mule", "town")
        versions = dict(s.rows("SELECT id, version FROM devices"))
        assert (versions["sub"], versions["town"]) == ("9.0", __version__)


def test_a_carrier_cannot_read_them():
    with village("sub", "secret friend", records_s=DAY_S) as s:
        walk(s, "sub", "secret friend")
        body = s["secret friend"].off_grid.mailbag.get("sub", "reports").letter.body
        (bundle,) = bundles_of(s, "sub")[1]
        assert b"secret" not in zlib.decompress(body)
        for start in range(len(bundle.sealed)):
            with pytest.raises(zlib.error):
                zlib.decompress(bundle.sealed[start:])


@pytest.mark.parametrize("trick", ["none", "leaves out the first", "alters", "as another's"])
def test_a_carrier_can_neither_alter_them_nor_have_some_passed_over(trick):
    with village("sub", "a", "b", records_s=DAY_S) as s:
        walk(s, "a", "sub", "b")
        certificate, bundles = bundles_of(s, "sub")
        carried = {
            "none": CarriedBundles("sub", certificate, bundles),
            "leaves out the first": CarriedBundles("sub", certificate, bundles[1:]),
            "alters": CarriedBundles(
                "sub", certificate, [replace(bundles[0], sealed=bundles[0].sealed + b"!")]
            ),
            "as another's": CarriedBundles("a", s["a"].ports.identity.certificate, bundles),
        }[trick]
        s["town"].control.send(CarriedReports(0, [], [carried], False))
        s.wait(1)
        assert len(bundles) > 1
        assert bool(contacts_on_file(s, "sub") + contacts_on_file(s, "a")) == (trick == "none")


def test_a_second_carrier_does_not_pay_to_hand_in_the_same_reports():
    with village("sub", online=("one", "other"), records_s=DAY_S) as s:
        s.cut("other")
        s.world.publish({f"notes/{number}": 100 for number in range(300)})
        s.wait(5)
        s.pin("one", "notes")
        s.meet("sub", "one", None)
        s.cut("one")
        s.get("sub", "notes")
        walk(s, "sub", "other")
        s.part("sub", "one")
        spent = {device: s[device].limits.news.spent_bytes for device in ("one", "other")}
        for device in spent:
            s.restore(device)
            s.wait(HOUR_S)
            spent[device] = s[device].limits.news.spent_bytes - spent[device]
        assert spent["other"] < spent["one"] / 4


def test_a_device_is_last_heard_of_when_its_link_closes_or_its_carried_reports_were_sealed():
    with village("sub", "mule", records_s=30 * DAY_S) as s:

        def heard(device):
            (one,) = [one for one in finish(device_statuses(s.world.coordinator)) if one.id == device]
            return round(one.heard_ago_s / HOUR_S), one.heard_by_hand, one.problems

        s.wait(5 * HOUR_S)
        assert heard("sub") == (5, False, [])
        walk(s, "sub", "mule")
        s.wait(2 * HOUR_S)
        walk(s, "mule", "town")
        assert heard("sub") == (2, True, [])
        s.restore("sub")
        s.wait(DAY_S)
        s.cut("sub")
        s.wait(HOUR_S)
        assert heard("sub") == (1, False, [])
