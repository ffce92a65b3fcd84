"""What must hold on a machine unlike this one: Windows, or an install with only the declared dependencies."""

import ast
import importlib.metadata
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
MODULES = {file: ast.parse(file.read_bytes()) for file in sorted((ROOT / "skilleval").rglob("*.py"))}

# Libraries are imported first, and keep what their Unix code uses, since their Windows code needs the real thing.
LIKE_WINDOWS = """
import _signal, importlib, os, select, selectors, signal, socket, sys, sysconfig, types
import concurrent.futures.process, filelock, subprocess

libraries, modules = sys.argv[1].split(), sys.argv[2].split()
for name in libraries:
    importlib.import_module(name)
sysconfig.get_paths()
for whole in os, signal:
    kept = types.SimpleNamespace(**vars(whole))
    for name, module in list(sys.modules.items()):
        if name.startswith(("filelock", "subprocess")) and whole.__name__ in vars(module):
            setattr(module, whole.__name__, kept)

for name in "fcntl grp posix pty pwd readline resource syslog termios tty".split():
    sys.modules[name] = None
lacking = {
    os: "O_CLOEXEC O_DIRECTORY O_NOCTTY O_NOFOLLOW O_NONBLOCK O_PATH WNOHANG chown fchmod fchown fdatasync fork fwalk "
    "getegid geteuid getgid getloadavg getpgid getuid killpg mkfifo pidfd_open pread pwrite register_at_fork "
    "sched_getaffinity setpgid setsid statvfs sysconf uname wait4 waitid",
    select: "epoll poll",
    selectors: "EpollSelector PollSelector",
    socket: "AF_UNIX",
}
lacking[signal] = lacking[_signal] = (
    "SIGALRM SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 SIGUSR2 SIGXFSZ alarm pthread_sigmask"
)
for module, names in lacking.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.platform = "win32"

for name in modules:
    importlib.import_module(name)
"""


def imports(nodes):
    names = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            names.add(node.module)
    return {name for name in names if name.partition(".")[0] != "skilleval"}


def like_windows(code="", cwd=None):
    libraries = imports(node for tree in MODULES.values() for node in tree.body)
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in MODULES]
    command = [sys.executable, "-c", LIKE_WINDOWS + code, " ".join(sorted(libraries)), " ".join(modules)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_every_module_imports_without_what_windows_lacks():
    ran = like_windows()
    assert ran.returncode == 0, ran.stderr


FUNCTION_AGENT = """
from skilleval import Case, ResultStore, SkillEvalError, Suite, Workspace, check, gate, run_suite
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness

def agent(request, workspace):
    (workspace.path / "answer.txt").write_text("café " * 100_000, encoding="utf-8")
    return "Done."

assert check("skills/greeter") == []
suite = Suite("hello", [Case("writes", "Write.", [Contains("café", path="answer.txt")], files={"a.txt": "a"})])
results = run_suite(suite, FunctionHarness(agent), store="results")
assert gate(ResultStore("results").load(suite)).passed, str(results)
try:
    with Workspace() as workspace:
        workspace.run(["true"])
except SkillEvalError as error:
    print(error)
"""


def test_what_starts_no_program_works_without_what_windows_lacks(make_skill, tmp_path):
    make_skill()
    ran = like_windows(FUNCTION_AGENT, tmp_path)
    assert ran.returncode == 0, ran.stderr
    assert "Use WSL 2" in ran.stdout


def uses_the_locales_encoding(call):
    keywords = {keyword.arg for keyword in call.keywords}
    if "encoding" in keywords:
        return False
    name = ast.unparse(call.func)
    if name in ("open", "os.fdopen") or re.search(r"(?i)(path|file|\))\.open$", name):
        texts = [each.value for each in call.args if isinstance(each, ast.Constant)]
        return not any(re.fullmatch(r"[rwxa+]*b\+?", str(text)) for text in texts)
    # `Workspace.read_text` takes a path, and decodes by itself.
    return (
        name.endswith(".write_text")
        or (name.endswith(".read_text") and not call.args)
        or (name.startswith("subprocess.") and "text" in keywords)
    )


def test_no_text_is_read_or_written_in_the_locales_encoding():
    places = [
        f"{file.relative_to(ROOT)}:{node.lineno}"
        for file, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and uses_the_locales_encoding(node)
    ]
    assert places == []


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [line for extra in ("mcp", "distributed", "pytest") for line in project["optional-dependencies"][extra]]
    declared = {canonicalize_name(Requirement(line).name) for line in project["dependencies"] + extras}
    imported = {name.partition(".")[0] for tree in MODULES.values() for name in imports(ast.walk(tree))}
    providers = importlib.metadata.packages_distributions()
    undeclared = [
        name
        for name in sorted(imported - sys.stdlib_module_names)
        if declared.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    ]
    assert undeclared == []
