"""An agent's events as log lines."""

import logging

from agent.events import Event, PeerDropped, RelayOrdered, RequestEnded, RequestOpened
from protocol.units import show_count, show_duration

log = logging.getLogger(__name__)


def log_event(event: Event) -> None:
    match event:
        case RequestOpened():
            log.info("request %s: %r, waiting %s", event.request, event.name, show_duration(event.patience_s))
        case RequestEnded():
            log.info("request %s: %r %s%s", event.request, event.name, event.state, _because(event.error))
        case RelayOrdered():
            log.info("relaying %s for %s", show_count(event.segments, "segment"), event.subscriber)
        case PeerDropped():
            log.warning("peer %s is dropped for a day%s", event.peer, _because(event.reason))
        case _:
            log.debug("%s", event)


def _because(reason: str | None) -> str:
    return f": {reason}" if reason else ""
