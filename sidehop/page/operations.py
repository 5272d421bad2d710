"""What the page can ask of the agent. It names content, and never a path."""

import asyncio
import math
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec.structs import replace

from agent.adapters.gateway.lookups import INDEX_PAGES
from agent.adapters.run import RunningAgent
from agent.requests.request import Target, Terms
from machine.tasks import Tasks
from protocol.defaults import PATIENCE_S
from protocol.errors import BadInput, JobFailed
from protocol.names import clean_name
from protocol.units import MINUTE_S
from sidehop.cli.local.server import Operations
from sidehop.cli.settings.changing import AT_ONCE
from sidehop.doctor import Check
from sidehop.page.desktop.folders import downloads_folder, place_for, show_in_folder, shown_folder
from sidehop.page.library.listing import Cost, Library, Screen
from sidehop.page.library.nearby import Nearby
from sidehop.page.overview import Overview, overview
from sidehop.page.totals import Totals
from sidehop.page.viewer import Viewer
from sidehop.page.words import plain, plain_loosened

Seconds = Annotated[float, msgspec.Meta(ge=0)]

CHECK_UP_S = 90.0
UPDATE_EVERY_S = MINUTE_S


class _Findings(msgspec.Struct):
    checks: list[Check] = msgspec.field(default_factory=list)
    error: str | None = None


class PageOperations:
    """The server checks each one's arguments against its annotations."""

    def __init__(
        self,
        running: RunningAgent,
        folder: Path,
        local: Operations,
        tasks: Tasks,
        totals: Totals,
        viewer: Viewer,
    ) -> None:
        self._running, self._agent, self._folder = running, running.agent, folder
        self._local, self._totals, self._viewer = local, totals, viewer
        self._library = Library(running.agent, Nearby(running, tasks), self._url_of)
        self._downloads = downloads_folder(folder)
        self._updated_s = -math.inf
        self._checking = asyncio.Lock()

    def by_name(self) -> Operations:
        looking = self.state, self.rows, self.cost, self.limits, self.check_up, self.reveal
        asking = self.get, self.hurry, self.cancel, self.subscribe, self.unsubscribe
        return {one.__name__: one for one in (*looking, *asking, self.pause, self.change_limits)}

    def state(self) -> Overview:
        fetcher, now_s = self._agent.off_grid.fetcher, self._agent.ports.clock.now()
        if fetcher.is_behind and self._agent.control.is_online and now_s > self._updated_s + UPDATE_EVERY_S:
            self._updated_s = now_s
            fetcher.refresh(for_owner=True)
        shown = shown_folder(self._downloads)
        status, totals = self._local["status"](), self._totals.now()
        return overview(self._running, status, totals, self._url_of, shown, self._library.watch())

    async def rows(self, folder: str, search: str, start: Annotated[int, msgspec.Meta(ge=0)]) -> Screen:
        return await self._library.screen(folder and clean_name(folder) + "/", search, start)

    async def cost(self, item: str) -> Cost:
        return await self._library.cost(item)

    async def get(self, item: str, within_s: Seconds) -> None:
        """With zero, now."""
        Terms(within_s).check()
        path = str(place_for(self._downloads, name := clean_name(item)))
        # With `path_if_file`, the owner has not named the file, so one of their own is kept beside it.
        await self._agent.get(name, Target(path, path), within_s, includes_origin=bool(within_s))

    def hurry(self, request: str) -> None:
        subscriber = self._agent.subscriber
        if not ((found := subscriber.requests.get(request)) and found.is_open):
            raise BadInput("that download has already ended; look under Arrived")
        terms = Terms(0.0, within=found.within, mount=found.mount)
        if not subscriber.acceptance.join(found.name, found.target, terms):
            subscriber.acceptance.repeat_unresolved(found, terms)

    async def cancel(self, request: str) -> None:
        await self._agent.subscriber.cancel(request)

    async def subscribe(self, folder: str, new_only: bool) -> None:
        name = folder and clean_name(folder)
        path = str(place_for(self._downloads, name))
        await self._agent.subscriptions.add(name and name + "/", path, PATIENCE_S, new_only=new_only)

    def unsubscribe(self, prefix: str) -> None:
        self._agent.subscriptions.remove(prefix)

    async def reveal(self, item: str = "", request: str = "") -> None:
        """In the file manager: a file, what a request wrote, or with neither the downloads folder."""
        agent = self._agent
        found = agent.subscriber.requests.get(request)
        delivery = agent.outputs.deliveries.newest.get(found.name if found else item)
        if path := delivery.path if delivery else found.target if found else None:
            await show_in_folder(Path(path))
        elif item or request:
            raise BadInput("that is no longer on this device; get it again")
        else:
            await show_in_folder(place_for(self._downloads, "any").parent)

    def pause(self, for_s: Seconds | None) -> None:
        """None is until further notice, and zero resumes."""
        self._local["pause"](for_s)

    def limits(self) -> object:
        return self._local["settings"]()

    async def change_limits(self, changes: dict[str, str | int | bool | None]) -> object:
        if others := changes.keys() - set(AT_ONCE):
            raise BadInput(f"the page cannot change {min(others)!r}; use `sidehop settings`")
        return await self._local["change_settings"](changes)

    async def check_up(self) -> list[Check]:
        """`doctor` opens radios and reads whole folders, so it runs in a process of its own."""
        command = sys.executable, "-P", "-m", "sidehop", "doctor", "--json", f"--dir={self._folder}"
        quiet, hidden = subprocess.DEVNULL, getattr(subprocess, "CREATE_NO_WINDOW", 0)
        async with self._checking:
            try:
                doctor = await asyncio.create_subprocess_exec(
                    *command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, creationflags=hidden
                )
                try:
                    answer, _ = await asyncio.wait_for(doctor.communicate(), CHECK_UP_S)
                finally:
                    if doctor.returncode is None:
                        doctor.kill()
                findings = msgspec.json.decode(answer, type=_Findings)
            except (OSError, msgspec.DecodeError) as error:
                raise JobFailed("the check-up did not finish; run `sidehop doctor` in a terminal") from error
        if findings.error:
            raise JobFailed(findings.error)
        loosened = {one.found: plain_loosened(one) for one in self._local["status"]().loosened_limits}
        checks = []
        for one in findings.checks:
            found, fix = loosened.get(one.found) or (plain(one.found), plain(one.fix or ""))
            checks.append(replace(one, found=found, fix=one.fix and fix))
        return checks

    def _url_of(self, name: str) -> str | None:
        """A web page needs its scripts and its neighbours, which the gateway gives it on its own origin."""
        if name.endswith("/"):
            is_site = any(name + index in self._agent.outputs.deliveries.newest for index in INDEX_PAGES)
            return str(self._local["url"](name.removesuffix("/"), site=True)) if is_site else None
        if name.lower().endswith((".html", ".htm")):
            return str(self._local["url"](name))
        return self._viewer.url(name)
