"""The origin: the coordinator's own store, or any HTTP server with Range."""

from urllib.parse import urlsplit

from aiohttp import ClientTimeout

from agent.adapters.https import Answer, FleetClient, answer, drain, range_header
from agent.ports import Sink
from protocol.address import Address
from protocol.errors import Refused
from protocol.identity import COORDINATOR_NAME
from protocol.manifest import Segment

LONGEST_PULL_S = 600.0
"""No peer is asked for a segment while an origin drips it. A slow link loses nothing, as it is resumed."""


class HttpOrigin:
    """Downloads segments over the uplink, from the coordinator or the server that a manifest names."""

    def __init__(self, client: FleetClient, coordinator: Address, *, metered: bool) -> None:
        self.metered = metered
        self._client = client
        self._coordinator = coordinator

    async def pull(self, segment: Segment, offset_bytes: int, sink: Sink) -> None:
        usual = self._client.session.timeout
        options = {
            "headers": range_header(segment, offset_bytes, segment.start_bytes),
            "timeout": ClientTimeout(total=LONGEST_PULL_S, connect=usual.connect, sock_read=usual.sock_read),
        }
        call: Answer
        if segment.url:
            who = f"the server {urlsplit(segment.url).hostname}"
            call = answer(self._client.session, who, "GET", segment.url, **options)
        else:
            who = f"the coordinator at {self._coordinator}"
            path = f"segments/{segment.digest.hex()}"
            call = self._client.call(who, self._coordinator, COORDINATOR_NAME, "GET", path, **options)
        async with call as response:
            is_whole_file = (
                not segment.start_bytes + offset_bytes and response.content_length == segment.size_bytes
            )
            if response.status != 206 and not is_whole_file:
                raise Refused(f"{who} no longer honours Range; publish the URL again")
            await drain(response, sink)
