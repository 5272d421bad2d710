"""Joining a fleet, what a device keeps from it, and leaving it."""

import asyncio
import errno
import shutil
import socket
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import aiohttp
import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.adapters.disk.journal import DAMAGED_SUFFIX, SqliteJournal
from agent.adapters.disk.push_folder import CLAIMED_FILE
from agent.adapters.gateway import SECRET_FILE
from agent.adapters.https import FleetClient, check_not_busy, new_session, reaching
from agent.outputs.output import staging_folders
from machine.files import read_state, write_private, writing
from machine.network.client import SIGN_IN, read_limited
from machine.network.session import web_session
from machine.network.socket_errors import error_number
from machine.network.tls import Credentials, own_key, trusting
from protocol import identity, wire
from protocol.address import Address
from protocol.errors import BadInput, Busy, JobFailed, ProtocolError, SidehopError, Unreachable, check_format
from protocol.identity import COORDINATOR_NAME, Identity
from protocol.invite import Invite, Join

FORMAT = 1
SETTINGS_FILE = "settings.toml"
LAST_LIMITS_FILE = "last-limits.json"
PAGE_FILE = "page.json"
LOG_FILES = "agent.log", "agent.log.1"
_KEY = "device.key"
_CERTIFICATE = "device.crt"
_FLEET = "fleet.json"
_JOURNAL_FILES = ("agent.db-wal", "agent.db-shm", "agent.db", "agent.db" + DAMAGED_SUFFIX)
_MAX_ANSWER_BYTES = 16_384
PAUSES_S = (0.5, 2.0)
_LONGEST_PAUSE_S = 10.0

T = TypeVar("T")


class _Fleet(msgspec.Struct):
    coordinator: str
    certificate: str
    format: int


@dataclass(frozen=True)
class Membership:
    """What a device has from joining a fleet: its identity, its coordinator and the key to trust."""

    device: identity.DeviceId
    coordinator: Address
    fleet_key: Ed25519PublicKey
    credentials: Credentials

    def signing_identity(self) -> Identity:
        key = read_state(self.credentials.key, identity.load_private_key)
        return Identity(self.device, key, read_state(self.credentials.certificate, identity.sole_certificate))


def has_joined(folder: Path) -> bool:
    return (folder / _FLEET).exists()


async def enrol(folder: Path, token: str | None, label: str | None = None) -> Membership:
    """The membership kept in this folder. With none yet, the invite is redeemed for one."""
    invite = Invite.parse(token) if token is not None else None
    if not has_joined(folder):
        if invite is None:
            raise BadInput(f"{folder} has not joined a fleet; pass --join with a token from `sidehop invite`")
        await _join(folder, invite, label or socket.gethostname())
    fleet, fleet_key = read_state(folder / _FLEET, _parse_fleet)
    if invite and invite.fingerprint != identity.fingerprint(fleet_key):
        raise BadInput(f"{folder} already belongs to another fleet; use a new --dir to join this one")
    if invite and str(invite.coordinator) != fleet.coordinator:
        fleet.coordinator = str(invite.coordinator)
        write_private(folder / _FLEET, msgspec.json.encode(fleet))
    device = identity.device_id(read_state(folder / _CERTIFICATE, identity.certificate_key))
    credentials = Credentials(fleet.certificate.encode(), folder / _CERTIFICATE, folder / _KEY)
    return Membership(device, Address.parse(fleet.coordinator), fleet_key, credentials)


def _parse_fleet(data: bytes) -> tuple[_Fleet, Ed25519PublicKey]:
    check_format(_FLEET, msgspec.json.decode(data, type=dict[str, object]).get("format"), FORMAT)
    fleet = msgspec.json.decode(data, type=_Fleet)
    return fleet, identity.certificate_key(fleet.certificate.encode())


async def _join(folder: Path, invite: Invite, label: str) -> None:
    # The key is saved first, so that a join cut short can be repeated with the same invite.
    key = own_key(folder / _KEY).public_key()
    joining = Join(invite.secret, key.public_bytes_raw(), label[:64])
    try:
        fleet_pem, certificate = await _persist(partial(_redeem, invite, joining))
    except Unreachable as error:
        raise Unreachable(
            f"{error}; check that it runs, and that this device can reach that address"
        ) from error
    write_private(folder / _CERTIFICATE, certificate)
    write_private(
        folder / _FLEET, msgspec.json.encode(_Fleet(str(invite.coordinator), fleet_pem.decode(), FORMAT))
    )


async def _persist(attempt: Callable[[], Awaitable[T]]) -> T:
    """Ride out a bad answer or two. Someone is waiting, so no answer at all is reported at once."""
    for pause_s in PAUSES_S:
        try:
            return await attempt()
        except Unreachable as error:
            if _is_silence(error.__cause__):
                raise
            await asyncio.sleep(min(error.wait_s, _LONGEST_PAUSE_S) if isinstance(error, Busy) else pause_s)
    return await attempt()


def _is_silence(error: BaseException | None) -> bool:
    is_refused = isinstance(error, aiohttp.ClientConnectorError) and error_number(error) == errno.ECONNREFUSED
    return is_refused or isinstance(error, TimeoutError | aiohttp.ClientConnectorDNSError)


async def _redeem(invite: Invite, joining: Join) -> tuple[bytes, bytes]:
    """The fleet's certificate, and this device's."""
    who = f"the coordinator at {invite.coordinator}"
    with reaching(who):
        async with web_session(aiohttp.ClientTimeout(total=15)) as session:
            fleet_pem = await _fleet_certificate(session, invite, who)
            async with session.post(
                f"https://{invite.coordinator}/v1/join",
                data=wire.encode(joining),
                ssl=trusting(fleet_pem),
                server_hostname=COORDINATOR_NAME,
                allow_redirects=False,
            ) as response:
                check_not_busy(response, who)
                answer = await read_limited(response, _MAX_ANSWER_BYTES)
    if response.status != 200:
        raise BadInput(answer.decode(errors="replace"))
    return fleet_pem, answer


async def _fleet_certificate(session: aiohttp.ClientSession, invite: Invite, who: str) -> bytes:
    """Fetched unverified, and trusted by the invite's fingerprint. The secret is not sent before that."""
    url = f"https://{invite.coordinator}/v1/fleet"
    try:
        async with session.get(url, ssl=False, allow_redirects=False) as response:
            pem = identity.sole_certificate(await read_limited(response, _MAX_ANSWER_BYTES))
        found = identity.fingerprint(identity.certificate_key(pem))
    except ProtocolError as error:
        raise Unreachable(f"something else answers in place of {who} ({SIGN_IN})") from error
    if found != invite.fingerprint:
        raise BadInput(
            f"the server at {invite.coordinator} is not the coordinator that made this invite; "
            "ask for a new one"
        )
    return pem


async def tell_coordinator(folder: Path) -> None:
    """Tell the coordinator that this device leaves the fleet. Safe to repeat."""
    membership = await enrol(folder, None)
    who = f"the coordinator at {membership.coordinator}"

    async def leave() -> None:
        async with new_session() as session:
            client = FleetClient(session, membership.credentials.client_context())
            async with client.call(who, membership.coordinator, COORDINATOR_NAME, "POST", "leave"):
                pass

    try:
        await _persist(leave)
    except JobFailed as error:
        raise JobFailed(f"{error}, so nothing is erased here; try again later, or see --here-only") from error


def erase_here(folder: Path) -> None:
    """Erase only what an agent wrote. The identity goes last, so that a run cut short can be repeated."""
    with suppress(SidehopError), closing(SqliteJournal(folder / "agent.db")) as journal:
        for staging in staging_folders(journal):
            shutil.rmtree(staging, ignore_errors=True)
    with writing(folder):
        for name in ("segments", "scratch"):
            if (folder / name).exists():
                shutil.rmtree(folder / name)
        owners = SECRET_FILE, CLAIMED_FILE, SETTINGS_FILE, SETTINGS_FILE + DAMAGED_SUFFIX, LAST_LIMITS_FILE
        for name in (*_JOURNAL_FILES, *owners, *LOG_FILES, PAGE_FILE, _FLEET, _CERTIFICATE, _KEY):
            (folder / name).unlink(missing_ok=True)
