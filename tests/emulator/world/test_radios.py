import csv
from dataclasses import replace

import pytest

import sidehop
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Scenario
from emulator.traces.trace import Meeting, Trace
from emulator.world.radios.bluetooth import VirtualBluetooth
from emulator.world.radios.model import RadioModel
from protocol.units import DAY_S

KINDS = ("network", "adhoc", "hotspot")
SMALL = {"nodes": 7, "from_": "10h", "until": "16h", "warmup": "1h", "patience": "1h", "contents": 20}
SMALL |= {"slots": 3, "requests_per_day": 24, "known_demand": True, "policy": "adaptive"}


@pytest.fixture
def pair(tmp_path):
    """`sub` wants what `seed` holds, from second 100 on."""

    def options(*spans_s, patience="1h", **more):
        contacts = ["start,end,a,b", "0,1,seed,other", *(f"{a},{b},seed,sub" for a, b in spans_s)]
        tables = {
            "trace": [*contacts, "7200,7201,seed,other"],
            "requests": ["time,node,content", "100,sub,film"],
            "placement": ["node,content", "seed,film"],
        }
        for name, lines in tables.items():
            more[name] = tmp_path / f"{name}.csv"
            more[name].write_text("\n".join(lines))
        return {"policy": "static", "patience": patience, **more}

    return options


def run_of(options, **more):
    (run,) = sidehop.emulate(**options | more)
    return run


@pytest.mark.parametrize("kind", KINDS)
def test_a_contact_is_used_if_it_is_long_enough_and_both_are_counted(pair, kind):
    run = run_of(pair((500, 500.1), (1000, 1100)), radios=kind)
    radios = run["radios"]
    assert (run["failure_rate"], radios["kind"]) == (0, kind)
    assert (radios["promising_contacts"], radios["caught_contacts"], radios["used_contacts"]) == (2, 1, 1)
    assert radios["links"] - radios["vain_links"] == 1
    arrived_s = 100 + run["delay_s"]["mean"]
    assert arrived_s == pytest.approx(1000 + radios["first_byte_s"] + 0.8)
    assert (radios["no_uplink_share"] > 0) == (kind == "hotspot")
    assert (radios["direct_link_share"] > 0.99) == (kind == "adhoc")
    model = RadioModel()
    watts = model.scan_w * radios["scan_share"] + model.link_w * radios["direct_link_share"] + model.advert_w
    assert 0 < radios["energy_j_per_day"] - watts * DAY_S < 10, "the rest is one segment's transfer"


def test_simple_is_the_default_and_has_no_figures(pair):
    assert run_of(pair((1000, 1100))) == (run := run_of(pair((1000, 1100)), radios="simple"))
    assert run["radios"] is None


def test_slow_or_lost_adverts_and_a_slow_hotspot_delay_the_first_byte(pair):
    def first_byte_s(**options):
        return run_of(pair((1000, 1600)), radios="hotspot", **options)["radios"]["first_byte_s"]

    usual_s = first_byte_s()
    for options in ({"advert_loss": 0.99}, {"advert_interval": "10s"}, {"hotspot_setup": "20s"}):
        assert first_byte_s(**options) > usual_s + 1


def test_a_request_that_ends_during_a_hotspot_is_finished_once_the_uplink_is_back(pair):
    run = run_of(pair((1000, 1200), patience="1000s"), radios="hotspot", wifi_speed="1kB")
    assert run["bytes"]["origin"] > 0 and run["stranded"] == 0
    assert 100 + run["delay_s"]["mean"] > 1100 + RadioModel.return_s


def test_an_outage_that_begins_during_a_hotspot_outlasts_it(pair, tmp_path):
    (uplinks := tmp_path / "uplinks.csv").write_text("node,start,end,cost\nsub,0,1100,metered")
    run = run_of(pair((1000, 1200)), radios="hotspot", wifi_speed="1kB", uplinks=uplinks)
    assert (run["stranded"], run["bytes"]["origin"]) == (1, 0)


@pytest.mark.parametrize("kind", ["network", pytest.param("hotspot", marks=pytest.mark.long)])
def test_skipping_scans_changes_nothing(kind, monkeypatch):
    scans, scanning = [], VirtualBluetooth.scanning
    monkeypatch.setattr(VirtualBluetooth, "scanning", lambda *args: scans.append(1) or scanning(*args))
    skipping, fewer = run_of(SMALL, radios=kind, crashes_per_day=4), len(scans)
    monkeypatch.setattr(VirtualBluetooth, "forecast", lambda *_: None)
    whole = run_of(SMALL, radios=kind, crashes_per_day=4)
    assert skipping["radios"]["used_contacts"] > 3 and fewer < len(scans) / 5
    for name in ("scan_share", "energy_j_per_day"):  # A scan that is under way at the end counts or not.
        assert skipping["radios"].pop(name) == pytest.approx(whole["radios"].pop(name), rel=1e-3)
    # The times in a report may differ in their last digit, and so pack to another length.
    for name in ("bytes", "uplink_bytes", "metered_share", "cellular_saving"):
        assert skipping.pop(name) == pytest.approx(whole.pop(name), rel=1e-3)
    assert skipping == whole


def test_outside_devices_are_left_out_with_a_note():
    meetings = [Meeting(0, 100, "a", "b"), Meeting(0, DAY_S, "a", "passer-by")]
    trace = replace(Trace.of(meetings, "test"), outside=frozenset({"passer-by"}))
    inputs = prepare(Scenario(trace, patience_s=60, radios=RadioModel()), 1)
    assert (inputs.outside, inputs.meetings) == ([], meetings[:1])
    assert "left out 1 outside device, with no agent" in inputs.notes[0]


@pytest.fixture
def scenario(pair, tmp_path):
    (path := tmp_path / "scenario.toml").write_text(
        "\n".join(f"{name} = '{value}'" for name, value in pair((1000, 1100), radios="hotspot").items())
    )
    return path


def test_the_command_shows_the_figures_and_checks_its_options(scenario, cli):
    result = cli("emulate", scenario, "--link-setup", "1s")
    assert "in vain" in result.out and "--link-setup has no effect with --radios hotspot" in result.err
    cli("emulate", scenario, "--advert-loss", "1").assert_refused("advert-loss")
    cli("emulate", scenario, "--scan-for", "30s").assert_refused("--scan-every")


@pytest.mark.long
def test_a_sweep_varies_the_kind(scenario, tmp_path, cli):
    table = tmp_path / "kinds.csv"
    assert cli("sweep", scenario, "--vary", "radios=simple,hotspot", "--workers", "1", "-o", table).code == 0
    rows = csv.DictReader(table.read_text().splitlines())
    assert [(row["radios"], row["mean"]) for row in rows if row["metric"] == "radios_links"] == [
        ("hotspot", "1.0")
    ]
