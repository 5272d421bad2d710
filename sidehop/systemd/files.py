"""The files that make up the service: its user, its unit, and its rights."""

from pathlib import Path

from protocol.errors import BadInput
from sidehop.cli.local.state_folder import SERVICE_FOLDER, SERVICE_UNIT

USER = "sidehop"
DOWNLOADS = Path("/srv/sidehop")

UNIT = SERVICE_UNIT
SYSUSERS = Path("/etc/sysusers.d/sidehop.conf")
BUS_POLICY = Path("/etc/dbus-1/system.d/sidehop.conf")
POLKIT_RULE = Path("/etc/polkit-1/rules.d/49-sidehop.rules")
ALL = (UNIT, SYSUSERS, BUS_POLICY, POLKIT_RULE)

_BUS_POLICY = f"""\
<!DOCTYPE busconfig PUBLIC "-//freedesktop//DTD D-BUS Bus Configuration 1.0//EN"
 "http://www.freedesktop.org/standards/dbus/1.0/busconfig.dtd">
<busconfig>
  <policy user="{USER}">
    <allow send_destination="org.bluez"/>
  </policy>
</busconfig>
"""

_POLKIT_RULE = f"""\
// Lets the sidehop agent raise direct Wi-Fi links, and go back to the previous network.
polkit.addRule(function (action, subject) {{
    if (subject.user == "{USER}" &&
        (action.id == "org.freedesktop.NetworkManager.network-control" ||
         action.id == "org.freedesktop.NetworkManager.settings.modify.system")) {{
        return polkit.Result.YES;
    }}
}});
"""

_UNIT = """\
# Written by `sidehop service install`. To change the options, run that again.
[Unit]
Description=sidehop agent
After=network.target bluetooth.service NetworkManager.service
StartLimitIntervalSec=0

[Service]
ExecStart={command}
User={user}
Restart=always
RestartSec=5
StateDirectory={state}
StateDirectoryMode=0700
ReadWritePaths=-{downloads}

CapabilityBoundingSet=
NoNewPrivileges=yes
LockPersonality=yes
MemoryDenyWriteExecute=yes
PrivateDevices=yes
PrivateTmp=yes
ProcSubset=pid
ProtectClock=yes
ProtectControlGroups=yes
ProtectHome=yes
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


def service_files(python: str, options: list[str], *, changes_networks: bool) -> dict[Path, str]:
    command = [python, "-P", "-m", "sidehop", "agent", f"--dir={SERVICE_FOLDER}", *options]
    files = {
        UNIT: _UNIT.format(
            command=" ".join(map(_quoted, command)), user=USER, state=SERVICE_FOLDER.name, downloads=DOWNLOADS
        ),
        SYSUSERS: f'u {USER} - "sidehop agent" {SERVICE_FOLDER}\n',
        BUS_POLICY: _BUS_POLICY,
    }
    if changes_networks:
        files[POLKIT_RULE] = _POLKIT_RULE
    return files


def _quoted(word: str) -> str:
    """As systemd.service(5) reads a command line: no specifier, variable or second word can hide in it."""
    if not word.isprintable():
        raise BadInput(f"{word!r} cannot go in a unit file; leave out its control characters")
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%").replace("$", "$$")
    return f'"{escaped}"' if set(word) & set(" \"'\\;") else escaped
