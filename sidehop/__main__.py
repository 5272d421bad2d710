"""Where `sidehop` and `python -m sidehop` begin, before any package that a user's file could hide."""

import json
import sys
from contextlib import suppress
from pathlib import Path

from sidehop.shadowing import ROOT, Shadowed, own_packages_only


def main() -> None:
    try:
        with own_packages_only():
            from sidehop.cli.main import main as run_command_line

            run_command_line()
    except Shadowed as error:
        print("sidehop:", error, file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(2)


if __name__ == "__main__":
    # `python -m` puts the working folder first on the path. The `sidehop` script does not, and needs nothing
    # there. A sweep's workers inherit the path as it is left here.
    with suppress(OSError):  # The working folder may have been deleted.
        if not sys.flags.safe_path and Path.cwd() == Path(sys.path[0]) != ROOT:
            del sys.path[0]
    main()
