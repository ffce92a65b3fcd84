"""Letting `pip`, `uv` and `npm` install into a workspace's private home, on top of what the caller has installed.

The caller's Python is read-only in the sandbox. So the home gets a virtual environment of its own, which sees the
caller's packages and comes before the caller's on `PATH`. It is written by hand: `venv` would take longer than a trial.
"""

import contextlib
import functools
import glob
import json
import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from attrs import frozen

_ENVIRONMENT, _PREFIX = ".python", ".local"
_INSTALLED = (
    *(f"{folder}/lib/python*/site-packages/*-info" for folder in (_ENVIRONMENT, _PREFIX)),
    *(f"{_PREFIX}/lib/node_modules/*", f"{_PREFIX}/bin/*"),
)
_TIMEOUT = 30  # seconds
_DESCRIBE = """
import glob, importlib.util, json, os, site, sys, sysconfig
own = [each for each in site.getsitepackages([sys.prefix]) if sys.prefix != sys.base_prefix]
bundled = glob.glob(os.path.join(sysconfig.get_path("stdlib"), "ensurepip/_bundled/pip-*.whl"))
print(json.dumps({
    "base": os.path.realpath(sys._base_executable),
    "version": "%d.%d.%d" % sys.version_info[:3],
    "site": sysconfig.get_path("purelib", "posix_prefix", {"base": "."}),
    "packages": own + ([] if importlib.util.find_spec("pip") else bundled),
    "sees_base": not own or sys.base_prefix in site.PREFIXES,
    "scripts": sysconfig.get_path("scripts"),
}))
"""


@frozen
class _Python:
    """The Python on the caller's `PATH`, which was found in the folder `entry`.

    `names` are those that it has there. `commands` are the programs in `scripts` that run on it, such as `pytest`.
    """

    entry: str
    names: tuple[str, ...]
    commands: tuple[str, ...]
    base: str
    version: str
    site: str
    packages: list[str]
    sees_base: bool
    scripts: str


def prepare_home(home: Path, variables: Mapping[str, str]) -> dict[str, str]:
    """Set up the private home, and return the variables that point to it. `variables` are those of its programs."""
    path = variables["PATH"].split(os.pathsep)
    if python := _find_python(variables["PATH"], *(variables.get(name) for name in ("PYENV_ROOT", "PYENV_VERSION"))):
        _make_environment(home / _ENVIRONMENT, python)
        path.insert(path.index(python.entry), f"{home}/{_ENVIRONMENT}/bin")
    user_base = os.environ.get("PYTHONUSERBASE") or os.path.expanduser(f"~/{_PREFIX}")
    for site in glob.glob("lib/python*/site-packages", root_dir=user_base):
        _add_packages(home / _PREFIX / site, [f"{user_base}/{site}"])
    _link_global_modules(home / _PREFIX / "lib/node_modules", variables["PATH"])
    return {
        "PATH": os.pathsep.join([*path, f"{home}/{_PREFIX}/bin"]),
        "PYTHONUSERBASE": str(home / _PREFIX),
        "NPM_CONFIG_PREFIX": str(home / _PREFIX),
    }


def installed_packages(home: Path) -> set[str]:
    """The packages and programs that were installed into the private home."""
    found = (path for pattern in _INSTALLED for path in glob.glob(pattern, root_dir=home))
    return {path for path in found if "/node_modules/" not in path or not os.path.islink(home / path)}


@functools.lru_cache(16)
def _find_python(search_path: str, *_settings: str | None) -> _Python | None:
    """Ask the caller's Python about itself. Without one that answers, nothing is put before it."""
    program = shutil.which("python3", path=search_path) or shutil.which("python", path=search_path)
    if program is None:
        return None
    try:
        done = subprocess.run([program, "-Ic", _DESCRIBE], cwd="/", input=b"", capture_output=True, timeout=_TIMEOUT)
        facts = json.loads(done.stdout)
        entry = next(
            each for each in search_path.split(os.pathsep) if program == os.path.join(each, Path(program).name)
        )
        names = ("python", "python3", f"python{facts['version'].rpartition('.')[0]}")
        return _Python(
            entry,
            tuple(name for name in names if os.path.exists(f"{entry}/{name}")),
            tuple(name for name in _python_scripts(facts["scripts"]) if not name.startswith(("pip", "python"))),
            **facts,
        )
    except (OSError, ValueError, TypeError, KeyError, subprocess.TimeoutExpired):
        return None


def _python_scripts(folder: str) -> list[str]:
    found = []
    for path in glob.glob(f"{glob.escape(folder)}/*"):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            if file.readline(1000).startswith(os.fsencode(f"#!{folder}/python")) and os.access(path, os.X_OK):
                found.append(os.path.basename(path))
    return found


def _make_environment(root: Path, python: _Python) -> None:
    programs, own = root / "bin", shlex.quote(f"{root}/bin/{python.names[0]}")
    _add_packages(root / python.site, python.packages)
    programs.mkdir()
    settings = {"home": os.path.dirname(python.base), "include-system-site-packages": str(python.sees_base).lower()}
    lines = (f"{name} = {value}\n" for name, value in {**settings, "version": python.version}.items())
    (root / "pyvenv.cfg").write_bytes(os.fsencode("".join(lines)))
    for name in python.names:
        os.symlink(python.base, programs / name)
    _add_script(programs, [name.replace("python", "pip") for name in ("python", *python.names)], f"{own} -m pip")
    # Their `#!` lines name the caller's Python, which would not see what the agent installs.
    _add_script(programs, list(python.commands), f'{own} {shlex.quote(python.scripts)}/"${{0##*/}}"')


def _add_packages(site: Path, folders: list[str]) -> None:
    """Make a `site-packages` folder that also has the packages in `folders`."""
    site.mkdir(parents=True, exist_ok=True)
    if folders:
        (site / "caller.pth").write_bytes(f"import site; list(map(site.addsitedir, {folders!a}))\n".encode())


def _add_script(folder: Path, names: list[str], command: str) -> None:
    """Make one script with all these names."""
    if names:
        first = folder / names[0]
        first.write_bytes(os.fsencode(f'#!/bin/sh\nexec {command} "$@"\n'))
        first.chmod(0o755)
        for name in set(names) - {first.name}:
            os.link(first, f"{folder}/{name}")


def _link_global_modules(target: Path, search_path: str) -> None:
    """Keep the caller's global Node.js packages under `npm root -g`, which now names the private folder."""
    source = _global_modules(search_path, os.environ.get("NPM_CONFIG_PREFIX"))
    packages = [*glob.glob("[!@]*", root_dir=source), *glob.glob("@*/*", root_dir=source)] if source else []
    for name in set(packages) - {"npm", "corepack"}:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.symlink(f"{source}/{name}", target / name)


@functools.lru_cache(16)
def _global_modules(search_path: str, prefix: str | None) -> str | None:
    node = shutil.which("node", path=search_path)
    if node is None:
        return None
    # Debian's and Homebrew's npm don't install beside the program's real path.
    prefixes = (prefix, Path(os.path.realpath(node)).parent.parent, Path(node).parent.parent, "/usr/local")
    return next(filter(os.path.isdir, (f"{each}/lib/node_modules" for each in prefixes if each)), None)
