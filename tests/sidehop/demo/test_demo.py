import hashlib
import os
import re
import signal
import subprocess
import time

import pytest

from sidehop.demo.processes import SIDEHOP
from tests.support.real import made_up, sidehop


def processes_in(folder):
    listing = subprocess.run(["ps", "-A", "-ww", "-o", "args"], capture_output=True, text=True, check=True)
    return [line for line in listing.stdout.splitlines() if f"--dir {folder}" in line]


@pytest.mark.long
def test_the_demo_shares_a_lecture_relays_a_file_falls_back_compares_policies_and_cleans_up(tmp_path):
    file, scratch = made_up(tmp_path / "my talk é.bin", 5_000_000), tmp_path / "scratch"
    scratch.mkdir()
    (tmp_path / "agent.py").write_text("raise SystemExit('a file of the user, not ours')")
    demo = sidehop("demo", file, "--json", cwd=tmp_path, env=os.environ | {"TMPDIR": str(scratch)}).json()
    assert demo["delivered_sha256"] == hashlib.sha256(file.read_bytes()).hexdigest()
    assert demo["relayed"]["bytes"] == {"local": 0, "seed": 0, "relay": 5_000_000, "origin": 0}
    assert demo["fallback"]["bytes"]["origin"] > 0
    lecture, ledgers = demo["lecture"], demo["lecture"]["devices"].values()
    assert [one["seed"] + one["relay"] + one["origin"] for one in ledgers] == [5_000_000] * 5
    assert 1 <= lecture["downloads"] == sum(one["origin"] for one in ledgers) / 5_000_000 <= 1.3
    savings = {run["policy"]: run["cellular_saving"] for run in demo["runs"]}
    assert savings["adaptive"] > savings["push-and-track"] > 0.5
    assert (processes_in(scratch), list(scratch.iterdir())) == ([], [])


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.long
def test_no_process_outlives_a_demo_that_is_cut_short(tmp_path, ending):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*SIDEHOP, "demo"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment
    ) as demo:
        next(line for line in demo.stdout if line.startswith(b"1."))
        assert len(processes_in(tmp_path)) == 6
        demo.send_signal(ending)
        assert b"Traceback" not in demo.communicate()[1]
    give_up_s = time.monotonic() + 30
    while processes_in(tmp_path) and time.monotonic() < give_up_s:
        time.sleep(0.1)
    assert processes_in(tmp_path) == []
    assert ending is signal.SIGKILL or list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_the_dashboards_link_ends_its_line_so_that_it_can_be_copied(tmp_path):
    command, environment = (
        [*SIDEHOP, "demo", "--dashboard", "--no-browser"],
        os.environ | {"TMPDIR": str(tmp_path)},
    )
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as demo:
        line = next((line for line in demo.stdout if line.startswith("The dashboard is")), "")
        demo.terminate()
        demo.communicate()
    assert re.fullmatch(r"The dashboard is http\S+[\w-]\n", line)
