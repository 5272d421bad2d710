from tests.support.story import story


def test_a_file_stays_known_by_name_until_its_last_copy_is_forgotten():
    with story() as s:
        s.add("sub")
        s.publish(film=1)
        for _ in range(2):
            s.get("sub", "film", 0)
            s.wait(5)
        deliveries = s["sub"].subscriber._outputs.deliveries
        first, second = sorted(deliveries.next_to_check(2))
        deliveries.forget([second])
        assert deliveries.newest["film"].manifest.version == 1
        deliveries.forget([first])
        assert not deliveries.newest
