"""A user's own module that has the name of one of sidehop's packages."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

import protocol
from sidehop.shadowing import PACKAGES, ROOT
from tests.support.real import Result

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
MUST_NOT_RUN = "raise SystemExit('the file of the user was run')"
SWEEP = "sweep --nodes 7 --until 2d --contents 5 --patience 3h --policy static --workers 1 --json"


@pytest.fixture
def python(tmp_path):
    """Python in the user's folder, with sidehop after that folder on the path, as when it is installed."""

    def run(*words, path=()):
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, ROOT])), "PYTHONSAFEPATH": ""}
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=100
        )
        return Result(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture(params=["module", "script"])
def command(request, tmp_path):
    """`-m sidehop`, or a script like the one that pip writes."""
    if request.param == "module":
        return ["-m", "sidehop"]
    module, function = PROJECT["project"]["scripts"]["sidehop"].split(":")
    (script := tmp_path / "bin" / "sidehop").parent.mkdir()
    script.write_text(f"from {module} import {function}\nif __name__ == '__main__':\n    {function}()\n")
    return [script]


def assert_names(result, place):
    assert result.code == 1
    assert f"{place} hides sidehop's own package {place.stem!r}; rename it" in result.err.splitlines()[-1]
    assert "is not a package" not in result.err


def test_every_package_that_is_installed_is_checked():
    assert {"sidehop", *PACKAGES} == set(PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])


@pytest.mark.parametrize("name", PACKAGES)
def test_the_api_names_the_file_and_does_not_run_it(python, tmp_path, name):
    (file := tmp_path / f"{name}.py").write_text(MUST_NOT_RUN)
    assert_names(python("-c", "from sidehop import emulate"), file)


def test_the_api_names_a_package_folder(python, tmp_path):
    (folder := tmp_path / "agent").mkdir()
    assert python("-c", "from sidehop import emulate").code == 0, "a plain folder hides nothing"
    (folder / "__init__.py").write_text(MUST_NOT_RUN)
    assert_names(python("-c", "from sidehop import emulate"), folder)


def test_the_api_names_a_module_that_is_already_imported(python, tmp_path):
    (file := tmp_path / "machine.py").touch()
    assert_names(python("-c", "import machine, sys; del sys.path[0]; from sidehop import emulate"), file)


def test_the_api_names_the_running_script(python, tmp_path):
    (file := tmp_path / "emulator.py").write_text("print('ran')\nimport sidehop\nsidehop.emulate()")
    assert_names(result := python(file.name), file)
    assert result.out == "ran\n"


def test_what_needs_no_hidden_package_works_and_leaves_the_users_modules_alone(python, tmp_path):
    for name in ("agent", "emulator"):
        (tmp_path / f"{name}.py").write_text("mine = True")
    code = "import agent; from sidehop import Model; import agent as again, emulator"
    assert python("-c", f"{code}; assert again is agent and emulator.mine") == (0, "", "")


def test_the_version_can_always_be_read(python, tmp_path):
    (tmp_path / "protocol.py").write_text(MUST_NOT_RUN)
    assert python("-c", "import sidehop; print(sidehop.__version__)").out.strip() == protocol.__version__


def test_commands_and_their_workers_ignore_the_working_folder(python, tmp_path, command):
    for name in PACKAGES:
        (tmp_path / f"{name}.py").write_text(MUST_NOT_RUN)
    assert len(python(*command, *SWEEP.split()).json()["runs"]) == 1


@pytest.mark.parametrize("name", ["protocol", "emulator"])
def test_a_command_names_a_file_on_pythons_path_that_stops_it(python, tmp_path, command, name):
    (file := tmp_path / f"{name}.py").write_text(MUST_NOT_RUN)
    result = python(*command, *SWEEP.split(), path=[tmp_path])
    result.assert_refused(f"sidehop: {file} hides")
    assert str(file) in json.loads(result.out)["error"]


def test_a_command_that_needs_no_hidden_package_works(python, tmp_path, command):
    (tmp_path / "emulator.py").write_text(MUST_NOT_RUN)
    assert "--storage" in python(*command, "agent", "--help", path=[tmp_path]).out
