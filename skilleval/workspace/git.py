"""The workspace as a git repository, without needing git or running it outside the sandbox."""

import os
import re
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
    (git / "info" / "exclude").touch()  # in both arms, though only one has a link to list in it
    return True


def exclude_from_git(work: Path, link: str) -> None:
    """Without this, `git status` would differ between the arms, and `git add -A` would commit a skill's link."""
    place = ".git/info/exclude"
    if contents.describe(work, ".git") != "a folder":
        return
    exclude = contents.resolve(work, place)
    known = contents.read_bytes(work, place) if contents.describe(work, place) == "a file" else b""
    line = b"\n/" + re.sub(rb"[][*?\\ ]", rb"\\\g<0>", link.encode("utf-8", "surrogateescape")) + b"\n"
    if exclude.is_relative_to(work) and line not in known:
        exclude.parent.mkdir(exist_ok=True)
        exclude.unlink(missing_ok=True)
        exclude.write_bytes(known + line)


# MERGED FROM workspace.git_scripts: The shell scripts that turn a repository into a checkout. All values reach them as arguments.


# Git distrusts another user's repository for fear of its configuration, which the sandbox confines.
_TRUST = "git config --global safe.directory '*'\n"

# SOURCE REF: prints what the name stands for now.
LOOK_UP = _TRUST + 'git ls-remote -- "$1" "$2"'

# SOURCE REF ANCESTOR DEPTH: makes the repository `all`, with the commit as the branch `wanted`.
FETCH = f"""{_TRUST}
git init -q --template= all
cd all
if git fetch -q --no-tags --update-shallow $4 -- "$1" "$2"; then
    start=FETCH_HEAD
else  # A short id can't be asked for, and some servers give out no commit by its id.
    git fetch -q --update-shallow -- "$1" '+refs/heads/*:refs/remotes/origin/*' '+refs/tags/*:refs/tags/*'
    start=$2
fi
git update-ref refs/heads/wanted "$(git rev-parse --verify "$start~$3^{{commit}}")"
git update-ref refs/heads/fetched wanted
"""

# PROJECT NAME: prints something if the project has the first or last commit, or a remote of that name.
IS_SAME_PROJECT = """
for commit in $(git -C all rev-parse fetched) $(git -C all rev-list --max-parents=0 fetched); do
    if GIT_NO_LAZY_FETCH=1 git -C "$1" -c protocol.allow=never cat-file -e "$commit"; then echo same; fi
done
git -C "$1" remote -v | while read -r _ url _; do
    case ${url%/} in *[/:]"$2" | *[/:]"$2".git) echo same ;; esac
done
"""

# PLACES: replaces `wanted` by one commit without them and without a history, in which they may have had other names.
LEAVE_OUT = """
cd all
git read-tree wanted
git rm -qrf --cached --ignore-unmatch -- "$@"
GIT_COMMITTER_DATE=$(git log -1 --format=%cI wanted --)
export GIT_COMMITTER_DATE GIT_AUTHOR_DATE="$GIT_COMMITTER_DATE"
git update-ref refs/heads/wanted "$(git commit-tree -m 'Initial commit' "$(git write-tree)")"
"""

# DEPTH: makes git.tar. A second fetch brings only what the commit reaches, so nothing later lies loose in it.
PACK = """
git init -q --template= only
cd only
git -c fetch.unpackLimit=1 -c gc.auto=0 -c maintenance.auto=false \
    fetch -q --no-tags --update-shallow $1 -- "$PWD/../all" refs/heads/wanted
git symbolic-ref HEAD refs/heads/main
git update-ref HEAD FETCH_HEAD
rm .git/FETCH_HEAD
mkdir -p .git/info .git/hooks
: > .git/info/exclude
tar -cf ../git.tar .git
"""

# ARCHIVE PLACE SPARSE...: files that are there already stay as they are.
CHECK_OUT = """
mkdir -p "$2"
cd "$2"
if [ -e .git ]; then echo "there is a repository at $2 already" >&2; exit 1; fi
tar -xf "$1"
shift 2
git read-tree HEAD
git ls-files -z --deleted | git checkout-index -z --stdin -u
if [ $# -gt 0 ]; then git sparse-checkout init --cone; git sparse-checkout set -- "$@"; fi
"""
