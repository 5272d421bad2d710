import gzip

import aiohttp

from sidehop.page.viewer import running_viewer
from tests.support.real import agent_in, coordinator_in, fetched


async def test_an_address_opens_its_own_file_and_not_a_compressed_neighbour(tmp_path):
    (tmp_path / "notes.txt").write_text("notes")
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "me", service) as me:
        await service.publisher.publish_path(tmp_path / "notes.txt", None)
        await fetched(me, "notes.txt", tmp_path / "got.txt")
        (tmp_path / "got.txt.gz").write_bytes(gzip.compress(b"something else"))
        async with running_viewer(me) as viewer, aiohttp.ClientSession() as session:
            url = viewer.url("notes.txt")
            assert await (await session.get(url)).text() == "notes"
            assert await (await session.get(url, headers={"Range": "bytes=1-2"})).text() == "ot"
            assert (await session.get(url.replace("notes", "other"))).status == 403
