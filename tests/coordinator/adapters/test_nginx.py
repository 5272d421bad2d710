"""An outside origin, on real nginx."""

import shutil
import socket
import subprocess
import time

import pytest

from coordinator.dashboard.overview import origin_faults
from protocol.units import DAY_S
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up

CONFIG = """
daemon off; master_process off; pid pid; error_log errors;
events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{port};
        root site;
        location = /film {{
            if (-f $document_root/moved) {{ return 302 /elsewhere; }}
            if (-f $document_root/circle) {{ return 302 /film; }}
            if (-f $document_root/portal) {{ return 302 /login; }}
            if (-f $document_root/whole) {{ rewrite ^ /whole-only last; }}
        }}
        location = /whole-only {{ max_ranges 0; try_files /film =404; }}
        location = /login {{ return 200 "Please log in"; }}
    }}
}}
"""


@pytest.fixture
def nginx(tmp_path):
    if not (program := shutil.which("nginx") or shutil.which("/usr/sbin/nginx")):
        pytest.skip("needs nginx")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    made_up(tmp_path / "site/film", 5_000_000)
    (tmp_path / "nginx.conf").write_text(CONFIG.format(port=port))
    with subprocess.Popen(
        [program, "-p", tmp_path, "-c", "nginx.conf", "-e", "errors"], cwd=tmp_path
    ) as server:
        try:
            while server.poll() is None and not (tmp_path / "pid").exists():
                time.sleep(0.02)
            yield f"http://127.0.0.1:{port}/film"
        finally:
            server.terminate()


def change(site):
    with (site / "film").open("r+b") as file:
        file.seek(4_500_000)
        file.write(b"other")


def move(site):
    (site / "film").rename(site / "elsewhere")
    (site / "moved").touch()


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (move, None),
        (change, "if its file has changed"),
        (lambda site: (site / "film").write_bytes(b"short"), "publish it again"),
        (lambda site: (site / "film").unlink(), "answers 404"),
        (lambda site: (site / "whole").touch(), "no longer honours Range"),
        (lambda site: (site / "portal").touch(), "no longer honours Range"),
        (lambda site: (site / "circle").touch(), "redirects"),
    ],
)
async def test_an_origin_that_changes_is_followed_or_reported_to_both_and_never_trusted(
    tmp_path, nginx, mishap, cause
):
    film, copy = (tmp_path / "site/film").read_bytes(), tmp_path / "copy"
    async with (
        coordinator_in(tmp_path / "hub", records_s=DAY_S) as service,
        agent_in(tmp_path / "a", service) as agent,
    ):
        assert (await service.publisher.publish_url(nginx, None)).notes == []
        mishap(tmp_path / "site")
        request = await fetched(agent, "film", copy)
        if cause is None:
            assert copy.read_bytes() == film
        else:
            assert cause in request.error and not copy.exists()
            await eventually(lambda: origin_faults(service.coordinator))
            assert cause in origin_faults(service.coordinator)[0].error
            await service.publisher.publish_path(made_up(tmp_path / "film", 10), None)
            assert origin_faults(service.coordinator) == []


async def test_a_server_that_ignores_range_from_the_start_is_copied(tmp_path, nginx):
    (tmp_path / "site/whole").touch()
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "a", service) as agent:
        assert "its own copy" in (await service.publisher.publish_url(nginx, None)).notes[0]
        await fetched(agent, "film", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == (tmp_path / "site/film").read_bytes()
