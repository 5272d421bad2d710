"""The subscriptions that the organiser has pushed, and what each device makes of them."""

import sqlite3
from collections.abc import Mapping, Sequence

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device, Fleet
from coordinator.record.status_types import Push, PushState, PushStatus, Recipient
from machine.database import transaction
from protocol import wire
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import MAX_PATIENCE_S, MAX_PUSHES, PushAnswer
from protocol.messages.from_coordinator import Pushed
from protocol.messages.list_hashes import pushes_hash
from protocol.names import clean_name
from protocol.units import show_duration

Answers = dict[str, PushAnswer]


class Pushes:
    """Keeps the pushes, and sends them only to devices that have said that they accept some."""

    def __init__(self, database: sqlite3.Connection, fleet: Fleet, catalogue: Catalogue) -> None:
        self._database = database
        self._fleet = fleet
        self._catalogue = catalogue
        self._pushes = {
            prefix: Push(prefix, patience_s, None if to is None else wire.decode_any(to, list[DeviceId]))
            for prefix, patience_s, to in database.execute("SELECT * FROM pushes")
        }
        self._answers: dict[DeviceId, Answers] = {
            device: wire.decode_any(answers, Answers)
            for device, answers in database.execute("SELECT * FROM push_answers")
        }
        """By prefix, for each device that accepts pushes."""

    def add(self, prefix: str, patience_s: float, to: Sequence[str] | None = None) -> Push:
        """It takes the place of a push of the same prefix. A published folder's name means that folder."""
        if not 0 <= patience_s <= MAX_PATIENCE_S:
            raise BadInput(f"cannot wait {show_duration(patience_s)}; the longest wait is 366d")
        if not prefix:
            raise BadInput("the prefix is empty; name a published folder, or the start of some names")
        name = clean_name(prefix)
        is_folder = prefix.endswith("/") or any(self._catalogue.starting_with(name + "/"))
        prefix = name + "/" * is_folder
        # It may have been pushed under its bare name, before it was published as a folder.
        replaced = {prefix} if prefix in self._pushes else {name, prefix}
        if len(self._pushes.keys() - replaced) >= MAX_PUSHES:
            raise BadInput(f"a fleet can have {MAX_PUSHES} pushes; end one with `sidehop unpush`")
        push = Push(prefix, patience_s, None if to is None else self._member_ids(to))
        with transaction(self._database, durable=True):
            self._database.executemany("DELETE FROM pushes WHERE prefix = ?", [(one,) for one in replaced])
            self._save(push)
        self._pushes = {key: one for key, one in self._pushes.items() if key not in replaced} | {prefix: push}
        self._tell_all()
        return push

    def end(self, prefix: str) -> Push:
        if not (push := self._pushes.get(prefix) or self._pushes.get(prefix + "/")):
            raise BadInput(f"there is no push of {prefix!r}; `sidehop pushes` lists them")
        with transaction(self._database, durable=True):
            self._database.execute("DELETE FROM pushes WHERE prefix = ?", [push.prefix])
        del self._pushes[push.prefix]
        self._tell_all()
        return push

    def catch_up(self, device: Device, list_hash: bytes | None) -> None:
        """With no hash the device accepts no pushes, or is too old to know of them."""
        if list_hash is None:
            self._set_answers(device.id, None)
            return
        self._set_answers(device.id, self._answers.get(device.id, {}))
        if list_hash != pushes_hash(due := self._due(device.id)):
            device.send(Pushed(due))

    def take_answers(self, device: DeviceId, answers: Mapping[str, PushAnswer]) -> None:
        if device in self._answers:
            self._set_answers(device, {key: answers[key] for key in self._due(device) if key in answers})

    def status(self, push: Push) -> PushStatus:
        recipients = [
            Recipient(device.id, device.label, device.connection is not None, self._state(push, device.id))
            for device in self._fleet.members()
            if push.is_for(device.id)
        ]
        return PushStatus(push.prefix, push.patience_s, push.to is None, recipients)

    def statuses(self) -> list[PushStatus]:
        return [self.status(push) for _, push in sorted(self._pushes.items())]

    def yet_to_hear(self) -> dict[str, list[DeviceId]]:
        """By prefix, the devices that will request its files when they next connect."""
        away = [one.id for one in self._fleet.members() if one.id in self._answers and not one.connection]
        return {
            prefix: [
                one for one in away if push.is_for(one) and self._state(push, one) in ("takes", "pending")
            ]
            for prefix, push in self._pushes.items()
        }

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction."""
        self._database.execute("DELETE FROM push_answers WHERE device = ?", [device])
        self._answers.pop(device, None)
        for push in list(self._pushes.values()):
            if push.to is not None:
                rest = Push(push.prefix, push.patience_s, [one for one in push.to if one != device])
                self._save(rest)
                self._pushes[push.prefix] = rest

    def _member_ids(self, texts: Sequence[str]) -> list[DeviceId]:
        devices = [self._fleet.find(text) for text in texts]
        for device in devices:
            if device.revoked:
                raise BadInput(
                    f"device {device.id} is no longer a member; `sidehop devices` lists those that are"
                )
        return list(dict.fromkeys(device.id for device in devices))

    def _state(self, push: Push, device: DeviceId) -> PushState:
        if device not in self._answers:
            return "not-allowed"
        return self._answers[device].get(push.prefix) or "pending"

    def _due(self, device: DeviceId) -> dict[str, float]:
        return {prefix: push.patience_s for prefix, push in self._pushes.items() if push.is_for(device)}

    def _tell_all(self) -> None:
        for device in self._fleet.members():
            if device.id in self._answers:
                device.send(Pushed(self._due(device.id)))

    def _save(self, push: Push) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO pushes VALUES (?, ?, ?)",
            [push.prefix, push.patience_s, None if push.to is None else wire.encode(push.to)],
        )

    def _set_answers(self, device: DeviceId, answers: Answers | None) -> None:
        if answers == self._answers.get(device):
            return
        # Memory first: even on a full disk, a device that has gone back to an old release is sent no push.
        if answers is None:
            del self._answers[device]
        else:
            self._answers[device] = answers
        with transaction(self._database):
            self._database.execute("DELETE FROM push_answers WHERE device = ?", [device])
            if answers is not None:
                self._database.execute(
                    "INSERT INTO push_answers VALUES (?, ?)", [device, wire.encode(answers)]
                )
