"""Options and settings files, as they get mistyped."""

import pytest
from cyclopts import CycloptsError

from sidehop.cli.commands.research.sweep import sweep
from sidehop.cli.main import build_app
from sidehop.cli.options.settings_file import read_settings

SMALL = ["--nodes", "7", "--until", "2d", "--contents", "5", "--patience", "3h", "--policy", "static"]


@pytest.mark.parametrize(
    "words",
    [
        "emulate --slots 2.5",
        "emulate --contents 1.000",
        "sweep --workers 0.4",
        "plan demand.csv --patience 1d --slots 2 --helpers 5.000",
        "explain log 1.5",
        "invite --uses 1.5",
        "emulate --max-relays 1.5",
        "agent --battery-floor 0.2",
        "agent --gateway-port 8.080",
        "agent --wifi-channel 2.4",
        "agent --rssi-floor=-80.5",
    ],
)
def test_a_count_is_never_rounded(words):
    with pytest.raises(CycloptsError, match="whole number"):
        build_app().parse_args(words.split())


def test_a_whole_number_may_be_written_as_programs_write_it():
    _, bound, _ = build_app().parse_args(
        ["emulate", "--contents", "1e3", "--slots", "2.0", "--nodes", "1_000"]
    )
    options = bound.arguments["options"]
    assert (options.contents, options.slots, options.nodes) == (1000, 2, 1000)


def test_an_empty_state_folder_is_not_the_working_one(cli):
    cli("status", "--dir", "").assert_refused("Name a folder")


@pytest.mark.parametrize("nameless", [".", "", "/"])
@pytest.mark.parametrize("words", [["sweep", *SMALL, "-o"], ["emulate", *SMALL, "--report"]])
def test_an_output_with_no_name_is_refused(cli, words, nameless):
    cli(*words, nameless).assert_refused("not a regular file")


def test_more_slots_than_a_device_can_declare_are_refused_by_their_own_name(cli):
    cli("emulate", *SMALL, "--slots", "1e9").assert_refused("--slots")


def test_a_seed_counts_once(cli):
    assert len(cli("emulate", *SMALL, "--seed", "1,01", "--json").json()["runs"]) == 1


def test_names_may_be_in_capitals(cli, tmp_path):
    log, trace = tmp_path / "LOG.GZ", tmp_path / "t.csv"
    cli("emulate", *SMALL, "--events", log)
    assert log.read_bytes().startswith(b"\x1f\x8b")
    assert cli("explain", log, "--policy", "Static").code == 0
    trace.write_text("start,end,a,b\n0,5000,x,y\n")
    assert cli("trace", "info", trace, "--time-unit", "MS", "--json").json()["span_s"] == 5


def test_an_option_without_effect_is_not_passed_over(cli, tmp_path):
    cli("reproduce", "-o", tmp_path, "--only", "4b", "--layout", "one").assert_refused("give --trace")
    (tmp_path / "seeds.csv").write_text("node,content\nn1,film\n")
    assert "--contents has no effect" in cli("emulate", *SMALL, "--placement", tmp_path / "seeds.csv").err


def test_every_option_has_help():
    app = build_app()
    commands = [app[name] for name in app if not name.startswith("-")]
    commands += [one[name] for one in commands for name in one if not name.startswith("-")]
    arguments = [
        argument
        for command in commands
        if command.default_command
        for argument in command.assemble_argument_collection(parse_docstring=True)
        if argument.show
    ]
    assert len(arguments) > 200
    assert [argument.name for argument in arguments if not argument.parameter.help] == []


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("emulate", "known-demand = true\nknown_demand = false", "the same setting"),
        ("trial start", "zipf = 1\nZipf = 2", "the same setting"),
        ("emulate", 'hints = ""', "'hints' is empty"),
        ("emulate", 'hints = "~nobody-at-all/hints.csv"', "cannot read"),
        ("emulate", "slots = 2.5", "whole number"),
        pytest.param("emulate", "slots = " + "9" * 5000, "too large", id="unreadable number"),
        pytest.param("emulate", "seed = [0x" + "f" * 5000 + "]", "too large", id="unprintable number"),
        pytest.param("emulate", 'slots = "' + "9" * 5000 + '"', "too large", id="quoted number"),
        pytest.param("trial start", "contents = " + "9" * 400, "too large", id="past any float"),
        pytest.param("emulate", "seed = " + "[" * 2000, "too deeply", id="nested"),
    ],
)
def test_a_settings_file_is_not_guessed_at(cli, tmp_path, command, text, cause):
    (tmp_path / "s.toml").write_text(text)
    words = SMALL if command == "emulate" else ["--dir", tmp_path]
    cli(*command.split(), tmp_path / "s.toml", *words).assert_refused(cause)


def test_paths_that_vary_start_from_the_files_folder_too(tmp_path):
    (tmp_path / "s.toml").write_text('[vary]\ntrace = ["a", "b"]\nslots = "1,2"\nzipf = 1')
    axes = read_settings(tmp_path / "s.toml", sweep)["vary"]
    assert axes == [f"trace={tmp_path / 'a'},{tmp_path / 'b'}", "slots=1,2", "zipf=1"]
