"""One seed's story of faults.

python -m tests.faults.simulation FIRST [LAST]
"""

import hashlib
import logging
import multiprocessing
import sys
from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import pairwise
from random import Random
from unittest.mock import patch

from msgspec.structs import astuple

from agent.events import RequestEnded, RequestOpened
from agent.requests.request import State, Target
from agent.settings import AgentSettings
from coordinator.admin import revoke, withdraw
from coordinator.content import listings
from coordinator.policies.names import POLICIES
from coordinator.settings import CoordinatorSettings
from emulator.world.disk import StandIn
from emulator.world.links import Links
from machine.tasks import Tasks
from protocol.errors import SidehopError
from protocol.letters.letter import MAX_LIFE_S
from protocol.units import DAY_S, HOUR_S
from tests.faults.news import NEWS_MISCHIEF
from tests.faults.promise import promise
from tests.faults.stick import MOUNT
from tests.faults.world import FaultyWorld, Skewed

SEGMENT = 1_000_000
LINKS = Links(0.5, 0.2, 500_000, 250_000, 0.05)
DEVICES = ["a", "b", "c", "d", "e"]
MISCHIEF = ["lies", "stalls", "floods", "lies and stalls", "stops"]
STEPS = 88
NAMES = ["film", "show/a", "show/A", "show/b?", "note"]
LONGEST_WAIT_S = 600
STRANDED = "e"
"""In the stories with outages, it never has an uplink again."""
LATE_NAME = "sequel"
TRIPS = 12
EXCUSES = ["disk is full", "withdrawn", "nothing is published"]


class Simulation:
    def __init__(self, seed):
        self.random = random = Random(seed)
        # In some stories most files are small enough to go in batches.
        self.has_small_files = seed % 100 >= 70
        self.sizes = [0, 0.01, 0.01, 0.1, 0.1, 1] if self.has_small_files else [0, 0.01, 1, 1.5, 3, 3]
        self.is_off_grid = seed // 10 % 10 in (6, 8, 9)
        self.log = hashlib.sha256()
        self.accepted, self.endings, self.revoked = {}, {}, set()
        self.tasks = defaultdict(Tasks)
        settings = CoordinatorSettings(
            POLICIES[random.choice(["adaptive", "adaptive", "adaptive", "paper", "epidemic", "static"])],
            patience_s=LONGEST_WAIT_S,
            relay_reserve=0.4,
            segment_bytes=SEGMENT,
            records_s=random.choice([None, DAY_S]),
        )
        self.world = FaultyWorld(settings, LINKS, seed, self.observe)
        self.coordinator_clock = self.world.loop
        self.world.message_faults = random.choice([0, 0.05, 0.3])

    def observe(self, device, event):
        self.log.update(repr((self.world.loop.now(), device, event)).encode())
        if isinstance(event, RequestOpened):
            manifests = self.world.agents[device].subscriber.requests[event.request].manifests
            self.accepted[device, event.request] = [signed.read() for signed in manifests]
        elif isinstance(event, RequestEnded):
            self.endings.setdefault((device, event.request), (event.state, event.error))
        if isinstance(event, RequestEnded) and event.state == State.DONE:
            target = self.world.agents[device].subscriber.requests[event.request].target
            self.world.sticks[device].check_delivered(target, self.accepted[device, event.request])

    def play(self):
        world, random = self.world, self.random
        verbs = {
            self.request: 18,
            self.meet: 26,
            self.part: 12,
            self.pin: 4,
            self.subscribe: 2,
            self.use_files: 8,
            self.publish: 4,
            self.withdraw: 0.5,
            self.crash: 6,
            self.restart: 9,
            self.bounce_coordinator: 4,
            self.fill_disk: 3,
            self.rot: 4,
            self.fill_coordinators_disk: 1,
            self.cheat: 3,
            self.revoke: 0.5,
            self.pause: 1,
        }
        if self.is_off_grid:
            verbs |= {self.switch_uplink: 8, self.cheat_with_news: 3, self.publish_late: 1, self.revoke: 1}
        # In half of the stories even these few small files are named by ranges of pages.
        with world.running(), patch.object(listings, "FEWEST", random.choice([2, listings.FEWEST])):
            for device in DEVICES:
                quota_bytes, budget_bytes = random.randint(0, 6) * SEGMENT, random.choice([0, 9 * SEGMENT])
                budget_bytes //= random.choice([1, 4]) if self.is_off_grid else 1
                world.enrol(device, AgentSettings(quota_bytes, budget_bytes))
            for device in [STRANDED, *random.sample(DEVICES, 2)] if self.is_off_grid else ():
                world.set_uplink(device, None)
            for name in NAMES:
                self.publish(None, name)
            for verb in random.choices(list(verbs), list(verbs.values()), k=STEPS):
                with suppress(SidehopError):
                    verb(random.choice(DEVICES))
                self.wait(random.choice([0, 0.3, 1, 3, 10, 60]) * random.random())
            self.mend()
            if self.is_off_grid:
                self.carry_to_the_stranded()
            self.check_the_end()
        return self.log.hexdigest()

    def wait(self, duration_s):
        self.world.loop.advance(self.world.loop.now() + duration_s)

    def request(self, device):
        name, patience_s = self.some_name(), self.random.choice([0, 5, 60, LONGEST_WAIT_S])
        folder, by = (
            MOUNT / self.random.choice(["", "", str(self.random.random())]),
            self.random.random() < 0.2,
        )
        stick, path = self.world.sticks[device], folder / name.rpartition("/")[2]
        if folder != MOUNT:
            target = Target(str(folder), replace=self.random.random() < 0.5)
            stick.named |= {folder} if target.replace else set()
        elif name == "note":
            stick.named.add(path)
            target = Target(str(path))
        else:
            target = Target(str(path), str(path))

        async def get(agent):
            with suppress(SidehopError):
                request = await agent.get(name, target, patience_s, includes_origin=by)
                self.accepted.setdefault((device, request.id), [])
                self.world.fired["name not known"] += request.is_unresolved

        self.on_agent(device, get)

    def subscribe(self, device):
        async def subscribe(agent):
            with suppress(SidehopError):
                await agent.subscriptions.add("show/", str(MOUNT / "mirror"), 5, new_only=False)

        self.on_agent(device, subscribe)

    def use_files(self, device):
        stick, later = self.world.sticks[device], partial(self.world.loop.call_later, 30)
        uses = [
            "edit",
            "edit",
            "edit",
            "delete",
            "open",
            "pull out",
            *["hold open"] * 4 * self.has_small_files,
        ]
        match self.random.choice(uses):
            case "edit":
                stick.edit(self.random)
            case "delete":
                stick.delete(self.random)
            case "open":
                stick.open_elsewhere()
                later(stick.busy.clear)
            case "hold open":
                stick.open_elsewhere()
                self.world.loop.call_later(LONGEST_WAIT_S, stick.busy.clear)
                for name in ("film", "show/a", "note"):
                    self.publish(None, name)
            case "pull out" if stick.unfinished():
                self.world.fired["disk away"] += 1
                stick.pull_out()
                later(stick.put_back)

    def pin(self, device):
        async def pin(agent, name=self.some_name()):  # noqa: B008
            with suppress(SidehopError):
                agent.seed.unpin(agent.seed.pins[0].name) if agent.seed.pins else await agent.pin(name, 0)

        self.on_agent(device, pin)

    def pause(self, device):
        if agent := self.world.agents.get(device):
            agent.limits.pause(30)

    def publish(self, _, name=None):
        size_bytes = int(self.random.choice(self.sizes) * SEGMENT)
        if self.world.network.coordinator:
            self.world.publish({name or self.random.choice(["film", "show/a", "show/c", "note"]): size_bytes})

    def publish_late(self, _):
        self.publish(None, LATE_NAME)

    def switch_uplink(self, device):
        if device != STRANDED:
            self.world.set_uplink(device, self.random.choice([None, None, "metered", "metered", "free"]))

    def withdraw(self, _):
        if self.world.network.coordinator:
            withdraw(self.world.coordinator, self.some_name())

    def meet(self, device):
        radios = self.world.air.radios
        if others := [one for one in DEVICES if one != device and one not in radios[device].contacts]:
            self.world.air.meet(device, self.random.choice(others))

    def part(self, device):
        for peer in list(self.world.air.radios[device].contacts):
            self.world.air.part(device, peer)

    def crash(self, device):
        if device in self.world.agents:
            self.world.loop.complete(self.tasks[device].stop())
            self.tasks[device] = Tasks()
            self.world.sticks[device].paid_s.clear()
            self.random.choice([self.world.cut_power, partial(self.world.stop_agent, crash=True)])(device)

    def restart(self, _):
        for device in [device for device in DEVICES if device not in self.world.agents][:1]:
            self.world.ahead_s[device] = self.random.choice(
                [0, 0, -HOUR_S, HOUR_S, -400 * DAY_S, 400 * DAY_S]
            )
            store = self.world.start_agent(device).store
            promise(4, store.held.keys() == self.world.disk(device).keys(), "a store does not match its disk")

    def bounce_coordinator(self, _):
        world = self.world
        if world.network.coordinator:
            world.stop_coordinator()
        if not world.network.coordinator and self.random.random() < 0.7:
            self.coordinator_clock = Skewed(world.loop, self.random.choice([0, 0, -DAY_S, DAY_S]))
            world.start_coordinator(self.coordinator_clock)

    def fill_disk(self, device):
        self.world.full_disks ^= {device}
        self.world.loop.call_later(30, self.world.full_disks.discard, device)

    def fill_coordinators_disk(self, _):
        self.world.database.execute("PRAGMA query_only = ON")
        self.world.loop.call_later(30, self.world.database.execute, "PRAGMA query_only = OFF")

    def rot(self, device):
        if disk := self.world.disk(device):
            digest = self.random.choice(list(disk))
            disk[digest] = StandIn.whole(b"rot", len(disk[digest]))

    def cheat(self, device):
        if len(self.world.mischief) < 2:
            self.world.mischief[device] = self.random.choice(MISCHIEF)

    def cheat_with_news(self, device):
        if len(mischief := self.world.news.mischief) < 2 or device in mischief:
            mischief[device] = self.random.choice(NEWS_MISCHIEF)

    def revoke(self, device):
        if self.world.network.coordinator and not self.revoked:
            try:
                revoke(self.world.coordinator, device)
            finally:
                self.revoked = set(self.world.coordinator.fleet.revoked())

    def mend(self):
        """The origin can be reached, and the disks have room. Peers go on cheating."""
        self.wait(31)
        self.world.message_faults = 0
        if not self.world.network.coordinator:
            self.world.start_coordinator(self.coordinator_clock)
        for _ in DEVICES:
            self.restart(None)
        for device in DEVICES if self.is_off_grid else ():
            if device != STRANDED and self.world.modems[device].is_down:
                self.world.set_uplink(device, "metered")
        self.wait(LONGEST_WAIT_S + 900)

    def carry_to_the_stranded(self):
        """Once a day, by a carrier without an uplink, from a device that pays. Both are honest."""
        world, stranded = self.world, self.world.agents[STRANDED]
        world.mischief.pop(STRANDED, None)
        world.news.mischief.pop(STRANDED, None)
        for device in ("carrier", "payer"):
            world.enrol(device, AgentSettings(30 * SEGMENT, 30 * SEGMENT))
        world.set_uplink("carrier", None)
        for cheat in world.news.mischief:  # It has the first word.
            self.visit(cheat, STRANDED, cheat, "carrier", cheat, "payer")
        for device in DEVICES:
            self.part(device)
        if STRANDED in self.revoked:
            return
        last_report = max((one.serial for one in stranded.reports.unsent(0)), default=0)
        on_record = world.coordinator.fleet.devices[STRANDED]
        for _ in range(TRIPS):
            self.visit(STRANDED, "carrier", "payer", "carrier", STRANDED)
            waiting = [one for one in stranded.subscriber.requests.values() if self.is_owed(STRANDED, one)]
            if not waiting and on_record.last_report >= last_report:
                return
            self.wait(DAY_S)
        promise(2, not waiting, f"the carriers never brought {[one.name for one in waiting]}")
        promise(6, False, "the carriers never brought some reports")

    def visit(self, *devices):
        for one, other in pairwise(devices):
            if one != other and other not in self.world.air.radios[one].contacts:
                self.world.air.meet(one, other)
                self.wait(90)
                self.world.air.part(one, other)

    def is_owed(self, device, request):
        """Without an uplink, nothing can tell a device that a name does not exist."""
        is_in_vain = request.is_unresolved and not self.world.coordinator.catalogue.lookup(request.name)
        return request.is_open and not (is_in_vain and self.world.modems[device].is_down)

    def check_letters_expire(self):
        world = self.world
        for device in world.agents:
            world.set_uplink(device, None)
        world.stop_coordinator()
        self.wait(MAX_LIFE_S + HOUR_S)
        for device, agent in world.agents.items():
            mailbag = agent.off_grid.mailbag
            kept = [sender for kind in ("requests", "reports", "acks") for sender in mailbag.senders(kind)]
            promise(3, not kept and not agent.off_grid.carrying.cargoes, f"{device} keeps letters for good")

    def check_the_end(self):
        world = self.world
        for device, request in self.accepted:
            known = world.agents[device].subscriber.requests.get(request)
            promise(4, known, f"request {request} of {device} is lost")
            if device not in self.revoked:
                promise(
                    2,
                    not self.is_owed(device, known),
                    f"request {request} of {device} is still {known.state}",
                )
            if device not in self.revoked and not known.is_open:
                state, error = self.endings[device, request]
                is_excused = error and any(one in error for one in EXCUSES)
                is_outdated = state == State.CANCELLED and known.purpose == "subscription"
                promise(
                    2, state == State.DONE or is_excused or is_outdated, f"request {request} failed: {error}"
                )
            if known.state is State.DONE:
                promise(6, known.bytes.total == known.size_bytes, f"request {request} miscounts its sources")
        if self.is_off_grid:
            self.check_letters_expire()
        for device in sorted(world.agents):
            world.sticks[device].check_work()
            self.crash(device)
        ledger = world.ledger()
        promise(6, ledger.control == world.control_bytes, "the ledgers miscount the control messages")
        explained_bytes = sum(astuple(ledger)) - ledger.local - ledger.control
        promise(
            6, explained_bytes == world.received_bytes.total(), "the ledgers do not add up to what came in"
        )

    def some_name(self):
        return self.random.choice(["film", "film", "show", "show/a", "note", *[LATE_NAME] * self.is_off_grid])

    def on_agent(self, device, work):
        if agent := self.world.agents.get(device):
            self.tasks[device].spawn(work(agent))


def simulate(seed, *, twice=True):
    try:
        digest = Simulation(seed).play()
        promise(7, not twice or Simulation(seed).play() == digest, "one seed gave two stories")
    except Exception as error:
        error.add_note(f"replay it with: python -m tests.faults.simulation {seed}")
        raise


def _outcome(seed):
    try:
        return simulate(seed, twice=seed % 20 == 0)
    except Exception as error:
        return f"seed {seed}: {error!r}"


if __name__ == "__main__":
    first, *last = map(int, sys.argv[1:])
    if not last:
        sys.exit(simulate(first))
    logging.disable()
    with multiprocessing.Pool() as pool:
        failures = 0
        for failure in filter(None, pool.imap(_outcome, range(first, last[0] + 1), 10)):
            failures += 1
            print(failure, flush=True)
    print(f"{failures} of {last[0] + 1 - first} seeds failed")
    sys.exit(bool(failures))
