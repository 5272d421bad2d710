"""The control link, as a WebSocket to the coordinator."""

import aiohttp

from agent.adapters.https import FleetClient, reaching
from agent.ports import Channel
from machine.network.frames import FrameChannel
from protocol.address import Address
from protocol.defaults import HEARTBEAT_S
from protocol.errors import Refused, Unreachable
from protocol.identity import COORDINATOR_NAME
from protocol.wire import MAX_FRAME_BYTES

# Short enough to keep a carrier's NAT mapping open.
_OPTIONS = {"heartbeat": HEARTBEAT_S, "max_msg_size": MAX_FRAME_BYTES}


class WebSocketUplink:
    """Opens channels to the coordinator, and says why when it cannot."""

    is_down = False
    """Nothing would announce a route's return, so the agent keeps trying."""

    def __init__(self, client: FleetClient, coordinator: Address) -> None:
        self._client = client
        self._coordinator = coordinator

    async def connect(self) -> Channel:
        who = f"the coordinator at {self._coordinator}"
        with reaching(who):
            try:
                socket = await self._client.socket(self._coordinator, COORDINATOR_NAME, "control", **_OPTIONS)
            except aiohttp.WSServerHandshakeError as error:
                if error.status == 403:
                    raise Refused(
                        f"{who} has revoked this device; join with a new invite, in an empty --dir"
                    ) from error
                raise Unreachable(f"{who} answers {error.status}, so it may run another version") from error
        return FrameChannel(socket)
