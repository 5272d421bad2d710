"""A class subscribes to a folder, a lecture is published, and they share its download."""

from collections.abc import Callable
from pathlib import Path

from msgspec import Struct

from protocol.accounting import Ledger, total
from protocol.defaults import PATIENCE_S
from protocol.errors import JobFailed
from protocol.units import show_size
from sidehop.cli.output import show_sources
from sidehop.demo.files import made_up, sha256
from sidehop.demo.processes import limit_for
from sidehop.demo.room import Room

STUDENTS = "ash", "birch", "cedar", "elm", "fir"
LECTURE_BYTES = 20_000_000


class Lecture(Struct):
    """What it cost to get one file to a whole class, by the agents' own ledgers."""

    size_bytes: int
    origin_bytes: int
    downloads: float
    """The copies that came from the origin, in all."""
    devices: dict[str, Ledger]


async def give_lecture(folder: Path, file: Path | None, say: Callable[[str], None]) -> Lecture:
    source = file.absolute() if file else made_up(folder / "week-1.bin", LECTURE_BYTES)
    size_bytes, count = source.stat().st_size, len(STUDENTS)
    say(f"A class: {count} agents and a coordinator, as real processes on loopback with mutual TLS.\n")
    async with Room(folder, STUDENTS) as room:
        inboxes = await room.subscribe("lectures/", PATIENCE_S)
        say(f"1. {count} devices in one room subscribe to lectures/, with empty stores and metered uplinks.")
        await room.coordinator.call("publish_path", source=str(source), name="lectures/week-1")
        say(f"2. The coordinator publishes a lecture of {show_size(size_bytes)}.")
        await room.until_delivered(size_bytes, limit_for(count * size_bytes))
        ledgers = await room.ledgers()
    published = sha256(source)
    for name, inbox in zip(ledgers, inboxes, strict=True):
        if not (copy := inbox / "week-1").is_file() or sha256(copy) != published:
            raise JobFailed(f"{source.name} did not arrive whole on {name}")
        copy.unlink()
    say("3. Each has it, with the right SHA-256:")
    for name, ledger in ledgers.items():
        say(f"   {name:<6} {show_sources(ledger)}")
    together = total(ledgers.values())
    origin_bytes = together.origin + together.seed_fill_origin
    lecture = Lecture(size_bytes, origin_bytes, origin_bytes / size_bytes, ledgers)
    say(
        f"   The origin sent {show_size(origin_bytes)}: {lecture.downloads:.2f} downloads for {count} "
        f"devices. Each on its own would have taken {show_size(count * size_bytes)} in all."
    )
    return lecture
