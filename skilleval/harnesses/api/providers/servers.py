"""The base URLs and key variables of the providers that have an OpenAI-compatible API."""

import ipaddress
from collections.abc import Mapping

from attrs import frozen

from skilleval.core.errors import ErrorKind, HarnessError

_OLLAMA_PORTS = {"": 11434, "http": 80, "https": 443}


@frozen
class Server:
    """One provider's server. `url` is the default, which the variable `url_variable` replaces."""

    title: str
    key_variables: tuple[str, ...]
    url_variable: str
    url: str
    path: str = ""  # of its OpenAI-compatible API, under the base URL
    needs_key: bool = True

    def base_url(self, env: Mapping[str, str]) -> str:
        """The base URL that `env` sets, or else the default."""
        value = env.get(self.url_variable, "").strip()
        if self.url_variable == "OLLAMA_HOST":
            return _ollama_url(value)
        return (value or self.url).rstrip("/")


SERVERS = {
    "openai": Server("OpenAI", ("OPENAI_API_KEY",), "OPENAI_BASE_URL", "https://api.openai.com/v1"),
    "google": Server(
        "Gemini",
        ("GEMINI_API_KEY", "GOOGLE_API_KEY"),
        "GOOGLE_GEMINI_BASE_URL",
        "https://generativelanguage.googleapis.com",
        "/v1beta/openai",
    ),
    "ollama": Server("Ollama", ("OLLAMA_API_KEY",), "OLLAMA_HOST", "http://127.0.0.1:11434/v1", needs_key=False),
    "openrouter": Server("OpenRouter", ("OPENROUTER_API_KEY",), "OPENROUTER_BASE_URL", "https://openrouter.ai/api/v1"),
}


def _ollama_url(value: str) -> str:
    """Parse `OLLAMA_HOST` as Ollama does: `[scheme://][host][:port][/path]`. It also sets where the server listens."""
    text = value.strip("\"' ")
    scheme, _, rest = ("https://ollama.com" if text == "ollama.com" else text).rpartition("://")
    address, _, path = rest.partition("/")
    user, at, address = address.rpartition("@")
    host, colon, port = address.rpartition(":")
    if not colon or address.endswith("]") or (":" in host and not host.endswith("]")):  # No port, or bare IPv6.
        host, port = address, ""
    if scheme.lower() not in _OLLAMA_PORTS or (port and not (port.isdecimal() and int(port) < 65536)):
        raise HarnessError(
            "OLLAMA_HOST is no address. Write it as host, host:port or http://host:port.", kind=ErrorKind.MODEL
        )
    origin = f"{scheme.lower() or 'http'}://{user}{at}{_connectable(host)}:{port or _OLLAMA_PORTS[scheme.lower()]}"
    return f"{origin}/{path}".rstrip("/").removesuffix("/v1") + "/v1"


def _connectable(host: str) -> str:
    """The host to connect to. A server that listens on every address is reached on loopback."""
    try:
        address = ipaddress.ip_address(host.strip("[]") or "127.0.0.1")
    except ValueError:
        return host
    if address.version == 4:
        return "127.0.0.1" if address.is_unspecified else str(address)
    return "[::1]" if address.is_unspecified else f"[{address}]"
