"""One version's programs, driven only as a user can. Nothing here imports sidehop."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

LIMIT_S = 60

_ON_LOOPBACK = {
    "coordinator": "--listen 127.0.0.1:0 --dashboard 127.0.0.1:0",
    "agent": "--listen 127.0.0.1:0 --discovery none --battery-floor 0",
}
_WITH_CLOCK_SET_BACK = (
    "import runpy, time; real = time.time; time.time = lambda: real() - {}; "
    "runpy.run_module('sidehop', run_name='__main__')"
)


class Programs(ExitStack):
    """Each has a state folder of its own name under `root`, and is stopped on the way out."""

    def __init__(self, root, *, cli=None, source=None, now_s=None):
        """`cli` saves a process for each command, `source` is another version, and `now_s` sets the date."""
        super().__init__()
        self.root, self._cli, self._children = root, cli, {}
        # The programs end with their parent, and never see the system's own Bluetooth or NetworkManager.
        self.env = os.environ | {"SIDEHOP_LIFELINE": "1", "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={root}/none"}
        self.env |= {"PYTHONPATH": str(source)} if source else {}
        entry = ["-c", _WITH_CLOCK_SET_BACK.format(time.time() - now_s)] if now_s else ["-m", "sidehop"]
        self._sidehop = [sys.executable, "-P", *entry]

    def launch(self, role, name, *options):
        words = [role, "--dir", self.root / name, "--json", *_ON_LOOPBACK[role].split(), *options]
        with (self.root / f"{name}.log").open("a") as log:
            self._children[name] = subprocess.Popen(
                [*self._sidehop, *map(str, words)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=self.env,
            )
        self.callback(self.stop, name)

    def ready(self, name):
        """The status that a launched program prints first."""
        status = json.loads(self._children[name].stdout.readline() or "{}")
        assert "listen" in status, self.log(name)
        return status

    def start(self, role, name, *options):
        self.launch(role, name, *options)
        return self.ready(name)

    def stop(self, *names):
        for child in [self._children.pop(name) for name in names if name in self._children]:
            try:
                child.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                child.kill()
                child.communicate()

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def in_own_process(self, *words):
        command = [*self._sidehop, *map(str, words)]
        done = subprocess.run(command, input="", capture_output=True, text=True, env=self.env, timeout=200)
        return done.returncode, done.stdout, done.stderr

    def run(self, *words):
        code, out, err = (self._cli or self.in_own_process)(*words)
        assert code == 0, f"{words}: {err}"
        return out

    def ask(self, name, *words):
        return json.loads(self.run(*words, "--dir", self.root / name, "--json"))

    def until(self, name, holds, command="status"):
        give_up_s = time.monotonic() + LIMIT_S
        while not holds(answer := self.ask(name, command)):
            assert time.monotonic() < give_up_s, f"gave up on {name}: {answer}\n{self.log(name)}"
            time.sleep(0.05)
        return answer

    def publish(self, name, data):
        (self.root / "upload").write_bytes(data)
        return self.ask("coordinator", "publish", self.root / "upload", "--name", name)
