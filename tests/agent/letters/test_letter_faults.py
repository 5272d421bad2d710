"""Letters among dishonest members, slow and full disks, and clocks that are set back."""

import asyncio
from dataclasses import replace as with_ports

import pytest
from msgspec.structs import replace

from agent.events import PeerDropped
from agent.letters.report_letter import RENEW_S, _shortened
from agent.limits.news_allowance import LEAST_BYTES
from agent.peers.news import BURST
from agent.requests.request import State, Target
from coordinator.admin import withdraw
from coordinator.off_grid.download_turns import LONGEST_S, SHARED_S, Turns
from protocol import wire
from protocol.errors import DiskFault
from protocol.letters.letter import (
    AgedLetter,
    Letter,
    ReportsBody,
    RequestsBody,
    SealedReports,
    TransitRequest,
)
from protocol.messages.from_agent import Report
from protocol.messages.off_grid import DownloadOffer, DownloadTurns
from protocol.messages.peer import NewsAnswer
from protocol.messages.report_entries import Contact
from protocol.units import DAY_S, HOUR_S, MINUTE_S
from tests.faults.stick import MOUNT
from tests.faults.world import Skewed
from tests.support.story import SEGMENT, story
from tests.support.village import faulty_village, paid_bytes, village, walk


def hands_on(s, device, *letters):
    greeting = replace(s[device].off_grid.news.greeting(), letters_hash=1)
    s[device].off_grid.news.answer = lambda *_: NewsAnswer(greeting, letters=list(letters))


def letter_of(s, holder, sender="sub", kind="requests"):
    return (held := s[holder].off_grid.mailbag.get(sender, kind)) and held.letter


@pytest.mark.parametrize("liar", ["0123456789abcdef", "a device of a trace whose name is long " * 2])
def test_a_member_cannot_sign_under_a_longer_name(liar):
    with village(liar) as s:
        s.publish(film=1)
        s.get(liar, "film")
        alias = replace(letter_of(s, liar, liar), sender=liar + "x", signature=b"")
        hands_on(s, liar, AgedLetter(alias.signed(s[liar].ports.identity.key), 0.0))
        walk(s, liar, "town")
        assert s["town"].off_grid.mailbag.senders("requests") == []
        assert s.told("town", PeerDropped)


@pytest.mark.parametrize("left_s", [-1, 2 * MINUTE_S])
def test_a_carrier_that_calls_a_letter_old_does_not_keep_out_an_honest_copy(left_s):
    with village("sub", "liar", "mule") as s:
        s.publish(film=1)
        s.get("sub", "film")
        letter = letter_of(s, "sub")
        hands_on(s, "liar", AgedLetter(letter, letter.life_s - left_s))
        walk(s, "liar", "mule")
        s.meet("sub", "mule", 5 * MINUTE_S)
        walk(s, "mule", "town")
        assert paid_bytes(s, "town") == SEGMENT


def test_a_carrier_that_calls_a_letter_young_keeps_it_alive_for_one_life_at_most():
    with village("sub", "liar", "mule") as s:
        s.get("sub", "film")
        letter, held = letter_of(s, "sub"), []
        for _ in range(4):
            hands_on(s, "liar", AgedLetter(letter, letter.life_s * 0.7))
            s["mule"].off_grid.news._peers.clear()
            walk(s, "liar", "mule")
            s.wait(letter.life_s * 0.2)
            held.append(bool(letter_of(s, "mule")))
            s.wait(letter.life_s * 0.25)
        assert held == [True, True, False, False]


def test_a_letter_expires_on_a_carrier_that_never_runs_for_an_hour_and_has_no_clock():
    with village("sub", "mule") as s:
        s["sub"].off_grid.mailbag.write("requests", wire.deflate(RequestsBody([], False)), 2 * HOUR_S)
        walk(s, "sub", "mule")
        s.world.ports_for_run = lambda _, ports: with_ports(
            ports, clock=Skewed(ports.clock, -ports.clock.now())
        )
        for _ in range(5):
            s.restart("mule")
            s.wait(50 * MINUTE_S)
        assert not letter_of(s, "mule")


def test_a_member_that_keeps_changing_its_requests_costs_a_bounded_amount(monkeypatch):
    monkeypatch.setattr("agent.limits.news_allowance.LEAST_BYTES", 4000)
    monkeypatch.setattr("agent.limits.news_allowance.FILL_SHARE", 10**9)
    with village("liar") as s:
        s.publish(one=1, other=1)
        s["town"].fetcher.wake = lambda: None
        s.meet("liar", "town", None)
        taken, before_bytes = [], s["town"].ledger.control
        s["town"].off_grid.mailbag.changed.connect(lambda *key: taken.append(key))
        for number in range(2 * BURST):
            body = RequestsBody([TransitRequest("r", 0.0, [], ["one", "other"][number % 2])], False)
            s["liar"].off_grid.mailbag.write("requests", wire.deflate(body), DAY_S)
            s.wait(0.05)
        assert BURST / 2 < len(taken) < BURST + 20
        assert s["town"].ledger.control - before_bytes < 4000


def test_a_letter_of_reports_that_inflates_is_not_handed_in():
    with village("liar") as s:
        body = wire.deflate(ReportsBody([SealedReports(2**40, 0.0, bytes(LEAST_BYTES))]))
        device, key, certificate = s["liar"].ports.identity
        hands_on(
            s, "liar", AgedLetter(Letter(device, "reports", 9, DAY_S, body, certificate).signed(key), 0.0)
        )
        walk(s, "liar", "town")
        assert s["town"].limits.news.spent_bytes < 10_000


@pytest.mark.parametrize(("is_last_resort", "longest_s"), [(False, LONGEST_S), (True, SHARED_S)])
def test_a_member_that_takes_a_turn_again_and_again_cannot_hold_a_segment_back(is_last_resort, longest_s):
    with story() as s:
        turns, waits_s = Turns(s.world.loop), []
        offer = DownloadOffer(0, "sub", [bytes(8)], LONGEST_S, is_last_resort=is_last_resort)
        for _ in range(3):
            for hold_s in (0.0, LONGEST_S):
                turns.answer("liar", replace(offer, hold_s=hold_s))
            waits_s += turns.answer("honest", offer).waits_s
            s.wait(longest_s / 2)
        assert waits_s == [longest_s, longest_s / 2, 0]


@pytest.mark.parametrize("moment", ["its name becomes known", "its agent restarts"])
def test_a_request_stays_in_its_letter_while_a_slow_disk_is_looked_at(moment):
    with faulty_village("sub", "mule") as s:
        s.world.disk_time = lambda device=None: asyncio.sleep(2)
        s.publish(film=1)
        key = s.get("sub", "film").id
        said = []
        s.wait(5)
        s.meet("sub", "town", 3)
        if moment == "its agent restarts":
            s.wait(MINUTE_S)
            s.restart("sub")
        for _ in range(30):
            s["sub"].off_grid.request_letter.review()
            s.wait(1)
            said.append(key in s["sub"].off_grid.request_letter.requests)
        request = s["sub"].subscriber.requests[key]
        assert (request.is_open, request.is_unresolved, all(said)) == (True, False, True)


def test_a_subscription_that_waits_for_its_pages_stays_in_the_letter_through_a_restart():
    with faulty_village("sub", "mule") as s:
        s.do(s["sub"].subscriptions.add("news/", "mirror", DAY_S, new_only=False))
        s.world.publish({f"news/{number}": 4000 for number in range(100)})
        s.wait(5)
        walk(s, "town", "mule", "sub")
        s.wait(MINUTE_S)
        letter, modem = letter_of(s, "sub"), s.world.modems["sub"]

        async def slow_to_fail(connect=modem.connect):
            await asyncio.sleep(2)
            return await connect()

        modem.connect = slow_to_fail
        s.restart("sub")
        s.wait(MINUTE_S)
        assert s["sub"].off_grid.request_letter.requests == {"s0"}
        assert letter_of(s, "sub") == letter


def test_an_offer_that_gets_no_answer_is_made_again():
    with village("sub") as s:
        s.publish(film=1)
        s.get("sub", "film")
        turns = s.world.coordinator.turns
        turns.answer = lambda *_: DownloadTurns(0, [])
        walk(s, "sub", "town")
        s.wait(5 * MINUTE_S)
        del turns.answer
        s.wait(HOUR_S)
        assert paid_bytes(s, "town") == SEGMENT


def test_a_pause_ends_in_time_although_the_clock_is_set_back():
    with faulty_village("mule") as s:
        s["mule"].limits.pause(HOUR_S)
        s.world.ahead_s["mule"] = -400 * DAY_S
        s.restart("mule")
        assert s["mule"].limits.pause_reason
        s.wait(HOUR_S + 1)
        assert not s["mule"].limits.pause_reason


def test_a_request_that_was_outdated_before_the_outage_gets_the_new_version():
    with village(online=("town", "sub")) as s:
        s.publish(film=1)
        request = s.get("sub", "film", DAY_S)
        s.world.publish({"film": 2 * SEGMENT}, edition="second")
        s.wait(5)
        s.cut("sub")
        s.meet("sub", "town", 5 * MINUTE_S)
        assert (request.state, request.bytes.total) == (State.DONE, 2 * SEGMENT)


@pytest.mark.parametrize("is_known", [False, True])
def test_a_full_journal_loses_no_request_that_changes_its_files(is_known):
    with village("sub", "mule") as s:
        s.publish(film=1)
        s.wait(5)
        if is_known:
            walk(s, "town", "sub")
        request = s.get("sub", "film")
        s.world.publish({"film": 2 * SEGMENT}, edition="second")
        s.wait(5)
        journal = s["sub"].ports.journal

        def refusing(*_, **__):
            raise DiskFault("the disk is full")

        journal.save = refusing
        walk(s, "town", "mule", "sub")
        del journal.save
        s.meet("sub", "town", 5 * MINUTE_S)
        assert (request.state, request.bytes.total) == (State.DONE, 2 * SEGMENT)


def test_a_request_for_an_unknown_name_waits_for_the_disk_that_it_was_meant_for():
    with faulty_village("sub") as s:
        request = s.do(s["sub"].get("film", Target(str(MOUNT / "film")), DAY_S))
        s.world.sticks["sub"].pull_out()
        s.publish(film=1)
        s.meet("sub", "town", MINUTE_S)
        assert request.is_open
        s.world.sticks["sub"].put_back()
        s.meet("sub", "town", HOUR_S)
        assert request.state is State.DONE


def test_a_withdrawn_file_is_not_carried_although_the_catalogue_here_still_lists_it():
    with village("sub", "mule") as s:
        s.publish(film=1)
        s.wait(5)
        digest = s.digests("film")[0]
        s.get("sub", "film")
        walk(s, "sub", "mule", "town")
        s["town"].limits.news.spend(10**9)
        withdraw(s.world.coordinator, "film")
        s.wait(5)
        s.restart("town")
        s.wait(HOUR_S)
        assert not s["town"].store.wants(digest)
        assert s.disk("town") == {}


def test_acknowledgements_go_on_after_the_coordinators_clock_is_set_back():
    with faulty_village("sub") as s:
        walk(s, "sub", "town", "sub")
        first = letter_of(s, "town", "", "acks")
        s.world.stop_coordinator()
        s.world.start_coordinator(Skewed(s.world.loop, -400 * DAY_S))
        s.wait(DAY_S)
        walk(s, "sub", "town")
        assert letter_of(s, "sub", "", "acks").serial > first.serial


def test_a_full_letter_of_reports_is_sent_again_and_goes_on_once_it_is_acknowledged(monkeypatch):
    monkeypatch.setattr("agent.letters.report_letter.MAX_BODY_BYTES", 500)
    with village("sub", "mule") as s:
        walk(s, "sub", "mule", "sub", "mule")
        first = letter_of(s, "sub", kind="reports")
        s.wait(HOUR_S)
        walk(s, "sub", "mule")
        assert letter_of(s, "mule", kind="reports") == first
        s.wait(RENEW_S)
        walk(s, "sub", "mule")
        assert letter_of(s, "mule", kind="reports").serial > first.serial
        last = max(report.serial for report in s["sub"].reports.unsent(0))
        s.meet("sub", "town", DAY_S)
        assert s.world.coordinator.fleet.devices["sub"].last_report >= last


def test_a_report_of_nothing_but_too_many_contacts_can_be_shortened():
    assert len(_shortened(Report(1, 0.0, [Contact("a", 0.0, 0.0)] * 8, [], [], [])).contacts) == 4
