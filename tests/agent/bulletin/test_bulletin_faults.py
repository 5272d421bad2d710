"""The bulletin among races, full disks and clocks that are set back."""

from coordinator.admin import withdraw
from protocol.messages.peer import NewsAnswer
from protocol.units import DAY_S, HOUR_S
from tests.support.village import faulty_village, names, village, walk


def test_a_clock_that_is_set_back_does_not_make_old_news_fresh():
    with faulty_village("sub", "other") as s:
        s.wait(DAY_S)
        s.world.ahead_s["sub"] = -400 * DAY_S
        s.restart("sub")
        assert s["sub"].bulletin.catalogue_age_s is None
        walk(s, "sub", "other")
        assert min(s[device].bulletin.catalogue_age_s for device in ("sub", "other")) > DAY_S


def test_a_head_that_comes_from_one_peer_while_another_is_answering_has_its_parts_asked_of_that_other():
    with village("sub", "mule") as s:
        s.publish(film=1)
        s.wait(5)
        walk(s, "town", "mule")
        radio, latest, greeting = (
            s.world.air.radios["sub"],
            s["mule"].bulletin,
            s["mule"].off_grid.news.greeting(),
        )
        s["mule"].off_grid.news.greeting = lambda: greeting

        async def overtaken(peer, query, ask=radio.news):
            answer = await ask(peer, query)
            if query.letters is None:
                return NewsAnswer(greeting)
            s["sub"].bulletin.adopt(latest.signed, latest.head)
            return answer

        radio.news = overtaken
        walk(s, "mule", "sub")
        assert names(s, "sub") == ["film"]


def test_a_withdrawal_that_a_full_disk_stopped_is_finished_at_a_later_contact():
    with faulty_village("mule", online=("town", "sub")) as s:
        s.publish(film=1)
        s.pin("sub", "film")
        s.cut("sub")
        withdraw(s.world.coordinator, "film")
        s.wait(5)
        s.world.full_disks.add("sub")
        walk(s, "town", "sub")
        s.world.full_disks.clear()
        s.wait(HOUR_S)
        walk(s, "mule", "sub")
        s.restart("sub")
        assert s["sub"].seed.pins == []
        assert s["sub"]._withdrawals.serial == s.world.coordinator.withdrawals.serial
