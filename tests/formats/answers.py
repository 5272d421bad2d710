"""What running programs answer, a line for each: `--json` keys, HTTP routes and metrics."""

import hashlib
import http.client
import json
import ssl
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import msgpack
from prometheus_client.parser import text_string_to_metric_families

from tests.formats.stored_fleet import OPENING, OPTIONS, TRIAL, readdressed, unpack

FIRST = Path(__file__).parent / "1"
SMALL_WORLD = "--world poisson --nodes 8 --contents 5 --slots 2 --until 2d --patience 6h --policy paper"

_WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


def keys(command, value, path=""):
    if isinstance(value, list):
        for one in value:
            yield from keys(command, one, f"{path}[]")
    elif isinstance(value, dict):
        for key, one in value.items():
            yield f"json {command}: {path}.{key}"
            yield from keys(command, one, f"{path}.{key}")


def of_a_fleet(fleet, archive):
    """A stored fleet has a past, so that few answers are empty."""
    root, notes = fleet.root, unpack(archive, fleet.root)

    def ask(name, command, *words):
        return keys(f"{command} ({name})", fleet.ask(name, *command.split(), *words))

    hub = fleet.start("coordinator", "coordinator")
    options = *OPTIONS["bob"], "--cellular-budget", "1GB"  # Both limits, and room to spare.
    token = readdressed(notes["token"], hub["listen"])
    bob = fleet.start("agent", "bob", "--join", token, *OPTIONS["bob"])
    ann = fleet.start("agent", "ann", "--join", token, *options, "--peer", bob["listen"])
    yield from (*keys("coordinator", hub), *keys("agent", ann))
    yield from ask("ann", "resume")
    fleet.until("ann", lambda status: status["peers"] and status["online"])
    for command in ("status", "devices", "catalogue", "dashboard", "invite", "trial status", "trial stop"):
        yield from ask("coordinator", command)
    for command in ("status", "peers", "catalogue", "requests", "subscriptions", "url"):
        yield from ask("ann", command)
    yield from _routes(fleet, hub, ann, bob)
    yield from keys("doctor", json.loads(fleet.in_own_process("doctor", "--dir", root / "ann", "--json")[1]))

    (root / "trial.toml").write_text(TRIAL.format("adaptive"))
    for name, *words in (
        ("ann", "get", "map", "-o", root / "map"),
        ("ann", "cancel", notes["request"]),
        ("ann", "pin", "map"),
        ("ann", "unpin", "map"),
        ("ann", "subscribe", "news", "-o", root / "home/news"),
        ("ann", "unsubscribe", "news"),
        ("ann", "pause", "1h"),
        ("coordinator", "trial start", root / "trial.toml"),
        ("coordinator", "publish", root / "trial.toml"),
        ("coordinator", "device", "cat", "--name", "kit"),
        ("coordinator", "export", "-o", root / "export"),
        ("coordinator", "backup", "-o", root / "backup"),
        ("restored", "restore", root / "backup"),
        ("coordinator", "withdraw", "trial.toml"),
        ("coordinator", "revoke", "kit"),
        ("coordinator", "invite --cancel"),
        ("bob", "leave", "--yes"),
    ):
        yield from ask(name, *words)

    # A request shows its obstacle only while its origin is down.
    words = "get", "film", "-o", root / "film", "--background"
    fleet.ask("ann", *words)
    fleet.stop("coordinator")
    fleet.ask("ann", *words, "--wait", "0")
    stuck = fleet.until("ann", lambda now: any(one["obstacle"] for one in now["requests"]), "requests")
    yield from keys("requests (ann)", stuck)


def _routes(fleet, hub, ann, bob):
    """Each is called by Ann, as a caller that it admits."""
    member = ssl.create_default_context(cafile=fleet.root / "coordinator/fleet.crt")
    member.check_hostname, member.verify_flags = False, ssl.VERIFY_DEFAULT
    member.load_cert_chain(fleet.root / "ann/device.crt", fleet.root / "ann/device.key")
    digest, dashboard = hashlib.sha256(OPENING).digest(), fleet.ask("coordinator", "dashboard")
    control = json.loads((fleet.root / "ann/control.json").read_text())
    organiser, part = {"Authorization": f"Bearer {dashboard['password']}"}, {"Range": "bytes=1-2"}
    bases = {
        "coordinator": f"https://{hub['listen']}",
        "agent": f"https://{bob['listen']}",
        "dashboard": dashboard["url"].rstrip("/"),
        "gateway": fleet.ask("ann", "url")["url"].rstrip("/"),
        "local control": f"http://127.0.0.1:{control['port']}",
    }
    for server, route, headers, body in (
        ("coordinator", "GET /v1/health", {}, None),
        ("coordinator", "GET /v1/fleet", {}, None),
        ("coordinator", "POST /v1/join", {}, b""),
        ("coordinator", "GET /v1/control", {}, None),  # A second WebSocket would displace Ann's own.
        ("coordinator", "GET /v1/segments/DIGEST", part, None),
        ("coordinator", "GET /v1/leave", {}, None),  # Known, so 405. `sidehop leave` makes the POST.
        ("agent", "GET /v1/presence?port=PORT", _WEBSOCKET, None),
        ("agent", "POST /v1/ask", {}, msgpack.encode({"digests": [digest]})),
        ("agent", "POST /v1/manifest", {}, msgpack.encode("opening")),
        ("agent", "GET /v1/segments/DIGEST", part, None),
        ("dashboard", "GET /", {}, None),
        ("dashboard", "GET /health", {}, None),
        ("dashboard", "POST /login", {}, dashboard["password"]),
        ("dashboard", "GET /state", organiser, None),
        ("dashboard", "GET /metrics", organiser, None),
        ("dashboard", "POST /logout", organiser, None),
        ("gateway", "GET /", {}, None),
        ("gateway", "GET /map", part, None),
        ("local control", "POST /status", {"Authorization": f"Bearer {control['secret']}"}, b"{}"),
    ):
        url, port = urlsplit(bases[server]), ann["listen"].rpartition(":")[2]
        method, path = route.replace("DIGEST", digest.hex()).replace("PORT", port).split()
        connection = (
            http.client.HTTPSConnection(url.netloc, context=member)
            if url.scheme == "https"
            else http.client.HTTPConnection(url.netloc)
        )
        with closing(connection):
            connection.request(method, url.path + path, body, headers)
            response = connection.getresponse()
            yield f"route {server}: {route} answers {response.status}"
            if path == "/metrics":
                yield from _metrics(response.read().decode())


def _metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            yield f"metric {sample.name} is a {family.type}"
            yield from (f"metric {sample.name} has the label {label}" for label in sample.labels)


def of_the_tools(programs):
    root, world = programs.root, SMALL_WORLD.split()
    (demand := root / "demand.csv").write_text("name,rate,count\nnews,0.5,10\n")
    (kinds := root / "kinds.csv").write_text(
        "name,count,slots,seed_rate,relay_rate,max_relays\nbus,2,2,1,1,1\n"
    )
    (trace := root / "trace.csv").write_text("start,end,a,b\n0,10,1,2\n50,70,1,2\n80,90,2,3\n")
    problem = "--slots 2 --patience 24h --helpers 10 --seed-rate 0.1 --relay-rate 1"
    for command, *words in (
        ("emulate", *world),
        ("emulate", FIRST / "export", "--policy", "paper"),
        ("explain", FIRST / "events.jsonl"),
        ("explain", FIRST / "events.jsonl", "1"),
        ("plan", demand, *problem.split(), "--target", "0.9", "--kinds", kinds),
        ("trace info", trace),
        ("trace convert", trace, "-o", root / "converted.csv"),
        ("service install", "--dry-run", "--discovery", "none", "--listen", "127.0.0.1:7421"),
    ):
        yield from keys(command, json.loads(programs.run(*command.split(), *words, "--json")))
    yield from keys("any failure", json.loads(programs.in_own_process("status", "--dir", root, "--json")[1]))


def of_the_slow_tools(programs):
    for command, *words in (
        ("demo",),
        ("reproduce", "--only", "4a", "-o", programs.root / "figures"),
        (
            "sweep",
            *SMALL_WORLD.split(),
            "--vary",
            "zipf=1",
            "--workers",
            "1",
            "-o",
            programs.root / "grid.csv",
        ),
    ):
        yield from keys(command, json.loads(programs.run(command, *words, "--json")))
