"""The environment of a program in a workspace: a short list of settings, and no secrets."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from skilleval.core.secrets import is_secret, secrets_in
from skilleval.workspace.mirrors import mirror_files, mirror_variables
from skilleval.workspace.packages import prepare_home
from skilleval.workspace.tempdir import MACOS_SUFFIX_VARIABLE, TempDir

PROXIES = tuple(case for name in ("HTTP", "HTTPS", "ALL", "NO") for case in (f"{name}_PROXY", f"{name.lower()}_proxy"))
_PASSED_ON = (
    *("TZ", "USER", "LOGNAME", "LD_LIBRARY_PATH", "DEVELOPER_DIR", "SDKROOT"),
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "GIT_SSL_CAINFO"),
    *("CONDA_PREFIX", "PYENV_VERSION", "JAVA_HOME", "GOROOT", "DOTNET_ROOT", "RUSTUP_TOOLCHAIN"),
    *("NODE_PATH", "CHROME_PATH", "CHROME_BIN", "PUPPETEER_EXECUTABLE_PATH", "TESSDATA_PREFIX", "ANDROID_HOME"),
    *("PLAYWRIGHT_BROWSERS_PATH", "UV_PYTHON_INSTALL_DIR", "UV_PYTHON"),
    *PROXIES,
)
# Version managers and browser drivers look for their downloads in the home folder, and the private one has none.
_TOOLCHAINS = {
    "PYENV_ROOT": ".pyenv",
    "RBENV_ROOT": ".rbenv",
    "RUSTUP_HOME": ".rustup",
    "NVM_DIR": ".nvm",
    "VOLTA_HOME": ".volta",
    "ASDF_DATA_DIR": ".asdf",
    "MISE_DATA_DIR": ".local/share/mise",
    "UV_PYTHON_INSTALL_DIR": ".local/share/uv/python",
    "PLAYWRIGHT_BROWSERS_PATH": "Library/Caches/ms-playwright" if sys.platform == "darwin" else ".cache/ms-playwright",
    "PUPPETEER_CACHE_DIR": ".cache/puppeteer",
}
_GIT_IDENTITY = "[user]\n\tname = Agent\n\temail = agent@example.invalid\n[init]\n\tdefaultBranch = main\n"

_Found = TypeVar("_Found")


def _until_variables_change(find: Callable[[Mapping[str, str]], _Found]) -> Callable[[], _Found]:
    """What `find` makes of `os.environ` as it is now. It is called again only if that has changed."""
    last: tuple[object, _Found] | None = None

    def current() -> _Found:
        nonlocal last
        # Each trial asks for the secrets. Comparing the decoded variables instead of the raw `_data` would make the
        # `instant` benchmark take half as long again, with 50 variables.
        variables, known = getattr(os.environ, "_data", os.environ), last
        if known is None or known[0] != variables:
            now = dict(variables)
            last = known = now, find({os.fsdecode(name): os.fsdecode(value) for name, value in now.items()})
        return known[1]

    return current


@_until_variables_change
def environment_secrets(variables: Mapping[str, str]) -> frozenset[str]:
    return frozenset(secrets_in(variables))


@_until_variables_change
def _passed_on(variables: Mapping[str, str]) -> Mapping[str, str]:
    settings = {name: variables[name] for name in _PASSED_ON if name in variables}
    return _without_secrets(settings | mirror_variables(variables))


@_until_variables_change
def _toolchains(variables: Mapping[str, str]) -> Mapping[str, str]:
    roots = {name: variables.get(name) or os.path.expanduser(f"~/{default}") for name, default in _TOOLCHAINS.items()}
    return _without_secrets(roots)


def _without_secrets(variables: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in variables.items() if not is_secret(name, value)}


def set_up_home(folder: TempDir) -> None:
    """Give the private home a git identity. Without one, every `git commit` by the agent would fail."""
    (folder.home / ".gitconfig").write_bytes(_GIT_IDENTITY.encode())


def set_up_packages(folder: TempDir, variables: Mapping[str, str]) -> dict[str, str]:
    """Prepare the private home for package managers, before the first program. Returns the variables to add."""
    for name, text in mirror_files(os.environ).items():
        if not os.path.lexists(file := folder.home / name):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(text.encode("utf-8", "replace"))
    return prepare_home(folder.home, variables)


@_until_variables_change
def search_path(variables: Mapping[str, str]) -> str:
    """`PATH` without relative entries, which in a workspace would name the agent's own files."""
    return os.pathsep.join(entry for entry in os.get_exec_path(variables) if os.path.isabs(entry))


def missing_programs(programs: Iterable[str]) -> list[str]:
    return [program for program in programs if not shutil.which(program, path=search_path())]


def program_environment(folder: TempDir, allowed: Sequence[Path]) -> dict[str, str]:
    """The variables that every program in a workspace gets."""
    toolchains = {name: root for name, root in _toolchains().items() if os.access(f"{root}/", os.F_OK)}
    caches = {}
    if allowed:
        # A cache is of no use without the variable that points to it, such as GOCACHE.
        caches = {
            name: value
            for name, value in os.environ.items()
            if name not in ("PWD", "OLDPWD") and any(Path(value).is_relative_to(path) for path in allowed)
        }
    return {
        **_passed_on(),
        **toolchains,
        **_without_secrets(caches),
        "PATH": search_path(),
        **_private_folders(folder),
        "LANG": _language(),
        "TERM": "dumb",
        "NO_COLOR": "1",
    }


def _private_folders(folder: TempDir) -> dict[str, str]:
    """`HOME`, `TMPDIR`, and the variables of programs that ignore them. Any program may start one of those."""
    folders = {
        "HOME": str(folder.home),
        "TMPDIR": str(folder.temp),
        "TMPPREFIX": f"{folder.temp}/zsh",  # zsh's here-documents, else in /tmp
        "CLAUDE_CODE_TMPDIR": str(folder.temp),  # on macOS, else in /tmp
    }
    if sys.platform == "darwin":
        folders["CFFIXED_USER_HOME"] = str(folder.home)  # Foundation's ~/Library
        folders["xcrun_db"] = f"{folder.temp}/xcrun_db"  # the cache behind /usr/bin/git, python3 and cc
    if folder.user_folders:
        folders[MACOS_SUFFIX_VARIABLE] = folder.user_folders[0].name
    return folders


def _language() -> str:
    language = os.environ.get("LANG", "")
    if language.lower().endswith(("utf-8", "utf8")):
        return language
    return "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"  # Not every macOS has C.UTF-8.
