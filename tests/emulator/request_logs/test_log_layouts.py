"""Each kind of log, with made-up values in its real layout."""

import gzip
import json
import zipfile

import pytest

from emulator.request_logs.columns import parse_columns
from emulator.request_logs.detection import read_request_log
from protocol.errors import BadInput

NOON = 1709294400
REQUESTS = [(NOON, "192.0.2.1", "a.mp4", 700), (NOON + 60, "192.0.2.2", "b/c.png", 20)]
COMMON = """\
192.0.2.1 - - [01/Mar/2024:13:00:00 +0100] "GET /a.mp4 HTTP/1.1" 200 700
192.0.2.2 - ann lee [01/Mar/2024:07:01:00 -0500] "GET /b/c.png" 200 20
"""
SQUID = f"""\
{NOON}.000     31 192.0.2.1 TCP_MISS/200 700 GET http://a.mp4 - HIER_DIRECT/192.0.2.9 video/mp4
{NOON + 60}.000      0 192.0.2.2 TCP_MEM_HIT/200 20 GET http://b/c.png - HIER_NONE/- image/png
"""
W3C = """\
#Software: Microsoft Internet Information Services 10.0
#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip sc-status sc-bytes
2024-03-01 12:00:00 GET /a.mp4 - 192.0.2.1 200 700
#Date: 2024-03-01 12:00:30
#Fields: time c-ip cs(User-Agent) cs-uri-stem sc-bytes
12:01:00 "192.0.2.2" "A browser" /b/c.png 20
"""
CADDY = '{"ts": 1, "msg": "serving"}\n' + "".join(
    json.dumps({"ts": at, "request": {"remote_ip": who, "uri": f"/{what}"}, "user_id": "", "size": size})
    + "\n"
    for at, who, what, size in REQUESTS
)
NGINX_JSON = """\
{"time":"01/Mar/2024:12:00:00 +0000","ip":"192.0.2.1", "request": "GET /a.mp4 HTTP/1.1", "bytes": 700}
{"time":"01/Mar/2024:12:01:00 +0000","ip":"192.0.2.2", "request": "GET /b/c.png HTTP/2", "bytes": 20}
"""
TABLE = """\
Date;Time;Client IP;URL;Bytes
2024-03-01;12:01:00;192.0.2.2;/b/c.png;20
2024-03-01;12:00:00;192.0.2.1;/a.mp4;0,7 kB
"""


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, most_lines=None):
        (tmp_path / "log").write_text(text)
        return read_request_log(tmp_path / "log", columns and parse_columns(columns), most_lines)

    return read


def rows(log):
    return [(ask.at_s, ask.node, ask.content, ask.size_bytes) for ask in log.asks]


@pytest.mark.parametrize(
    "text",
    [
        COMMON,
        COMMON.replace("\n", ' "-" "A \\"browser\\""\r\n'),
        "".join(f"web-1  | {line}\n" for line in COMMON.splitlines()),
        SQUID,
        W3C,
        CADDY,
        NGINX_JSON,
        json.dumps(list(map(json.loads, NGINX_JSON.splitlines())), indent=1),
        TABLE,
    ],
)
def test_every_servers_log_gives_the_same_requests(read, text):
    assert rows(read(text)) == REQUESTS


def test_only_a_get_that_sent_content_is_a_request_and_the_rest_are_counted(read):
    lines = [("GET", 206, 100), ("GET", 206, 600), ("GET", 304, "-"), ("POST", 200, 5), ("GET", 404, 9)]
    more = "".join(
        f'192.0.2.3 - - [01/Mar/2024:12:02:00 +0000] "{method} /a.mp4 HTTP/1.1" {status} {size}\n'
        for method, status, size in lines
    )
    log = read(COMMON + more + "192.0.2.3 - - [01/Mar/20")
    assert rows(log) == [*REQUESTS, (NOON + 120, "192.0.2.3", "a.mp4", 700)]
    assert log.notes[1] == (
        "--requests: left out lines: 1 for further parts of a file, 2 whose status shows that no content was "
        "sent, 1 that were no GET, 1 that could not be read, such as line 8"
    )


def test_addresses_that_no_file_could_be_named_stay_apart(read):
    urls = ["/", "/a", "/a/", "/a/b", "/a/../b", "http://x/y", "https://x/y", "/" + "z" * 5000]
    log = read("ts,url\n" + "".join(f"{at},{url}\n" for at, url in enumerate(urls)))
    names = [ask.content for ask in log.asks]
    assert len(set(names)) == len(urls) and "a/b" in names and "a" not in names


@pytest.mark.parametrize(
    "text",
    [
        f"userId,movieId,rating,timestamp\n1,10,4.0,{NOON}\n2,30,3.5,{NOON + 5}\n",
        f"My ratings\n1\t10\t4\t{NOON}\t\n2\t30\t3\t{NOON + 5}\t\n",
        f"1::10::4::{NOON}\n2::30::3::{NOON + 5}\n",
        f"2 30  3 {NOON + 5}\n1\t10\t4\t{NOON}\n",
        f"1,10,4.0,{NOON}000\n2,30,3.5,{NOON + 5}000\n",
    ],
)
def test_a_rating_is_a_request_with_no_size(read, text):
    log = read(text)
    assert rows(log) == [(NOON, "1", "10", None), (NOON + 5, "2", "30", None)]
    assert "unused: " in log.notes[0] and log.kinship == "foreign"


@pytest.mark.parametrize(
    ("text", "user"),
    [
        ("5 77 1000\n6 -12 30\n", ""),
        (
            "relative_unix\thashed_path_query\timage_type\tresponse_size\n5\t77\tpng\t1000\n6\t-12\tgif\t30\n",
            "",
        ),
        ("timestamp,cacheKey,objectSize,responseSize\n5,77,1000,10\n6,-12,30,10\n", ""),
        ("5,77,2,1000,9,get,0\n5,77,2,1000,9,set,60\n6,-12,3,30,9,gets,0\n", "9"),
    ],
)
def test_a_cache_trace_has_sizes_and_perhaps_no_users(read, text, user):
    assert rows(read(text)) == [(5, user, "77", 1000), (6, user, "-12", 30)]


def test_columns_may_be_named_numbered_or_left_out(read):
    wanted = [(5, "ann", "f", 9)]
    assert (
        rows(read("wann,wer,was,groesse\n5,ann,f,9\n", "time=Wann,user=wer,content=3,size=groesse")) == wanted
    )
    assert rows(read("f,9,ann,5\n", "time=4,node=3,content=1,size=2")) == wanted
    assert rows(read("time,node,content,size\n5,ann,f,9\n", "size=")) == [(5, "ann", "f", None)]


def test_rotated_logs_are_one_log_and_movielens_is_its_ratings(tmp_path):
    (folder := tmp_path / "logs").mkdir()
    older, newer = COMMON.splitlines()
    (folder / "access.log.2.gz").write_bytes(gzip.compress(older.encode()))
    (folder / "access.log.1").write_text(newer)
    (folder / "access.log").touch()
    assert rows(read_request_log(folder)) == REQUESTS
    with zipfile.ZipFile(tmp_path / "ml.zip", "w") as archive:
        archive.writestr("ml/movies.csv", "movieId,title\n10,A film\n")
        archive.writestr("ml/ratings.csv", f"userId,movieId,rating,timestamp\n1,10,4.0,{NOON}\n")
    assert rows(read_request_log(tmp_path / "ml.zip")) == [(NOON, "1", "10", None)]


def test_the_top_of_a_log_may_be_read_alone(read):
    log = read(COMMON, most_lines=1)
    assert rows(log) == REQUESTS[:1] and "stopped after 1 line" in log.notes[0]


@pytest.mark.parametrize("gap", [" ", "\t", ",", ";"])
def test_a_message_of_the_one_is_made_at_its_source_for_its_destination(read, gap):
    events = "1 CONN 0 1 up\n2.5 C M1 0 1 2k\n3 S M1 0 1\n4 C M2 1 2 1MiB 50\n"
    log = read("# made up\n" + events.replace(" ", gap))
    assert rows(log) == [(2.5, "1", "M1", None), (4, "2", "M2", None)]
    assert [(one.size_bytes, one.author) for one in log.messages.values()] == [(2000, "0"), (2**20, "1")]
    assert "left out 1 event" in log.notes[1] and "no response is sent" in log.notes[2]


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("", None, "is empty"),
        ("start,end,a,b\n0,5,x,y\n", None, "no log of a known kind"),
        (f"37.705 -122.406 0 {NOON}\n37.706 -122.407 1 {NOON + 60}\n", None, "no log of a known kind"),
        ("ts,client,thing\n5,a,f\n", None, "no column for the content among ts, client, thing"),
        ("ts,url\n5,f\n", "size=length", "no column for the size"),
        ("ts,url\n5,f\n", "when=ts", "name each of time, node"),
        ("ts,url,bytes\n5,f,many\n", None, "line 2"),
        ("ts;url\n1.500;f\n", None, "may have a decimal mark or a thousands separator"),
        (COMMON, "time=1", "drop --request-columns"),
        (COMMON.replace(" 200 ", " 404 "), None, "has 0 requests"),
        ('{"ts": 5,\n', None, "line 1: this is no whole JSON object"),
        ('[{"ts": 5}', None, "no whole JSON array"),
        ("#N/A C M1 0 1 5\n2 C M2 0 2 5\n", None, "line 1: '#N/A' is not a time"),
        ("1 CONN 0 1 up\n", None, "give contacts as --trace"),
        ("1 C M1 0 1\n", None, "line 1: cannot read this as a message"),
        ("1 C M1 0 1 5\n2 C M1 0 2 5\n", None, "line 2: the message 'M1' is created twice"),
    ],
)
def test_a_log_that_cannot_be_read_is_refused_with_the_cause(read, text, columns, cause):
    with pytest.raises(BadInput, match=cause):
        read(text, columns)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("time,node,content,size (MB)\n120,x,f,1.5\n", None),
        ("time_ms,node,content,size_kb\n120000,x,f,1500\n", None),
        ("Time (min);User;File;File size [MB]\n2;x;f;1,5\n", None),
        ('{"time_ms": 120000, "user": "x", "file": "f", "size_mb": 1.5}\n', None),
        ("elapsed_ms,user,file,sent_kb\n120000,x,f,1500\n", "time=elapsed_ms,size=sent_kb"),
    ],
)
def test_a_title_may_give_the_unit(read, text, columns):
    assert rows(read(text, columns)) == [(120, "x", "f", 1_500_000)]
