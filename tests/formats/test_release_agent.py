"""Each release's own agent, from the repository's history, in a fleet of today's programs."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path
from random import Random

import pytest

from tests.formats.programs import Programs
from tests.formats.stored_fleet import POLICIES, RELEASES
from tests.support.route import route_to

CHECKOUT = Path(__file__).parents[2]
SIZE_BYTES = 3_000_000

_PRINT_FILES = """
import sys, sidehop.cli
sidehop.cli.run(["agent", "--help"])
print(*(getattr(module, "__file__", None) or "" for module in list(sys.modules.values())), sep="\\n")
"""


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def old(request, tmp_path):
    """It is pure Python, so unpacking it ahead of the checkout installs it, with today's dependencies."""
    commit, source = (request.param / "commit.txt").read_text().strip(), tmp_path / "release"
    git = ["git", "-C", CHECKOUT]
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.skip(f"this copy's history lacks commit {commit}; run it in a full clone")
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output([*git, "archive", commit]))) as archive:
        archive.extractall(source, filter="data")
    with Programs(tmp_path, source=source) as programs:
        printed = subprocess.check_output(
            [sys.executable, "-P", "-c", _PRINT_FILES], env=programs.env, text=True
        )
        files = [Path(line) for line in printed.splitlines() if line.endswith(".py")]
        own = [file for file in files if not any(map(file.is_relative_to, (sys.prefix, sys.base_prefix)))]
        assert any(file.is_relative_to(source / "sidehop") for file in own)
        assert not [file for file in own if file.is_relative_to(CHECKOUT) and not file.is_relative_to(source)]
        assert programs.run("--version").strip() == request.param.name
        yield programs


@pytest.mark.long
@pytest.mark.parametrize("policy", POLICIES)
def test_an_old_agent_relays_gives_takes_and_subscribes(old, tmp_path, cli, policy):
    contents = {name: Random(name).randbytes(SIZE_BYTES) for name in ("relayed", "given", "taken", "news/1")}

    def assert_got(programs, device, name, source):
        words = "get", name, "-o", tmp_path / name, "--wait", "60s"
        assert programs.ask(device, *words)["bytes"][source] == SIZE_BYTES
        assert (tmp_path / name).read_bytes() == contents[name]

    with Programs(tmp_path, cli=cli) as new:
        new.start("coordinator", "coordinator", *POLICIES[policy])
        for name, data in contents.items():
            new.publish(name, data)
        token = new.ask("coordinator", "invite", "--uses", "3")["token"]
        join = "--join", token, "--relay-only"

        # The old agent meets both of the others, and they never meet each other.
        veteran = old.start("agent", "old", *join, "--storage", "20MB")
        peer = "--peer", veteran["listen"]
        new.start("agent", "seed", *join, "--storage", "8MB", *peer)
        new.start("agent", "subscriber", *join, "--storage", "0", *peer, "--friend", veteran["id"])
        for name in ("relayed", "taken"):
            new.ask("seed", "pin", name, "--wait", "0")
        old.ask("old", "pin", "given", "--wait", "0")
        old.until("old", lambda status: len(status["peers"]) == 2)

        assert_got(new, "subscriber", "relayed", "relay")
        old.until("old", lambda status: not status["relaying_for"] and not status["relay"]["watching"])
        assert_got(new, "subscriber", "given", "seed")
        assert_got(old, "old", "taken", "seed")

        # A push would be malformed to the old agent, so it must not be sent one.
        assert {one["state"] for one in new.ask("coordinator", "push", "news")["devices"]} == {"not-allowed"}
        old.ask("old", "subscribe", "news", "-o", tmp_path / "news", "--wait", "0")
        (tmp_path / "upload").chmod(0o755)  # Manifests have gained a mode and a time since.
        new.publish("news/2", b"fresh news")
        old.until("old", lambda _: all((tmp_path / "news" / name).exists() for name in "12"))
        assert (tmp_path / "news/1").read_bytes() == contents["news/1"]
        assert (tmp_path / "news/2").read_bytes() == b"fresh news"

        # The coordinator reads the old agent's reports, and the old agent carries out a withdrawal.
        reported = {"seed": 2 * SIZE_BYTES, "relay": SIZE_BYTES, "origin": SIZE_BYTES + len(b"fresh news")}
        new.until("coordinator", lambda status: status["bytes"].items() >= reported.items())

        # A folder of many files is in pages, of which the old agent knows nothing.
        (tmp_path / "site").mkdir()
        for number in range(40):
            (tmp_path / "site" / str(number)).write_bytes(b"page %2d" % number)
        new.ask("coordinator", "publish", tmp_path / "site")
        old.ask("old", "pin", "site", "--wait", "0")
        got = new.ask("subscriber", "get", "site", "-o", tmp_path / "new site", "--wait", "60s")
        assert got["bytes"]["seed"] == 280 and (tmp_path / "new site/7").read_bytes() == b"page  7"
        old.ask("old", "unpin", "site")

        new.ask("coordinator", "withdraw", "given")
        assert old.until("old", lambda status: not status["pins"])["problems"] == []
        old.stop("old")
    for log in tmp_path.glob("*.log"):
        assert not any(word in log.read_text() for word in ("Traceback", "malformed")), log.read_text()


@pytest.mark.long
def test_an_old_agent_keeps_working_beside_one_that_is_offline(old, tmp_path, cli):
    contents = {name: Random(name).randbytes(100_000) for name in ("given", "taken", "later")}
    with Programs(tmp_path, cli=cli) as new:
        listen = new.start("coordinator", "coordinator")["listen"]
        for name in ("given", "taken"):
            new.publish(name, contents[name])
        token = new.ask("coordinator", "invite", "--uses", "2")["token"]
        veteran = old.start("agent", "old", "--join", token)
        with route_to(listen) as address:
            invite = new.ask("coordinator", "invite", "--address", address)["token"]
            far = new.start("agent", "far", "--join", invite, "--peer", veteran["listen"])
            new.ask("far", "pin", "taken", "--wait", "0")
        new.until("far", lambda status: not status["online"] and status["peers"])
        new.publish("later/1", contents["later"])
        new.ask("far", "get", "later", "-o", tmp_path / "later", "--background")

        old.ask("old", "pin", "given", "--wait", "0")
        for programs, device, name in ((new, "far", "given"), (old, "old", "taken")):
            got = programs.ask(device, "get", name, "-o", tmp_path / name, "--wait", "60s")
            assert got["bytes"]["origin"] == 0 and (tmp_path / name).read_bytes() == contents[name]

        # The old agent passes on no news, so that waits for one that does.
        assert [one["name"] for one in new.ask("far", "requests")["requests"] if one["is_unresolved"]] == [
            "later"
        ]
        new.start("agent", "town", "--join", token, "--unmetered", "--peer", far["listen"])
        new.until("far", lambda status: not status["open_requests"])
        assert (tmp_path / "later/1").read_bytes() == contents["later"]
        assert not any(one["problems"] for one in new.ask("coordinator", "devices")["devices"])
        old.stop("old")
    for log in tmp_path.glob("*.log"):
        assert not any(word in log.read_text() for word in ("Traceback", "malformed")), log.read_text()
