"""A host and a port."""

import re
from ipaddress import ip_address
from typing import NamedTuple, Self

from protocol.errors import BadInput

_IPV6 = r"[0-9a-fA-F:.]+(?:%[\w.-]+)?"
_NAME = r"[\w-]{1,63}(?:\.[\w-]{1,63})*\.?"


class Address(NamedTuple):
    """A host and a port, written as HOST:PORT."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(rf"(?:\[({_IPV6})\]|({_NAME})):(\d{{1,5}})", text.strip(), re.ASCII)
        if not match or int(match[3]) > 65_535:
            raise BadInput(f"{text!r} is not an address; write it like 192.0.2.7:7420 or [::1]:7420")
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
