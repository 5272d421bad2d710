"""The files that make up a service: its user, its unit, and its rights."""

from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from sidehop.cli.local.state_folder import (
    COORDINATOR_SERVICE_FOLDER,
    COORDINATOR_SERVICE_UNIT,
    SERVICE_FOLDER,
    SERVICE_UNIT,
    Role,
)

DOWNLOADS = Path("/srv/sidehop")

BUS_POLICY = Path("/etc/dbus-1/system.d/sidehop.conf")
POLKIT_RULE = Path("/etc/polkit-1/rules.d/49-sidehop.rules")


class Service(NamedTuple):
    """The agent or the coordinator as a service of the system."""

    role: Role
    folder: Path
    unit: Path
    rights: tuple[Path, ...] = ()

    @property
    def user(self) -> str:
        return self.unit.stem

    @property
    def sysusers(self) -> Path:
        return Path(f"/etc/sysusers.d/{self.user}.conf")

    @property
    def words(self) -> str:
        """What follows `sidehop service install` to name it."""
        return "" if self.role == "agent" else f" {self.role}"


AGENT = Service("agent", SERVICE_FOLDER, SERVICE_UNIT, (BUS_POLICY, POLKIT_RULE))
COORDINATOR = Service("coordinator", COORDINATOR_SERVICE_FOLDER, COORDINATOR_SERVICE_UNIT)

_BUS_POLICY = f"""\
<!DOCTYPE busconfig PUBLIC "-//freedesktop//DTD D-BUS Bus Configuration 1.0//EN"
 "http://www.freedesktop.org/standards/dbus/1.0/busconfig.dtd">
<busconfig>
  <policy user="{AGENT.user}">
    <allow send_destination="org.bluez"/>
  </policy>
</busconfig>
"""

_POLKIT_RULE = f"""\
// Lets the sidehop agent raise direct Wi-Fi links, and go back to the previous network.
polkit.addRule(function (action, subject) {{
    if (subject.user == "{AGENT.user}" &&
        (action.id == "org.freedesktop.NetworkManager.network-control" ||
         action.id == "org.freedesktop.NetworkManager.settings.modify.system")) {{
        return polkit.Result.YES;
    }}
}});
"""

_UNIT = """\
# Written by `sidehop service install{words}`. To change the options, run that again.
[Unit]
Description=sidehop {role}
After={after}
StartLimitIntervalSec=0

[Service]
ExecStart={command}
User={user}
Restart=always
RestartSec=5
StateDirectory={state}
StateDirectoryMode=0700
{paths}

CapabilityBoundingSet=
NoNewPrivileges=yes
LockPersonality=yes
MemoryDenyWriteExecute=yes
PrivateDevices=yes
ProcSubset=pid
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
ProtectSystem=strict
RemoveIPC=yes
# Netlink is how the addresses of the interfaces are listed.
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallErrorNumber=EPERM
SystemCallFilter=@system-service
SystemCallFilter=~@privileged @resources

[Install]
WantedBy=multi-user.target
"""


def agent_files(python: str, options: list[str], *, changes_networks: bool) -> dict[Path, str]:
    after = "network.target bluetooth.service NetworkManager.service"
    paths = f"ReadWritePaths=-{DOWNLOADS}\nPrivateTmp=yes\nProtectHome=yes"
    files = _files(AGENT, python, options, after, paths) | {BUS_POLICY: _BUS_POLICY}
    if changes_networks:
        files[POLKIT_RULE] = _POLKIT_RULE
    return files


def coordinator_files(python: str, options: list[str]) -> dict[Path, str]:
    """It reads what is published where that lies, so it sees the homes and /tmp as any other user does."""
    cache = COORDINATOR.user
    paths = f"CacheDirectory={cache}\nEnvironment=TMPDIR=/var/cache/{cache}\nProtectHome=read-only"
    return _files(COORDINATOR, python, options, "network.target", paths)


def _files(service: Service, python: str, options: list[str], after: str, paths: str) -> dict[Path, str]:
    unit = _UNIT.format(
        command=unit_command(python, service.role, service.folder, options),
        words=service.words,
        role=service.role,
        user=service.user,
        state=service.folder.name,
        after=after,
        paths=paths,
    )
    return {
        service.unit: unit,
        service.sysusers: f'u {service.user} - "sidehop {service.role}" {service.folder}\n',
    }


def unit_command(python: str, role: Role, folder: Path, options: list[str]) -> str:
    # systemd takes these characters in an argument, but not in the program's own path.
    through = ["/bin/sh", "-c", 'exec "$0" "$@"'] if set(python) & set("\"'\\$") else []
    return " ".join(
        map(_quoted, [*through, python, "-P", "-m", "sidehop", role, f"--dir={folder}", *options])
    )


def _quoted(word: str) -> str:
    """As systemd.service(5) reads a command line: no specifier, variable or second word can hide in it."""
    if not word.isprintable():
        raise BadInput(f"{word!r} cannot go in a unit file; leave out its control characters")
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%").replace("$", "$$")
    return f'"{escaped}"' if set(word) & set(" \"'\\;") else escaped
