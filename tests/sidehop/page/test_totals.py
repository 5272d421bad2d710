from agent.requests.streaming import IDLE_S
from sidehop.page.totals import Totals
from tests.support.story import SEGMENT, room, story


def test_what_is_played_counts_at_once_and_only_once_even_if_the_agent_then_stops():
    with story() as s:
        room(s, "me", "seed", relay_only=True)
        s.publish(film=1, talk=1)
        totals = Totals(s["me"])

        def play(name):
            s.pin("seed", name)
            signed = s.world.coordinator.catalogue.contents[name].signed
            s.do(s["me"].streaming.read(signed, signed.read(), 0, 0))
            s.wait(1)

        play("film")
        assert totals.now().saved_bytes == SEGMENT
        s.wait(2 * IDLE_S)
        play("talk")
        totals.close()
        s.restart("me")
        assert Totals(s["me"]).now().saved_bytes == 2 * SEGMENT
