"""Which of a folder's files stay at home: those that `--exclude` names, and those that are seldom meant."""

import re
import unicodedata
from collections.abc import Sequence

from pathspec import GitIgnoreSpec

from protocol.errors import BadInput

# Not every hidden file: a web site needs its `.well-known`, and a data set its `.zarray`.
_PRIVATE = {
    "it may hold secrets": ".env .env.* !.env*.example !.env*.sample !.env*.template !.env*.dist "
    ".envrc .netrc .npmrc .pypirc .pgpass .htpasswd .git-credentials .ssh .gnupg .aws .*_history",
    "it belongs to version control": ".git .hg .svn .bzr .jj",
    "it belongs to the system": ".DS_Store ._* .Spotlight-V100 .fseventsd .TemporaryItems .Trash .Trashes "
    ".Trash-* Thumbs.db desktop.ini $RECYCLE.BIN /lost+found",
    "it is an editor's lock or swap file": r"~$* .~lock.*# .#* \#*# .*.sw[a-p]",
    "it is sidehop's own unfinished work": ".sidehop-*",
}


class Patterns:
    """Judges paths within a folder, by patterns written as in `.gitignore`. A folder's path ends in `/`."""

    def __init__(self, exclude: Sequence[str], allow: Sequence[str]) -> None:
        self._exclude, self._allow = _compiled("exclude", exclude), _compiled("allow", allow)
        self._private = {cause: GitIgnoreSpec.from_lines(text.split()) for cause, text in _PRIVATE.items()}
        self._has_exceptions = any(pattern.startswith("!") for pattern in exclude)
        self.unused = {one: _compiled("exclude", [one]) for one in exclude if not one.startswith("!")}
        """The patterns of `--exclude` that have matched nothing so far, and so may be mistyped."""

    def is_excluded(self, path: str) -> bool:
        if (verdict := self._exclude.check_file(path).include) is not None:
            self.unused = {one: spec for one, spec in self.unused.items() if not spec.match_file(path)}
        # A `!` pattern may take back a file inside, so then a folder is judged file by file.
        return bool(verdict) and not (self._has_exceptions and path.endswith("/"))

    def is_allowed(self, path: str) -> bool:
        return self._allow.match_file(path)

    def why_private(self, path: str) -> str | None:
        cause = next((cause for cause, spec in self._private.items() if spec.match_file(path)), None)
        return None if cause and self.is_allowed(path) else cause


def _compiled(option: str, patterns: Sequence[str]) -> GitIgnoreSpec:
    lines = []
    for pattern in patterns:
        # On a command line `#` begins no comment, and the shell completes a name as `./name`.
        line = re.sub(r"^(!?)\./", r"\1/", re.sub("^#", r"\\#", unicodedata.normalize("NFC", pattern)))
        try:
            GitIgnoreSpec.from_lines([line])
        except (ValueError, re.error) as error:
            raise BadInput(f"--{option} cannot be {pattern!r}; write a pattern as in .gitignore") from error
        lines.append(line)
    return GitIgnoreSpec.from_lines(lines)
