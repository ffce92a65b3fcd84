"""How an agent's program reaches its model from a company's network: proxies and certificates."""

import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import secrets_in
from skilleval.workspace.environment import PROXIES

# MERGED FROM harnesses.cli.keys: What signs an agent's program in, and keeping that from the agent's shell.


@frozen(kw_only=True)
class Access:
    """How a program reaches its account.

    `credentials` are the secret variables and `variables` the others. `settings` are the program's own. The program
    must not get the variables in `replaced` from `env=`, where they would lead it to another account. `model` is the
    id to use there, and `cure` is the advice if the account refuses, where that is not the vendor's usual one.
    """

    credentials: Mapping[str, str] = field(factory=dict, repr=False)
    variables: Mapping[str, str] = field(factory=dict, repr=False)
    settings: Mapping[str, Any] = field(factory=dict, repr=False)
    replaced: Collection[str] = ()
    model: str | None = None
    cure: str | None = None


def first_key(api_key: str | None, env: Mapping[str, str], variables: Sequence[str]) -> tuple[str, str] | None:
    """Where the key is from, and the key."""
    found = ((name, source.get(name, "")) for source in (env, os.environ) for name in variables)
    return next(((name, key.strip()) for name, key in (("api_key=", api_key or ""), *found) if key.strip()), None)


def private_variables(env: Mapping[str, str], credentials: Mapping[str, str], passed: Mapping[str, str]) -> list[str]:
    """The secret variables of `env` that the caller has not `passed` for the agent's own use."""
    secret = (name for name in env if name in credentials or secrets_in({name: env[name]}))
    return [name for name in secret if passed.get(name) != env[name]]


def shell_script(env: Mapping[str, str], access: Access, passed: Mapping[str, str]) -> str:
    """A script that takes the program's secrets out of a shell, and gives it what the caller `passed` for it."""
    lines = [f"unset {name}" for name in private_variables(env, access.credentials, passed)]
    kept = (name for name in access.replaced if name in passed and passed[name] != env.get(name))
    return "".join(f"{line}\n" for line in (*lines, *(f"export {name}={shlex.quote(passed[name])}" for name in kept)))


AUTHORITIES = ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "CODEX_CA_CERTIFICATE")
CLIENT_CERTIFICATE, CLIENT_KEY = "CLAUDE_CODE_CLIENT_CERT", "CLAUDE_CODE_CLIENT_KEY"

_FOLDER = ".certificates"
_LOOPBACK = re.compile(r"https?://(localhost|127(?:\.\d+){3}|\[::1\])(?:[:/]|$)", re.IGNORECASE)


def proxy_variables(*urls: str | None, source: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The caller's proxies, those with a password too. No proxy can reach a server on this machine's loopback."""
    variables = {name: source[name] for name in PROXIES if source.get(name)}
    direct = variables.get("no_proxy") or variables.get("NO_PROXY")
    local = dict.fromkeys(found[1] for url in urls if (found := _LOOPBACK.match(url or "")))
    if variables and direct != "*" and local:
        variables["NO_PROXY"] = variables["no_proxy"] = ",".join(filter(None, (direct, *local)))
    return variables


def read_certificates(variables: Mapping[str, str], passed: Mapping[str, str]) -> dict[str, str]:
    """The text of each certificate or key that `variables` or `passed` name, by its variable.

    A program gets copies, since the sandbox hides folders such as `~/.claude`. A relative path in `passed` is left
    alone: it names a file in the workspace.
    """
    found = {}
    for name in (*AUTHORITIES, CLIENT_CERTIFICATE, CLIENT_KEY):
        path = os.path.expanduser({**variables, **passed}.get(name, ""))
        if path and (os.path.isabs(path) or name not in passed):
            try:
                found[name] = Path(path).read_text("utf-8-sig", "replace")
            except OSError as error:
                if name not in AUTHORITIES:  # The programs themselves go on without a missing authority.
                    message = f"{name} names {path}, which can't be read: {error.strerror}. Correct it, or unset it."
                    raise HarnessError(message, kind=ErrorKind.AUTH) from None
    return found


def certificate_path(variable: str) -> str:
    """That of a certificate's copy, in the private home."""
    return f"{_FOLDER}/{variable.lower()}.pem"
