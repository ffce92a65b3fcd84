"""What a program needs to reach its model: credentials, proxies and certificates.

The agent's shell must not see the credentials, so this module also hides them from it.
"""

import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import field, frozen

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.secrets import is_secret
from skilleval.workspace.environment import PROXIES

_CA_VARIABLES = ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "CODEX_CA_CERTIFICATE")
CLIENT_CERTIFICATE, CLIENT_KEY = "CLAUDE_CODE_CLIENT_CERT", "CLAUDE_CODE_CLIENT_KEY"

_CERTIFICATE_FOLDER = ".certificates"
_LOOPBACK = re.compile(r"https?://(localhost|127(?:\.\d+){3}|\[::1\])(?:[:/]|$)", re.IGNORECASE)


@frozen(kw_only=True)
class Access:
    """How a program reaches its account.

    Attributes:
        credentials: The secret environment variables.
        variables: The other environment variables.
        settings: Additions to the program's own settings.
        replaced: Variables that the program must not get from `env=`, since they would choose another account.
        model: The model's id in this account, if it has another one there.
        auth_hint: The hint for an authentication error, if it is not the vendor's usual one.
    """

    credentials: Mapping[str, str] = field(factory=dict, repr=False)
    variables: Mapping[str, str] = field(factory=dict, repr=False)
    settings: Mapping[str, Any] = field(factory=dict, repr=False)
    replaced: Collection[str] = ()
    model: str | None = None
    auth_hint: str | None = None


def first_key(api_key: str | None, env: Mapping[str, str], variables: Sequence[str]) -> tuple[str, str] | None:
    """Return the source and the value of the first key in `api_key`, `env` or the environment."""
    found = ((name, source.get(name, "")) for source in (env, os.environ) for name in variables)
    return next(((name, key.strip()) for name, key in (("api_key=", api_key or ""), *found) if key.strip()), None)


def private_variables(env: Mapping[str, str], credentials: Mapping[str, str], passed: Mapping[str, str]) -> list[str]:
    """Name the secret variables of `env`, except those that the caller has `passed` for the agent's own use."""
    secret = (name for name in env if name in credentials or is_secret(name, env[name]))
    return [name for name in secret if passed.get(name) != env[name]]


def shell_script(env: Mapping[str, str], access: Access, passed: Mapping[str, str]) -> str:
    """Return a script that removes the program's secrets from a shell, and sets what the caller `passed` for it."""
    lines = [f"unset {name}" for name in private_variables(env, access.credentials, passed)]
    restored = (name for name in access.replaced if name in passed and passed[name] != env.get(name))
    return "".join(
        f"{line}\n" for line in (*lines, *(f"export {name}={shlex.quote(passed[name])}" for name in restored))
    )


def proxy_variables(*urls: str | None, source: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Return the caller's proxy variables, including those with a password.

    Loopback hosts among `urls` are added to `NO_PROXY`, since no proxy can reach them.
    """
    variables = {name: source[name] for name in PROXIES if source.get(name)}
    no_proxy = variables.get("no_proxy") or variables.get("NO_PROXY")
    local = dict.fromkeys(found[1] for url in urls if (found := _LOOPBACK.match(url or "")))
    if variables and no_proxy != "*" and local:
        variables["NO_PROXY"] = variables["no_proxy"] = ",".join(filter(None, (no_proxy, *local)))
    return variables


def read_certificates(variables: Mapping[str, str], passed: Mapping[str, str]) -> dict[str, str]:
    """Read each certificate or key that `variables` or `passed` name, and return the texts by variable.

    A program gets copies, since the sandbox hides folders such as `~/.claude`. A relative path in `passed` is skipped,
    because it names a file in the workspace.
    """
    texts = {}
    for name in (*_CA_VARIABLES, CLIENT_CERTIFICATE, CLIENT_KEY):
        path = os.path.expanduser({**variables, **passed}.get(name, ""))
        if path and (os.path.isabs(path) or name not in passed):
            try:
                texts[name] = Path(path).read_text("utf-8-sig", "replace")
            except OSError as error:
                if name not in _CA_VARIABLES:  # The programs also ignore a missing CA file.
                    message = f"{name} names {path}, which can't be read: {error.strerror}. Correct it, or unset it."
                    raise HarnessError(message, kind=ErrorKind.AUTH) from None
    return texts


def certificate_path(variable: str) -> str:
    """Return the path of a certificate's copy, relative to the private home."""
    return f"{_CERTIFICATE_FOLDER}/{variable.lower()}.pem"
