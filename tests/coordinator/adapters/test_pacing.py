"""The order in which a busy coordinator writes to its devices."""

import asyncio

from coordinator.adapters.pacing import PacedConnection, Pacer


class Wire:
    def __init__(self, written):
        self.send = written.append

    def hang_up(self):
        self.send("end")


async def test_an_answer_overtakes_the_news_for_others_and_all_of_that_follows_in_order():
    written, pacer = [], Pacer()
    *others, asker = [PacedConnection(Wire(written), pacer) for _ in range(1001)]
    for number, connection in enumerate(others):
        connection.send(number)
    await asyncio.sleep(0)
    assert 0 < len(written) < 30
    asker.send("news")
    asker.send("answer")
    asker.flush()
    assert written[-2:] == ["news", "answer"]
    for _ in range(150):
        await asyncio.sleep(0)
    assert [frame for frame in written if isinstance(frame, int)] == list(range(1000))
    assert len(written) == 1002


async def test_what_is_held_goes_out_before_a_hang_up():
    connection = PacedConnection(Wire(written := []), Pacer())
    connection.send("revoked")
    connection.hang_up()
    assert written == ["revoked", "end"]


async def test_news_that_is_overdue_goes_out_in_larger_turns(monkeypatch):
    monkeypatch.setattr("coordinator.adapters.pacing.OVERDUE_S", -1.0)
    written, pacer = [], Pacer()
    for number in range(1000):
        PacedConnection(Wire(written), pacer).send(number)
    await asyncio.sleep(0)
    assert written == list(range(250))
