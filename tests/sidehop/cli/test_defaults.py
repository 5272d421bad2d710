"""A command that is given no option must choose what the settings would."""

import inspect
from dataclasses import fields, replace

import pytest

from agent.radio.settings import RadioSettings
from agent.settings import AgentSettings
from coordinator.adapters.run import USUAL_DASHBOARD
from coordinator.policies.names import policy_named
from coordinator.settings import DEFAULT_POLICY, CoordinatorSettings
from emulator.scenario.scenario import Scenario
from protocol.defaults import AGENT_LISTEN, COORDINATOR_LISTEN, PATIENCE_S
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.units import DAY_S, parse_duration, show_duration
from sidehop.cli.commands.content.get import get
from sidehop.cli.commands.content.subscribe import subscribe
from sidehop.cli.commands.fleet import coordinator
from sidehop.cli.commands.research.plan import plan
from sidehop.cli.options.agent import AgentOptions
from sidehop.cli.options.coordinator import CoordinatorOptions
from sidehop.cli.options.scenario import ScenarioOptions

LIVE = CoordinatorSettings(policy_named(DEFAULT_POLICY))


class Started(Exception):
    pass


@pytest.fixture
def started_with(monkeypatch, tmp_path):
    """The settings and the address that `sidehop coordinator` would run with. Nothing listens."""

    def running_coordinator(folder, settings, address, dashboard):
        raise Started(settings, address)

    def start(**options):
        with pytest.raises(Started) as started:
            coordinator.coordinator(dir=tmp_path / "coordinator", options=CoordinatorOptions(**options))
        return started.value.args

    monkeypatch.setattr(coordinator, "running_coordinator", running_coordinator)
    monkeypatch.setattr(coordinator, "run_until_stopped", lambda main: main.send(None))
    monkeypatch.setattr(coordinator, "use_small_buffers", lambda: None)
    monkeypatch.setattr(coordinator, "keep_pauses_short", lambda: None)
    return start


def test_the_coordinators_defaults_are_its_settings(started_with):
    assert started_with() == (LIVE, COORDINATOR_LISTEN)


def test_a_live_record_is_kept_for_a_day_at_least(started_with):
    settings, _ = started_with(keep_records="0")
    assert settings.history_s == DAY_S
    assert replace(settings, records_s=None).history_s == 0


def test_the_agents_defaults_are_its_settings():
    options = AgentOptions()
    assert options.settings() == AgentSettings()
    assert (options.network().listen, options.network().radio) == (AGENT_LISTEN, RadioSettings())


def test_the_emulators_defaults_are_the_scenarios():
    assert ScenarioOptions().scenario() == Scenario()


def test_an_emulation_differs_from_a_live_fleet_only_where_it_means_to():
    emulated = Scenario().coordinator_settings(LIVE.policy, {})
    live = replace(LIVE, segment_bytes=DEFAULT_SEGMENT_BYTES)
    differing = {one.name for one in fields(live) if getattr(live, one.name) != getattr(emulated, one.name)}
    assert differing == {"patience_s", "relay_reserve"}


def test_a_subscription_waits_as_long_as_the_plan_expects():
    assert parse_duration(inspect.signature(subscribe).parameters["wait"].default) == LIVE.patience_s


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (get, f"The default is {show_duration(PATIENCE_S)}."),
        (plan, f"or {LIVE.max_relays} with a trace"),
        (CoordinatorOptions, f"The default is {DEFAULT_SEGMENT_BYTES / 1e6:g}MB."),
        (CoordinatorOptions, f"The default is {USUAL_DASHBOARD},"),
    ],
)
def test_a_default_that_the_help_spells_out_is_the_real_one(command, words):
    assert words in (inspect.getsource(command) if inspect.isclass(command) else command.__doc__)
