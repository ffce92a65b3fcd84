"""The environment of a program in a workspace: a short list of settings, and no secrets."""

import os
from collections.abc import Sequence
from pathlib import Path

from skilleval.core.secrets import secrets_in
from skilleval.workspace.folder import Folder

PROXIES = tuple(case for name in ("HTTP", "HTTPS", "ALL", "NO") for case in (f"{name}_PROXY", f"{name.lower()}_proxy"))
_PASSED_ON = (
    *("TZ", "USER", "LOGNAME", "LD_LIBRARY_PATH", "DEVELOPER_DIR", "SDKROOT"),
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "GIT_SSL_CAINFO"),
    *("CONDA_PREFIX", "PYENV_VERSION", "JAVA_HOME", "GOROOT", "DOTNET_ROOT", "RUSTUP_TOOLCHAIN"),
    *PROXIES,
)
# Version managers look for their toolchains in the home folder, and the private one has none.
_TOOLCHAINS = {
    "PYENV_ROOT": ".pyenv",
    "RBENV_ROOT": ".rbenv",
    "RUSTUP_HOME": ".rustup",
    "NVM_DIR": ".nvm",
    "VOLTA_HOME": ".volta",
    "ASDF_DATA_DIR": ".asdf",
    "PYTHONUSERBASE": ".local",
}
_GIT_IDENTITY = "[user]\n\tname = Agent\n\temail = agent@example.invalid\n[init]\n\tdefaultBranch = main\n"
_last_scan: list[tuple[object, frozenset[str]]] = [(None, frozenset())]


def callers_secrets() -> frozenset[str]:
    """Those in `os.environ` now. It is searched again only if it has changed."""
    # Decoding the variables costs as much as searching them, so the undecoded ones are compared.
    now = dict(getattr(os.environ, "_data", os.environ))
    scanned, found = _last_scan[0]
    if now != scanned:
        found = frozenset(secrets_in({os.fsdecode(name): os.fsdecode(value) for name, value in now.items()}))
        _last_scan[0] = now, found
    return found


def furnish_home(folder: Folder) -> None:
    """Without an identity, every `git commit` would fail for a reason that is not the agent's."""
    (folder.home / ".gitconfig").write_bytes(_GIT_IDENTITY.encode())


def search_path() -> str:
    """`PATH` without relative entries, which in a workspace would name the agent's own files."""
    return os.pathsep.join(entry for entry in os.get_exec_path() if os.path.isabs(entry))


def environment(folder: Folder, allowed: Sequence[Path]) -> dict[str, str]:
    passed = {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
    for name, default in _TOOLCHAINS.items():
        root = os.environ.get(name) or os.path.expanduser(f"~/{default}")
        if os.path.isdir(root):
            passed[name] = root
    if allowed:
        # A cache is of no use without the variable that points to it, such as GOCACHE.
        passed.update(
            (name, value)
            for name, value in os.environ.items()
            if name not in ("PWD", "OLDPWD") and any(Path(value).is_relative_to(path) for path in allowed)
        )
    language = os.environ.get("LANG", "")
    return {
        **{name: value for name, value in passed.items() if not secrets_in({name: value})},
        "PATH": search_path(),
        "HOME": str(folder.home),
        "TMPDIR": str(folder.temp),
        "LANG": language if language.lower().endswith(("utf-8", "utf8")) else "C.UTF-8",
        "TERM": "dumb",
        "NO_COLOR": "1",
    }
