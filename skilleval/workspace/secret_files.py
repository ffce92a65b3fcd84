"""Which files and folders hold secrets. The sandbox hides them, and no copy of a skill has them."""

import os
import re
from pathlib import Path

from skilleval.reading import layout

PRIVATE_AT_HOME = (
    *layout.AGENT_FOLDERS,
    *(".claude.json", ".copilot", ".cursor", ".config/anthropic", ".config/opencode", ".config/gh", ".config/gcloud"),
    *(".azure", ".docker", ".gitconfig", ".config/git/config", ".config/git/credentials", ".git-credential-cache"),
    *(".cache/git/credential", ".local/share/uv/credentials", ".gem/credentials", ".config/uv/uv.toml"),
    *(".pip/pip.conf", ".config/pip/pip.conf", "Library/Application Support/pip/pip.conf"),
    *(".config/pypoetry/auth.toml", ".m2/settings.xml", ".gradle/gradle.properties", ".terraform.d", ".yarnrc"),
    *(".cargo/credentials.toml", ".cache/huggingface/token", ".local/share/keyrings", "Library/Keychains"),
    *(".bashrc", ".bash_profile", ".profile", ".zshrc", ".zshenv", ".zprofile", ".config/fish"),
    *(".bash_history", ".zsh_history", ".python_history", ".ipython", ".bash_sessions", ".zsh_sessions"),
    *(".colima", ".orbstack/run", ".rd/docker.sock"),  # the sockets of container daemons on macOS
)
"""Paths in the user's home that are private there, although the same name would be harmless elsewhere."""

_ALWAYS = re.compile(
    r"\.(?:env|envrc|dev\.vars|secrets?)(?:[._-].+)?|[._]netrc|id_(?:rsa|dsa|ecdsa|ed25519)(?:_sk)?"
    r"|\.(?:ssh|gnupg|aws|kube|pgpass|pg_service\.conf|my\.cnf|pypirc|git-credentials|gitcookies|credentials\.json"
    r"|htpasswd|s3cfg|boto|vault-token|terraformrc|dockercfg)",
    re.IGNORECASE,
)
_SETTINGS = re.compile(r"\.npmrc|\.yarnrc\.yml", re.IGNORECASE)
_BY_CONTENT = re.compile(
    r".+\.(?:env|pem|key)|settings(?:\.local)?\.json"
    r"|(?:credentials?|secrets?|token|auth|client_secret.*|service.account.*)\.(?:json|ya?ml|toml)",
    re.IGNORECASE,
)
_TEMPLATE = re.compile(r"(?:^|[._-])(?:example|sample|template|tmpl|tpl|dist|defaults?|schema|j2)(?:[._-]|$)", re.I)
_CREDENTIAL = re.compile(
    rb"""(?:token|secret|passw(?:or)?d|(?:api|access|private)[_-]?key)["']? ?[:=] ?["']?[^\s"'$<{]{8}"""
    rb"|PRIVATE KEY-----|://[^/\s:]+:[^/@\s]+@",
    re.IGNORECASE,
)
_PLAIN_SETTING = re.compile(rb"(?!.*(?i:auth|token|pass|key|secret|://[^/]*@))(?:[a-z@][\w@:/.\[\]-]* ?[=:].*)?|[#;].*")
_MAX_BYTES = 64 * 1024


def has_secret_name(name: str) -> bool:
    """Whether `is_secret_file` could be true for this name. It reads nothing."""
    return bool(_ALWAYS.fullmatch(name) or _SETTINGS.fullmatch(name) or _BY_CONTENT.fullmatch(name))


def is_secret_file(path: str) -> bool:
    """Whether this file or folder holds secrets. A template such as `.env.example` does not.

    Some names are as usual for harmless files, such as an `.npmrc` that only sets options. Their content decides.
    """
    name = os.path.basename(path)
    if not has_secret_name(name) or _TEMPLATE.search(name):
        return False
    if _ALWAYS.fullmatch(name):
        return not layout.is_environment(Path(path))  # `.env` is a usual name for a virtual environment too.
    content = layout.read_start(path, _MAX_BYTES)
    if _SETTINGS.fullmatch(name) and not all(_PLAIN_SETTING.fullmatch(line.strip()) for line in content.splitlines()):
        return True
    return bool(_CREDENTIAL.search(content))
