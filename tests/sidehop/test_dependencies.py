"""What pip is told to install on systems that the tests do not run on."""

import tomllib

import pytest
from packaging.requirements import Requirement

from sidehop.shadowing import ROOT


@pytest.mark.parametrize(
    ("system", "processor", "picked"),
    [("darwin", "x86_64", "48.0.1"), ("darwin", "arm64", "51.0.1"), ("linux", "x86_64", "51.0.1")],
)
def test_only_intel_macs_are_held_to_the_last_cryptography_with_a_wheel_for_them(system, processor, picked):
    machine = {"sys_platform": system, "platform_machine": processor}
    releases = ["48.0.1", "49.0.0", "51.0.1"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for wanted in map(Requirement, project["dependencies"]):
        if wanted.name == "cryptography" and (not wanted.marker or wanted.marker.evaluate(machine)):
            releases = list(wanted.specifier.filter(releases))
    assert releases[-1] == picked
