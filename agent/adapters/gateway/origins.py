"""Who may call the gateway, and what each caller can name.

The plain address holds a secret from the state folder and leads to all content, so no script runs there.
A published site runs on a host of its own under `.localhost`, which leads to its folder alone.
"""

import hmac
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web

from agent.journal_table import JournalTable
from agent.ports import Journal
from protocol.errors import BadInput
from protocol.names import clean_name

MAX_SITES = 1000

_PLAIN_HOSTS = ("127.0.0.1", "localhost")
_GUARDS = {"Cross-Origin-Resource-Policy": "same-origin", "X-Content-Type-Options": "nosniff"}
_PLAIN_GUARDS = _GUARDS | {
    "Content-Security-Policy": (
        "default-src 'self' data:; style-src 'self' 'unsafe-inline'; script-src 'none'; form-action 'none'; "
        "frame-ancestors 'self'"
    ),
    "Referrer-Policy": "no-referrer",
}
_SITE_GUARDS = _GUARDS | {
    "Content-Security-Policy": (
        "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; form-action 'self'; "
        "frame-ancestors 'self'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}


class Scope(NamedTuple):
    """The part of the catalogue that an origin shows, and the path at which it does."""

    base: str
    root: str
    """A folder with its slash, or one page at the top of the catalogue. Empty for the whole catalogue."""

    @property
    def is_site(self) -> bool:
        return bool(self.root)

    def name_at(self, path: str) -> str:
        """A folder's ends with a slash. As in any URL, `..` stops at the root."""
        parts, steps = list[str](), path.split("/")
        for step in steps:
            if step == "..":
                del parts[-1:]
            elif step not in ("", "."):
                parts.append(step)
        if not parts:
            return self.root
        name = clean_name(self._folder + "/".join(parts)) + "/" * (steps[-1] in ("", ".", ".."))
        if self.root != self._folder and name != self.root:
            raise BadInput(f"{name!r} is no part of this page")
        return name

    def path_of(self, name: str) -> str:
        return self.base + quote(name.removeprefix(self._folder))

    @property
    def _folder(self) -> str:
        return self.root if self.root.endswith("/") else ""


class Origins:
    """The plain address, and the sites that have been opened. Their hosts hold across restarts."""

    def __init__(self, secret: str, journal: Journal) -> None:
        self.secret = secret
        self._table = JournalTable(journal, "sites", bool)
        self._roots = {self._host_of(root): root for root in self._table.load()}

    def site_host(self, root: str) -> str:
        """From now on it is answered for."""
        if (host := self._host_of(root)) not in self._roots:
            if len(self._roots) >= MAX_SITES:
                self._table.erase([self._roots.pop(next(iter(self._roots)))])
            self._table.note({root: True})
            self._roots[host] = root
        return host

    def admit(self, request: web.Request) -> tuple[Scope, str]:
        """The caller's scope, and the path within it. Anyone else is turned away."""
        headers, host = request.headers, _host(request)
        own_origin, caller = f"http://{headers.get('Host')}", headers.get("Sec-Fetch-Site", "none")
        is_own = caller in ("none", "same-origin") and headers.get("Origin", own_origin) == own_origin
        if root := self._roots.get(host):
            # The pages that a service worker makes up would come without the guards.
            if "Service-Worker" in headers:
                raise web.HTTPForbidden(text="a published site cannot have a service worker")
            if is_own or is_navigation(request):
                return Scope("/", root), request.path
        # A link on the agent's own page comes from another port of the same host.
        elif host in _PLAIN_HOSTS and (is_own or (caller == "same-site" and is_navigation(request))):
            secret, _, path = request.path.lstrip("/").partition("/")
            if hmac.compare_digest(secret.encode(errors="replace"), self.secret.encode()):
                return Scope(f"/{self.secret}/", ""), path
        raise web.HTTPForbidden(text="this is not for other sites' pages; `sidehop url` prints the address")

    def guards(self, request: web.Request) -> dict[str, str]:
        """The headers with which a browser keeps a page within its origin."""
        return _SITE_GUARDS if _host(request) in self._roots else _PLAIN_GUARDS

    def _host_of(self, root: str) -> str:
        return f"{hmac.digest(self.secret.encode(), f'site {root}'.encode(), 'sha256')[:16].hex()}.localhost"


def is_navigation(request: web.Request) -> bool:
    """Whether a browser is opening it in a tab, and not in a frame or for a script."""
    return request.headers.get("Sec-Fetch-Dest") == "document"


def _host(request: web.Request) -> str:
    return request.headers.get("Host", "").partition(":")[0].lower()
