"""All that a release's users could name still exists. Additions are fine."""

import pytest

from tests.formats import answers, interface
from tests.formats.programs import Programs
from tests.formats.stored_fleet import OPENED_S, RELEASES

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_kept(listing, today):
    gone = sorted(set(listing.read_text().splitlines()) - set(today))
    assert not gone, "\n".join([f"gone from {listing.name}:", *gone])


def test_commands_flags_and_arguments(release, tmp_path, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    assert_kept(release / "commands.txt", interface.commands(Programs(tmp_path, cli=cli)))


def test_the_python_api(release):
    assert_kept(release / "python_api.txt", interface.python_api())


def test_a_fleets_json_keys_routes_and_metrics(release, tmp_path, cli):
    with Programs(tmp_path, cli=cli, now_s=OPENED_S) as fleet:
        assert_kept(release / "fleet_answers.txt", answers.of_a_fleet(fleet, release / "adaptive.tar.xz"))


def test_the_tools_json_keys(release, tmp_path, cli):
    assert_kept(release / "tool_answers.txt", answers.of_the_tools(Programs(tmp_path, cli=cli)))


@pytest.mark.long
def test_the_slow_tools_json_keys(release, tmp_path):
    assert_kept(release / "slow_tool_answers.txt", answers.of_the_slow_tools(Programs(tmp_path)))
