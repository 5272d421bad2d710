"""Asking a forwarding policy, and refusing an answer that makes no sense."""

from dataclasses import replace
from numbers import Real
from typing import Any

import msgspec

from agent.forwarding.policy import Copy, ForwardingPolicy
from agent.ports import Ports
from machine import user_code
from protocol import wire
from protocol.errors import ProtocolError
from protocol.identity import DeviceId
from protocol.messages.handover import MAX_STATE_BYTES, MAX_TOLD_BYTES

_PLAIN = "use only numbers, text, bytes, None, lists and dicts"


class CheckedPolicy:
    """The policy of one device. Each method raises `BadInput`, which names the user's file and line."""

    def __init__(self, policy: ForwardingPolicy, ports: Ports) -> None:
        self.name = policy.name
        self._policy = policy
        self._clock = ports.clock
        try:
            policy.node, policy.now_s, policy.random = ports.identity.device, self._clock.now(), ports.random
        except AttributeError as error:
            what = "leaves no way to set node, now_s and random; do not freeze the class, or define those"
            raise user_code.fault(policy, "__init__", what) from error

    def tell(self, peer: DeviceId) -> bytes:
        return self._encoded("tell", "gave", self._call("tell", peer), MAX_TOLD_BYTES)

    def hear(self, peer: DeviceId, told: bytes) -> None:
        self._notify("hear", peer, wire.decode_any(told, Any))

    def start(self, copy: Copy) -> None:
        self._notify("start", copy)
        self.state_of(copy, "start")

    def gives(self, copy: Copy, peer: DeviceId) -> bool:
        answer = self._call("gives", copy, peer)
        if not isinstance(_plain(answer), bool):
            raise user_code.nonsense(self._policy, "gives", answer, "True or False")
        return bool(answer)

    def hand_over(self, copy: Copy, peer: DeviceId) -> bytes:
        """Returns the state of the peer's copy."""
        given = replace(copy, hops=copy.hops + 1, state=decode_state(self.state_of(copy, "gives")))
        self._notify("hand_over", copy, given, peer)
        self.state_of(copy, "hand_over")
        return self.state_of(given, "hand_over")

    def worth(self, copy: Copy) -> float:
        worth = _plain(self._call("worth", copy))
        if not (isinstance(worth, (float, Real)) and not worth < 0 and worth < 1e300):
            raise user_code.nonsense(self._policy, "worth", worth, "a finite number from zero up")
        return float(worth)

    def delivered(self, copy: Copy) -> bool:
        """Returns whether the bytes stay."""
        answer = self._call("delivered", copy)
        if not isinstance(_plain(answer), bool | None):
            raise user_code.nonsense(self._policy, "delivered", answer, "True, False or nothing")
        return bool(answer)

    def state_of(self, copy: Copy, last_asked: str) -> bytes:
        if not all(isinstance(key, str) for key in copy.state):
            raise user_code.fault(self._policy, last_asked, "left a state with an odd key; use text for keys")
        return self._encoded(last_asked, "left a state with", copy.state, MAX_STATE_BYTES)

    def _call(self, method: str, *arguments: object) -> Any:
        self._policy.now_s = self._clock.now()
        return user_code.call(self._policy, method, *arguments)

    def _notify(self, method: str, *arguments: object) -> None:
        if (result := self._call(method, *arguments)) is not None:
            raise user_code.nonsense(self._policy, method, result, "nothing, and change the state in place")

    def _encoded(self, method: str, verb: str, value: object, most_bytes: int) -> bytes:
        try:
            data = _encode(value)
            wire.decode_any(data, Any)  # Or else its peers would take this device for a liar.
        except (TypeError, ValueError, OverflowError, RecursionError, ProtocolError) as error:
            what = f"{verb} something that cannot be sent ({str(error).partition(';')[0]}); {_PLAIN}"
            raise user_code.fault(self._policy, method, what) from error
        if len(data) > most_bytes:
            what = f"{verb} {len(data):,} bytes; keep it within {most_bytes:,}"
            raise user_code.fault(self._policy, method, what)
        return data


def decode_state(data: bytes) -> dict[str, Any]:
    state: dict[str, Any] = wire.decode_any(data, dict[str, Any])
    return state


def _plain(value: Any) -> Any:
    """numpy's numbers and arrays become Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _sendable(value: object) -> object:
    if (plain := _plain(value)) is value:
        raise TypeError(f"a {type(value).__name__}")
    return plain


_encode = msgspec.msgpack.Encoder(enc_hook=_sendable).encode
