"""Bulletins and letters in the fault simulation: how peers cheat with them, and what must hold of them."""

from collections import defaultdict
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from protocol.errors import ProtocolError
from protocol.letters.letter import AgedLetter
from protocol.listings.bulletin import SignedBulletin
from protocol.manifest import check_signature
from protocol.messages.peer import NewsAnswer
from tests.faults.promise import promise

NEWS_MISCHIEF = ["forges heads", "forges letters", "replays", "drops", "ages", "makes young"]
_STRANGER = Ed25519PrivateKey.from_private_bytes(bytes(32))


class NewsWatch:
    def __init__(self, world, fleet_key):
        self._world, self._fleet_key = world, fleet_key
        self.mischief = {}
        """By device: how it cheats when it passes news on."""
        self._heads = []
        self._written = defaultdict(list)
        """By key, every letter that its sender really wrote."""
        self._recorded = set()

    def watch(self, device, agent):
        """For one run, since a power cut may lose the latest of anything."""
        serials = {"bulletin": agent.bulletin.serial}
        agent.bulletin.changed.connect(partial(self._check_bulletin, device, agent.bulletin, serials))
        mailbag = agent.off_grid.mailbag
        mailbag.changed.connect(partial(self._check_letter, device, mailbag, serials))

    def watch_coordinator(self, fleet):
        save = fleet.save_last_report

        def saving(device, serial):
            save(device, serial)
            promise(6, (device.id, serial) not in self._recorded, "a report was recorded twice")
            self._recorded.add((device.id, serial))

        fleet.save_last_report = saving

    def as_told_by(self, peer, answer):
        random, letters = self._world.random, answer.letters
        match mischief := self.mischief.get(peer):
            case "forges heads" if self._heads:
                head = replace(self._heads[-1].read(), serial=2**40, sheets=[])
                told = replace(answer, head=SignedBulletin.sign(head, _STRANGER))
            case "forges letters":
                forged = [replace(one.letter, serial=one.letter.serial + 1000) for one in letters]
                told = replace(answer, letters=[AgedLetter(one, 0.0) for one in forged])
            case "replays" if self._heads:
                old = [AgedLetter(random.choice(some), 0.0) for some in self._written.values() if some]
                told = replace(answer, head=random.choice(self._heads), letters=old)
            case "drops":
                told = NewsAnswer(answer.greeting, answer.head, has_more=True)
            case "ages":
                left_s = random.choice([-1, 100, 1000])
                told = replace(
                    answer, letters=[AgedLetter(one.letter, one.letter.life_s - left_s) for one in letters]
                )
            case "makes young":
                told = replace(answer, letters=[replace(one, age_s=0.0) for one in letters])
            case _:
                return answer
        self._world.fired[mischief] += told != answer
        return told

    def _check_bulletin(self, device, bulletin, serials):
        world = self._world
        if bulletin.signed not in self._heads:
            try:
                check_signature("bulletin", bulletin.signed.body, bulletin.signed.signature, self._fleet_key)
            except ProtocolError:
                promise(1, False, "a bulletin was taken that the coordinator never signed")
            self._heads.append(bulletin.signed)
        promise(1, bulletin.serial >= serials["bulletin"], "a bulletin went back")
        serials["bulletin"] = bulletin.serial
        for revoked in admission.revoked if (admission := bulletin.admission()) else ():
            world.fired["revocation by hand"] += revoked not in world.knows_of_revocation[device]
            world.knows_of_revocation[device].setdefault(revoked, device not in world.full_disks)

    def _check_letter(self, device, mailbag, serials, sender, kind):
        if kind == "acks" or not (held := mailbag.get(sender, kind)):
            return
        letter, journal = held.letter, self._world.journals[device]
        is_bounded = len(journal.load("letters")) <= 2 * len(self._world.modems) + 1
        promise(3, is_bounded, "a device keeps more than two letters for each sender")
        if sender == device:
            self._written[letter.key].append(letter)
        promise(1, letter in self._written[letter.key], "a letter was taken that its sender never wrote")
        promise(1, letter.serial >= serials.get(letter.key, 0), "a letter went back")
        serials[letter.key] = letter.serial
