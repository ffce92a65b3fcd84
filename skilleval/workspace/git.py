"""Making a workspace a git repository, without needing git or running it outside the sandbox."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from skilleval.workspace import contents

_CONFIG = b"[core]\n\trepositoryformatversion = 0\n\tfilemode = true\n\tbare = false\n\tlogallrefupdates = true\n"


def init_repository(work: Path) -> bool:
    """Make what `git init` makes, unless there is a repository, and say whether it was made."""
    git = work / ".git"
    if os.path.lexists(git):
        return False
    for folder in ("objects/info", "objects/pack", "refs/heads", "refs/tags", "info", "hooks"):
        (git / folder).mkdir(parents=True)
    (git / "HEAD").write_bytes(b"ref: refs/heads/main\n")
    (git / "config").write_bytes(_CONFIG)
    (git / "info" / "exclude").touch()  # in both arms, though only one has a skill to list in it
    return True


def exclude_from_git(work: Path, paths: Collection[str]) -> None:
    """Make git ignore the installed skills. Otherwise `git status` would differ between the arms."""
    name = ".git/info/exclude"
    if not paths or contents.describe(work, ".git") != "a folder":
        return
    exclude = contents.resolve(work, name)
    known = contents.read_bytes(work, name) if contents.describe(work, name) == "a file" else b""
    escaped = (re.sub(rb"[][*?\\ ]", rb"\\\g<0>", path.encode("utf-8", "surrogateescape")) for path in paths)
    lines = [b"\n/" + path + b"\n" for path in escaped]
    if exclude.is_relative_to(work) and (new := [line for line in lines if line not in known]):
        exclude.parent.mkdir(exist_ok=True)
        exclude.unlink(missing_ok=True)
        exclude.write_bytes(known + b"".join(new))
