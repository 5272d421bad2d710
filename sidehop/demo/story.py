"""A file goes from a seed, through a friend, to a subscriber that never meets the seed."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NamedTuple

from protocol.accounting import SourceBytes
from protocol.errors import JobFailed
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.units import HOUR_S, show_count, show_size
from sidehop.cli.output import show_sources
from sidehop.demo.files import made_up, sha256
from sidehop.demo.gate import Gate
from sidehop.demo.processes import LIMIT_S, Process, limit_for

_PATIENCE_S = 1.0


async def tell_story(folder: Path, file: Path | None, say: Callable[[str], None]) -> dict[str, Any]:
    lecture = file.absolute() if file else made_up(folder / "lecture.bin", 7_000_000)
    notes = made_up(folder / "demo-notes.bin", 3_000_000)
    limit_s = limit_for(lecture.stat().st_size)
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        say("A relay: four real processes, and a subscriber that never meets the seed.\n")
        coordinator = await enter(Process("coordinator", folder / "coordinator"))
        (entry,) = (await coordinator.call("publish_path", source=str(lecture), name=None))["files"]
        await coordinator.call("publish_path", source=str(notes), name=None)
        name, segments, size = entry["name"], entry["segments"], show_size(entry["size_bytes"])
        say(f"1. The coordinator publishes {name}: {size} in {show_count(segments, 'segment')}.")

        async def join(label: str, slots: int, *options: str) -> Process:
            token = await coordinator.call("invite", valid_s=HOUR_S, address=None)
            storage = str(slots * DEFAULT_SEGMENT_BYTES)
            return await enter(
                Process("agent", folder / label, "--join", token, "--storage", storage, *options)
            )

        seed = await join("seed", segments)
        subscriber = await join("subscriber", 0)
        to_seed, to_subscriber = await enter(Gate(seed.address)), await enter(Gate(subscriber.address))
        peers = "--peer", str(to_seed.address), "--peer", str(to_subscriber.address)
        friend = await join("friend", segments, "--relay-only", *peers)
        distinct = (await seed.call("pin", name=name, wait_s=0))["segments"]
        await seed.until("it had the file", lambda status: status["seed"]["filled"] == distinct, limit_s)
        say("2. Three devices join by invite. One pins the file, and so is its seed.")

        await _meet(friend, to_subscriber, subscriber, "they met", lambda status: status["peers"], limit_s)
        say("3. The subscriber meets a friend, and they part. The coordinator learns of it.")

        request = await subscriber.call(
            "get", name=name, target={"path": str(folder / "delivered")}, patience_s=HOUR_S
        )
        await friend.until("it was asked to relay", lambda status: status["relay"]["watching"] == distinct)
        say("4. The subscriber asks for it, with an hour's patience. The friend is made a relay.")

        await _meet(
            seed, to_seed, friend, "it had picked up", lambda s: s["relay"]["filled"] == distinct, limit_s
        )
        say("5. The friend passes the seed, and picks the file up into its relay slots.")

        await _meet(
            friend, to_subscriber, subscriber, "it had the file", lambda s: not s["open_requests"], limit_s
        )
        relayed = await _outcome(subscriber, request, lecture, "relay")
        await friend.until("it was released", lambda status: not status["relaying_for"])
        say(f"6. The friend meets the subscriber again: {show_sources(relayed.bytes)}.")
        say("   The subscriber never met the seed. The friend keeps its copy until it needs the room.")
        say("   SHA-256 of the file:")
        say(f"   published {relayed.published_sha256}")
        say(f"   delivered {relayed.delivered_sha256}")

        request = await subscriber.call(
            "get", name=notes.name, target={"path": str(folder / "second")}, patience_s=_PATIENCE_S
        )
        fallen_back = await _outcome(subscriber, request, notes, "origin")
        say(f"7. Nobody holds a second file, so after a second's wait: {show_sources(fallen_back.bytes)}.")
        return {
            "published_sha256": relayed.published_sha256,
            "delivered_sha256": relayed.delivered_sha256,
            "relayed": {"bytes": relayed.bytes},
            "fallback": {"bytes": fallen_back.bytes},
        }


async def _meet(
    one: Process, gate: Gate, other: Process, what: str, holds: Callable[[Any], object], limit_s: float
) -> None:
    """A contact that lasts until `other` has what it came for."""
    gate.open()
    await other.until(what, holds, limit_s)
    gate.close()
    for device in (one, other):
        await device.until("they had parted", lambda status: not status["peers"])


class _Outcome(NamedTuple):
    bytes: SourceBytes
    published_sha256: str
    delivered_sha256: str


async def _outcome(subscriber: Process, request: Any, original: Path, source: str) -> _Outcome:
    status = await subscriber.call("follow", request=request["id"], limit_s=LIMIT_S)
    published = sha256(original)
    if status["state"] != "done" or (delivered := sha256(Path(status["output"]))) != published:
        raise JobFailed(f"{original.name} did not arrive whole: {status['error'] or status['state']}")
    if status["bytes"][source] != status["size_bytes"]:
        raise JobFailed(f"{original.name} did not all come from the {source}: {status['bytes']}")
    return _Outcome(SourceBytes(**status["bytes"]), published, delivered)
