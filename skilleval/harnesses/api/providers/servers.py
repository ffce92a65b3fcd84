"""Where the providers that speak OpenAI's APIs are, and which variables hold their keys."""

import ipaddress
from collections.abc import Mapping

from attrs import frozen

from skilleval.core.errors import ErrorKind, HarnessError

_OLLAMA_PORTS = {"": 11434, "http": 80, "https": 443}


@frozen
class Server:
    title: str
    key_variables: tuple[str, ...]
    url_variable: str
    url: str
    path: str = ""  # where its OpenAI-compatible API lies under the base URL
    needs_key: bool = True

    def base_url(self, env: Mapping[str, str]) -> str:
        """The one that `env` names, or else the usual one."""
        written = env.get(self.url_variable, "").strip()
        if self.url_variable == "OLLAMA_HOST":
            return _ollama_url(written)
        return (written or self.url).rstrip("/")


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


def _ollama_url(written: str) -> str:
    """Ollama takes `[scheme://][host][:port][/path]`, and the same variable tells its server where to listen."""
    text = written.strip("\"' ")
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
    """A server that listens on every address is reached on loopback."""
    try:
        address = ipaddress.ip_address(host.strip("[]") or "127.0.0.1")
    except ValueError:
        return host
    if address.version == 4:
        return "127.0.0.1" if address.is_unspecified else str(address)
    return "[::1]" if address.is_unspecified else f"[{address}]"
