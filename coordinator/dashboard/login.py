"""Who may see the dashboard: whoever has the password in the state folder, or a fresh link."""

import hmac
import secrets
from pathlib import Path

from machine.clock import Clock
from machine.files import read_state, write_private
from protocol.errors import BadInput
from protocol.units import DAY_S, MINUTE_S

PASSWORD_FILE = "dashboard.password"
SESSION_S = 30 * DAY_S
LINK_S = 10 * MINUTE_S
SHORTEST_PASSWORD = 12


class Logins:
    """Checks the dashboard's password and one-time links, and signs its session cookies."""

    def __init__(self, folder: Path, clock: Clock) -> None:
        self.path = folder / PASSWORD_FILE
        if not self.path.exists():
            write_private(self.path, secrets.token_urlsafe(15).encode() + b"\n")
        self.password = read_state(self.path, lambda data: data.decode("utf-8-sig").strip())
        if len(self.password) < SHORTEST_PASSWORD:
            raise BadInput(
                f"{self.path} holds under {SHORTEST_PASSWORD} characters; delete it to get a new password"
            )
        self._clock = clock
        self._links_until_s: dict[str, float] = {}

    def new_link(self) -> str:
        """A code that logs in once."""
        now_s = self._clock.now()
        self._links_until_s = {code: at_s for code, at_s in self._links_until_s.items() if at_s > now_s}
        self._links_until_s[code := secrets.token_urlsafe(16)] = now_s + LINK_S
        return code

    def is_password(self, text: str) -> bool:
        return _is_same(text.strip(), self.password)

    def log_in(self, secret: str) -> str | None:
        """A session, for the password or a link's code. A new password ends all sessions."""
        if self._links_until_s.pop(secret, 0.0) > self._clock.now() or self.is_password(secret):
            return self._session(str(int(self._clock.now() + SESSION_S)))
        return None

    def is_session(self, cookie: str) -> bool:
        until = cookie.partition(".")[0]
        return _is_same(cookie, self._session(until)) and int(until) > self._clock.now()

    def _session(self, until: str) -> str:
        return (
            f"{until}.{hmac.digest(self.password.encode(), until.encode(errors='replace'), 'sha256').hex()}"
        )


def _is_same(offered: str, known: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), known.encode(errors="replace"))
