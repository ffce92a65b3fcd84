"""The shell scripts that turn a repository into a checkout. All values reach them as arguments."""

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
