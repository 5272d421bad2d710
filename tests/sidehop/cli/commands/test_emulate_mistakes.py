"""What the testbed does with a user's ordinary mistakes and edge cases."""

import pytest

import sidehop
from protocol.errors import BadInput

SMALL = ["--nodes", "14", "--until", "3d", "--contents", "20", "--patience", "12h", "--policy", "paper"]


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "t.csv").write_text(
        "start,end,a,b\n1700000000,1700000900,x,y\n1700200000,1700200900,x,y\n5,6,x,x\n"
    )
    return tmp_path / "t.csv"


def test_with_no_storage_every_request_fails(cli):
    assert cli("emulate", *SMALL, "--slots", "0", "--json").json()["runs"][0]["failure_rate"] == 1


def test_no_output_replaces_an_input_or_another_output(cli, trace, tmp_path):
    before = trace.read_text()
    for words in (("emulate", "--events"), ("emulate", "--report"), ("sweep", "-o")):
        cli(*words, trace, "--trace", trace).assert_refused("another name")
    cli("emulate", "--events", tmp_path / "x", "--report", tmp_path / "x").assert_refused("another name")
    assert trace.read_text() == before


def test_requests_on_another_time_base_are_refused_or_counted(cli, trace, tmp_path):
    requests = tmp_path / "r.csv"
    words = "emulate", "--trace", trace, "--requests", requests, "--patience", "1h", "--policy", "static"
    requests.write_text("time,node,content\n1000,x,c\n")
    cli(*words).assert_refused("no request overlaps the contacts")
    requests.write_text("time,node,content\n1700000000,x,c\n1700300000,x,c\n")
    assert "1 request fell wholly before or after" in cli(*words).err


def test_a_sweep_warns_once_and_leaves_runs_with_no_request_out_of_its_means(cli, trace, tmp_path):
    words = [
        "sweep",
        "--trace",
        trace,
        "--patience",
        "1h",
        "--policy",
        "static",
        "--slots",
        "0",
        "--friends",
        "2",
    ]
    done = cli(
        *words, "--vary", "requests-per-day=0,0.2", "--seed", "1,2,3,4", "-o", tmp_path / "s.csv", "--json"
    )
    assert done.err.count("left out 1 self-contact") == done.err.count("--friends has no effect") == 1
    rows = done.json()["rows"]
    (failure,) = (row for row in rows if row["metric"] == "failure_rate")
    assert failure["mean"] == 1
    assert failure["seeds"] < 4
    assert min(row["ci_low"] or 0 for row in rows if row["metric"] != "cellular_saving") == 0


def test_a_story_tells_of_crashes(cli, tmp_path):
    log = tmp_path / "log.jsonl"
    cli("emulate", *SMALL, "--slots", "0", "--crashes-per-day", "12", "--events", log)
    assert "goes down" in cli("explain", log, "1").out
    cli("explain", log, "--patience", "6h").assert_refused("patience 12h")


def test_a_trace_converts_to_a_packed_csv(cli, trace, tmp_path):
    assert "as CSV" in cli("trace", "convert", trace, "-o", tmp_path / "t.csv.gz").out
    assert (tmp_path / "t.csv.gz").read_bytes().startswith(b"\x1f\x8b")


@pytest.mark.parametrize("policy", [[], ["static", "static"]])
def test_policies_must_be_told_apart(policy):
    with pytest.raises(BadInput, match="its own name"):
        sidehop.emulate(policy=policy)
