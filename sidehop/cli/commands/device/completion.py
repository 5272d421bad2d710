"""`sidehop completion`."""

from typing import Literal

from sidehop.cli.main import build_app
from sidehop.cli.options.shared import Json
from sidehop.cli.output import report


def completion(shell: Literal["bash", "zsh", "fish"], /, *, json: Json = False) -> None:
    """Print the script that lets a shell complete sidehop's commands and options.

    Save it where the shell looks, and again after an upgrade:

    * bash: `~/.local/share/bash-completion/completions/sidehop`, or any file that `~/.bashrc` sources
    * zsh: `_sidehop`, in a folder of `$fpath`
    * fish: `~/.config/fish/completions/sidehop.fish`

    Parameters
    ----------
    shell
        The one to print it for.
    """
    script = build_app().generate_completion(shell=shell)
    report({"shell": shell, "script": script}, script, as_json=json)
