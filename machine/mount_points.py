"""Where this machine usually has its disks."""

import re
from pathlib import Path, PurePath

FSTAB = Path("/etc/fstab")


def usual_mount_points() -> list[PurePath]:
    """Whether or not a disk is there now."""
    try:
        rows = [line.split() for line in FSTAB.read_text(errors="replace").splitlines()]
    except OSError:
        return []
    folders = (row[1] for row in rows if len(row) > 1 and not row[0].startswith("#"))
    return [PurePath(re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), one)) for one in folders]
