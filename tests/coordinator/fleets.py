"""What the coordinator's stories share."""

import sqlite3
from contextlib import contextmanager

from protocol.units import DAY_S


def befriend(s, *pairs, days=3):
    for _ in range(days):
        for pair in pairs:
            s.meet(*pair)
        s.wait(DAY_S)


def held(s, device):
    return sorted(s.world.labels[digest] for digest in s[device].store.held)


def replan_for_free(s):
    with s.world.free_of_charge():
        s.world.coordinator.plan_soon()
        s.wait(2)
        for agent in s.world.agents.values():
            agent.page_fetcher.ask_all()
            agent.fetcher.wake()
        s.wait(0)
    s.wait(2)


def chain(s, *relays):
    s.add("seed", *relays, relay_only=True)
    s.add("sub", "stranger", slots=0)
    s.publish(film=2)
    s.pin("seed", "film")
    befriend(s, *zip(relays, [*relays[1:], "sub"], strict=True))


@contextmanager
def unwritable(s, *tables):
    """SQLite reports a function that raises as it does a full disk."""

    def fail():
        raise sqlite3.OperationalError

    database = s.world.database
    database.create_function("fail", 0, fail)
    triggers = [(f"{event}_{table}", event, table) for table in tables for event in ("INSERT", "DELETE")]
    for name, event, table in triggers:
        database.execute(f"CREATE TEMP TRIGGER {name} BEFORE {event} ON {table} BEGIN SELECT fail(); END")
    yield
    for name, *_ in triggers:
        database.execute(f"DROP TRIGGER {name}")


def tables_that_name(s, device):
    tables = [name for (name,) in s.rows("SELECT name FROM sqlite_master WHERE type = 'table'")]
    return [table for table in tables if device in repr(s.rows(f"SELECT * FROM {table}"))]
