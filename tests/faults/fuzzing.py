"""Mutate good inputs, and feed them to this project's own parsers. Only an expected error may come out.

python -m tests.faults.fuzzing SECONDS
"""

import gzip
import logging
import shutil
import ssl
import sys
import time
import warnings
import zlib
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from emulator.results.event_log import read_run
from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.exports import read_export
from emulator.traces.readers.tables import read_demand, read_devices, read_placement, read_requests
from emulator.traces.readers.traces import read_trace
from emulator.traces.readers.uplinks import read_uplinks
from protocol import wire
from protocol.address import Address
from protocol.errors import SidehopError
from protocol.identity import certified_key, device_certificate
from protocol.invite import Invite
from protocol.letters.letter import (
    AgedLetter,
    Letter,
    ReportsBody,
    RequestsBody,
    SealedReports,
    TransitRequest,
)
from protocol.letters.sealing import Bundle, opening_key, seal, unseal
from protocol.listings.bulletin import Bulletin, SignedBulletin
from protocol.manifest import Manifest
from protocol.messages.from_agent import Report
from protocol.messages.peer import Greeting, NewsAnswer, NewsQuery
from protocol.messages.report_entries import Missing
from protocol.names import clean_name
from protocol.units import parse_duration, parse_size
from sidehop.cli.commands.content.get import seconds_until
from sidehop.cli.options.scenario import ScenarioOptions
from sidehop.cli.options.settings_file import read_settings
from sidehop.cli.options.trial_file import read_trial

ROOT = Path(__file__).parents[2]
EXPORT = ROOT / "tests/formats/1/export"

TOKENS = [*(bytes([mark]) for mark in b"""-+.,;"'#%@:eE0[]=\xff\x00"""), b"\xc2\xb2", b"9" * 23]
TOKENS += [b"1e999", b"-1", b"nan", b"inf", b"0x1f", b"up", b"down"]
TOKENS += [
    b"\n",
    b"\r",
    b"\t",
    b" ",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"9999-12-31T23:59:59Z",
    b"0001-01-01",
    b"9" * 400,
    b"9" * 5000,
    b"[" * 2000,
]

TRACES = [
    b"0 CONN n1 n2 up\n5.5 CONN n1 n2 down\n9 CONN n2 n3 up\n",
    b"20 1 2\n40 1 2\n60 2 3\n",
    b"1,2,1330000000000,5000\n2,3,1330000009000,100\n",
    b"1\t2\t100\t200\t1\t0\n2\t7\t150\t150\t1\t0\n",
    b"# timestamp,user_a,user_b,rssi\n0,1,2,-80\n300,1,-1,0\n300,2,-2,-70\n",
    b"% sym positive\n1 2 1 100\n2 3 1 120\n",
    b"@ +10\na contact +1 +60 1 2 100000\na range +1 +60 1 2 1\na fixed 2 3 2mbit\n",
    b'start;end;a;b\n2027-01-05T10:00:00;2027-01-05T10:05:00;"x";y\n',
    b"a,b,start,duration\n1,2,10.5,3\n",
    b"2024-03-01 08:00:00\tanna k\tbob\n2024-03-01 08:00:20\tanna k\tbob\n",
]
POSITIONS = [
    b"0 60 0 99 0 99\n0 0 10 10\n0 1 90 90\n60 0 50 50\n60 1 52 50\n",
    b"1 0 9 0 9 0 9\n0 0,1,1 9,5,5\n1 0,5,5 9,1,1\n",
    b"$node_(0) set X_ 1\n$node_(0) set Y_ 2\n$node_(1) set X_ 3\n$node_(1) set Y_ 4\n"
    b'$ns_ at 1 "$node_(0) setdest 90 2 1.5"\n$ns_ at 9 "$node_(0) setdest 1 2 3"\n',
    b"0.0 1.5 2.5 60.0 99.5 2.5\n0.0 50.5 2.5\n",
    b"id;time;x;y;z\na;0;1,5;2;0\nb;0;3;4;0\na;9;1;2;0\nb;9;3;99;1\n",
    b"1,2008-02-02 15:36:08,116.5117,39.9212\n2,2008-02-02 15:36:08,116.5118,39.9212\n"
    b"1,2008-02-02 15:37:08,116.5127,39.9212\n",
    b"1;1400000000;POINT(41.8836 12.4877)\n2;1400000000;POINT(41.8837 12.4877)\n"
    b"1;1400000009;POINT(41.88 12.48)\n",
    b'<fcd-export><timestep time="0"><vehicle id="a" x="1" y="2"/><person id="b" x="3" y="4"/></timestep>'
    b'<timestep time="1"><vehicle id="a" x="5" y="2"/></timestep></fcd-export>',
    b'<gpx><trk><trkseg><trkpt lat="1" lon="2"><time>0</time></trkpt></trkseg></trk>'
    b'<trk><name>b</name><trkseg><trkpt lat="1" lon="2"><time>0</time></trkpt>'
    b'<trkpt lat="1" lon="2"><time>9</time></trkpt></trkseg></trk></gpx>',
    b"step,a,b,distance\n1,x,y,17\n2,x,y,90\n",
]


def of_text(parse):
    return lambda path: parse(path.read_bytes().decode(errors="surrogateescape"))


def in_export(name):
    def read(path):
        shutil.copytree(EXPORT, path.parent / "export", dirs_exist_ok=True)
        shutil.copy(path, path.parent / "export" / name)
        return read_export(path.parent / "export")

    return read, [(EXPORT / name).read_bytes()]


def as_a_devices_file(path):
    (folder := path.with_name("devices")).mkdir(exist_ok=True)
    shutil.copy(path, folder / "1.dat")
    (folder / "2.dat").write_text("1 10 20\n")
    return read_trace(folder)


def as_a_vehicles_file(path):
    (folder := path.with_name("vehicles")).mkdir(exist_ok=True)
    shutil.copy(path, folder / "a.txt")
    (folder / "b.txt").write_text("37.7001 -122.4001 0 1213000060\n37.7002 -122.4002 1 1213000000\n")
    return read_trace(folder, Overrides(range_m=50))


KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
"""The fleet's, and a device's too."""
CERTIFICATE = device_certificate(KEY, KEY.public_key(), "a")
REQUESTS = RequestsBody([TransitRequest("r", 5.0, [Missing("a/b", 1, [0, 2])], "c")], False)
LETTER = Letter("a", "requests", 1, 60.0, wire.deflate(REQUESTS), CERTIFICATE).signed(KEY)
HEAD = SignedBulletin.sign(Bulletin(1, bytes(32), b"", bytes(32), [], [bytes(32)], 0, []), KEY)
GREETING = Greeting(1, 0, 2.5, 7, True)
SEALED = seal(
    Bundle(0, [Report(1, 0.0, [], [], [], [])], None), KEY, opening_key(KEY).public_key().public_bytes_raw()
)


def of_bytes(parse, *samples):
    return lambda path: parse(path.read_bytes()), list(samples)


def read_news(data):
    answer = wire.decode(data, NewsAnswer)
    for signed in filter(None, [answer.head, *(one.letter for one in answer.letters)]):
        signed.verify(KEY.public_key())
    return answer


PARSERS = {
    "trace": (read_trace, TRACES),
    "packed trace": (read_trace, [gzip.compress(TRACES[0], mtime=0)]),
    "folder of traces": (as_a_devices_file, [b"02 10 20\n3 30 30\n"]),
    "positions": (partial(read_trace, given=Overrides(range_m=50)), POSITIONS),
    "folder of positions": (
        as_a_vehicles_file,
        [b"37.70011 -122.40011 0 1213000050\n37.70021 -122.40021 1 1213000010\n"],
    ),
    "requests": (read_requests, [b"time,node,content\n10,n1,film\n2.5,n2,a/b\n"]),
    "uplinks": (read_uplinks, [b"node,start,end,cost\nn1,0,10.5,free\nn1,5,,metered\n"]),
    "placement": (read_placement, [b"node,content\nn1,film\n"]),
    "devices": (
        read_devices,
        [b"node,kind,slots,wifi_speed,joins,leaves,friends\nn1,bus,5,2MB,1h,2d,n2 n3\n"],
    ),
    "demand": (read_demand, [b"name;rate;count\nfilm;0,5;10\nnote;1;2\n"]),
    "trial": (read_trial, [(ROOT / "examples/trial.toml").read_bytes().replace(b"# start", b"start")]),
    "scenario": (
        partial(read_settings, command=ScenarioOptions),
        [(ROOT / "benchmarks/reference.toml").read_bytes()],
    ),
    "events": (
        partial(read_run, policy=None, seed=None, patience_s=None),
        [(EXPORT.parent / "events.jsonl").read_bytes()],
    ),
    **{name: in_export(name) for name in ("requests.csv", "history.csv", "devices.csv", "gaps.csv")},
    "duration": (of_text(parse_duration), [b"1h30m", b"0.5 d"]),
    "size": (of_text(parse_size), [b"2GiB", b"500"]),
    "time": (of_text(seconds_until), [b"18:00", b"2999-03-01T18:00+01:00"]),
    "address": (of_text(Address.parse), [b"host:7420", b"[fe80::1%wlan0]:1"]),
    "name": (of_text(clean_name), [b"talks/caf\xc3\xa9.mp4"]),
    "invite": (of_text(Invite.parse), [Invite(Address("host", 1), bytes(16), bytes(16)).token().encode()]),
    "manifest": (
        lambda path: wire.decode(path.read_bytes(), Manifest),
        [wire.encode(Manifest("a/b", 1, 5, 10**6, (bytes(32),)))],
    ),
    "news query": of_bytes(
        partial(wire.decode, kind=NewsQuery), wire.encode(NewsQuery(GREETING, [bytes(32)], {"acks ": 1}))
    ),
    "news": of_bytes(
        read_news, wire.encode(NewsAnswer(GREETING, HEAD, [b"part"], [AgedLetter(LETTER, 1.0)]))
    ),
    "certificate": of_bytes(lambda data: certified_key(data, "a", KEY.public_key()), CERTIFICATE),
    "inside of a certificate": of_bytes(
        lambda data: certified_key(ssl.DER_cert_to_PEM_cert(data).encode(), "a", KEY.public_key()),
        ssl.PEM_cert_to_DER_cert(CERTIFICATE.decode()),
    ),
    "letter of requests": of_bytes(partial(wire.inflate, kind=RequestsBody), LETTER.body),
    "letter of reports": of_bytes(
        lambda data: wire.inflate(zlib.compress(data), ReportsBody),
        wire.encode(ReportsBody([SealedReports(1, 0.0, SEALED)])),
    ),
    "sealed reports": of_bytes(lambda data: unseal(data, KEY.public_key(), opening_key(KEY)), SEALED),
}


def mutated(data, random):
    for _ in range(random.choice([1, 1, 2, 5])):
        at, other = random.randint(0, len(data)), random.randint(0, len(data))
        part = random.choice(
            [b"", random.randbytes(1), data[other : other + 20], *random.choices(TOKENS, k=4)]
        )
        data = data[:at] + part + data[at + random.choice([0, 0, 1, 1, 3, 10, len(data)]) :]
    return data


def fuzz(name, number, folder):
    parse, samples = PARSERS[name]
    random = Random(f"{name} {number}")
    (path := folder / "input").write_bytes(data := mutated(random.choice(samples), random))
    try:
        with suppress(SidehopError), warnings.catch_warnings(action="error"):
            parse(path)
    except Exception as error:
        error.add_note(f"{name} {number}: {data[:200]!r}")
        raise


if __name__ == "__main__":
    logging.disable()
    failures, end_s = Counter(), time.monotonic() + float(sys.argv[1])
    with TemporaryDirectory() as scratch:
        for rounds in count():
            for chosen in PARSERS:
                try:
                    fuzz(chosen, rounds, Path(scratch))
                except Exception as found:
                    failures[kind := (chosen, type(found))] += 1
                    if failures[kind] < 3:
                        print(repr(found)[:200], *found.__notes__, flush=True)
            if time.monotonic() > end_s:
                break
    print(f"{failures.total()} of {(rounds + 1) * len(PARSERS):,} inputs failed")
    sys.exit(bool(failures))
