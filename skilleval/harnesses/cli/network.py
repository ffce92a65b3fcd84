"""How an agent's program reaches its model from behind a proxy."""

import os
import re

from skilleval.workspace.environment import PROXIES

_LOOPBACK = re.compile(r"https?://(localhost|127(?:\.\d+){3}|\[::1\])(?:[:/]|$)", re.IGNORECASE)


def proxy_variables(*urls: str | None) -> dict[str, str]:
    """The caller's proxies, those with a password too. No proxy can reach a server on this machine's loopback."""
    variables = {name: os.environ[name] for name in PROXIES if os.environ.get(name)}
    direct = variables.get("no_proxy") or variables.get("NO_PROXY")
    local = dict.fromkeys(found[1] for url in urls if (found := _LOOPBACK.match(url or "")))
    if variables and direct != "*" and local:
        variables["NO_PROXY"] = variables["no_proxy"] = ",".join(filter(None, (direct, *local)))
    return variables
