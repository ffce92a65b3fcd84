"""HTTP for both SDKs: connection pools, proxies and certificates, and turning each failure into a `HarnessError`.

There is one pool for each process and SDK. Requests run on `api_loop`, so that they can be cancelled. That is not the
loop of users' async functions: one that blocks would use up other agents' time, and one that calls an `ApiAgent` would
wait for itself.
"""

import atexit
import contextlib
import functools
import json
import os
import re
from collections.abc import Awaitable, Callable, Mapping
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

from attrs import frozen

from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.api.providers.base import Answer, Item, parse_json
from skilleval.harnesses.event_loop import BackgroundLoop
from skilleval.harnesses.provider_errors import Hints, cause_of, http_error, parse_error_body

PLACEHOLDER_KEY = "none"  # The SDKs send nothing without a key, even to a local server that needs none.
CONNECT_SECONDS = 10

EnvSnapshot = tuple[tuple[str, str], ...]

api_loop = BackgroundLoop("skilleval-api")

_NETWORK_VARIABLES = re.compile(r"(?i:.*_PROXY)|SSL_CERT_.*")
_CA_VARIABLES = ("NODE_EXTRA_CA_CERTS", "CODEX_CA_CERTIFICATE")
_CLIENT_CERT_VARIABLES = ("CLAUDE_CODE_CLIENT_CERT", "CLAUDE_CODE_CLIENT_KEY", "CLAUDE_CODE_CLIENT_KEY_PASSPHRASE")
_LOOPBACK = re.compile(r"localhost|127(?:\.\d+){3}|::1")


@frozen
class Transport:
    """Sends requests through one SDK, and converts its errors. Both SDKs use the same names for their exceptions."""

    sdk: ModuleType
    host: str
    hints: Hints

    async def send(self, request: Awaitable[Any], parse: Callable[[Item], Answer]) -> Answer:
        """Await `request` and parse its JSON body with `parse`.

        `request` must give a raw response: the SDKs validate nothing, and reasoning must be sent back unchanged.
        """
        try:
            response = (await request).http_response
            body = await response.aread()
        except self.sdk.APIStatusError as error:
            raise self._status_error(error.status_code, error.response.text, error.response.headers) from None
        except self.sdk.APIConnectionError as error:
            reason = str(error.__cause__ or "") or error.message
            raise http_error(None, f"The connection to {self.host} failed: {reason}", hints=self.hints) from None
        except Exception as error:  # Such as a setting that is not JSON, or a profile that can't be renewed.
            raise HarnessError(f"The request to {self.host} can't be made: {error}", kind=ErrorKind.API) from None
        try:
            return parse(parse_json(body))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise self._invalid_body_error(body.decode("utf-8", "replace"), response.headers) from None

    def _invalid_body_error(self, body: str, headers: Mapping[str, str]) -> HarnessError:
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
            # A gateway may report an error after it has sent the status 200.
            if (status := json.loads(body)["error"].get("code")) in range(400, 600):
                return self._status_error(status, body, headers)
            error = parse_error_body(body)
            if cause_of(None, error.message, error.codes) != "connection":
                return self._status_error(None, body, headers)
        message = f"{self.host} answered with something other than a message: {excerpt(body)}"
        if body.lstrip().startswith("<"):
            message += ". That is a web page: check the base URL and any proxy."
        return HarnessError(message, kind=ErrorKind.API, transient=True, usage=Usage(partial=True))

    def _status_error(self, status: int | None, body: str, headers: Mapping[str, str]) -> HarnessError:
        error = parse_error_body(body, headers)
        return http_error(
            status,
            f"The API answered {status or 'with an error'}: {excerpt(error.message, 1000)}",
            codes=error.codes,
            retry_after=error.retry_after,
            resets_at=error.resets_at,
            hints=self.hints,
        )


def check_key_and_scheme(key: str, scheme: str) -> None:
    """Raise `HarnessError` if the key can't be sent in a header, or the base URL's scheme is not HTTP."""
    if not re.fullmatch(r"[ -~]*", key):
        raise HarnessError("The API key has a character that no key has. Copy it again.", kind=ErrorKind.AUTH)
    if scheme not in ("http", "https"):
        raise HarnessError("The base URL must begin with https:// or http://. Correct it.", kind=ErrorKind.MODEL)


def env_snapshot(names: re.Pattern[str]) -> EnvSnapshot:
    """The matching environment variables, as a cache key, so that a client is made again when one changes."""
    return tuple((name, os.environ.get(name, "")) for name in os.environ if names.fullmatch(name))


def connection_pool(
    make: Callable[..., Any], settings: Mapping[str, str], url: str | None, *, local: bool = False
) -> Any:
    """Get an HTTP client that uses the certificates and the proxy in `settings`, as the vendor's CLI would.

    `make` is the SDK's class of HTTP client. With `local`, a server on loopback bypasses the exported proxy.
    """
    address = urlsplit(url or "https://")
    on_loopback = _LOOPBACK.fullmatch(address.hostname or "") is not None
    direct = f"all://{address.netloc.rpartition('@')[2]}" if local and on_loopback else None
    proxy = None if on_loopback else _saved_proxy(settings, address.scheme, address.hostname or "")
    certificates = tuple(
        (name, settings[name]) for name in (*_CA_VARIABLES, *_CLIENT_CERT_VARIABLES) if settings.get(name)
    )
    return _cached_pool(make, os.getpid(), env_snapshot(_NETWORK_VARIABLES), certificates, proxy, direct)


def _saved_proxy(settings: Mapping[str, str], scheme: str, host: str) -> str | None:
    """The proxy from a settings file, if one applies to `host`. The SDKs find exported proxies themselves."""
    import urllib.request  # slow to import

    names = (f"{scheme}_proxy", f"{scheme.upper()}_PROXY")
    saved = (settings[name] for name in names if settings.get(name, "") not in ("", os.environ.get(name, "").strip()))
    proxy = next(saved, None)
    direct = {"no": settings.get("no_proxy") or settings.get("NO_PROXY", "")}
    return proxy if proxy and not urllib.request.proxy_bypass_environment(host, direct) else None  # type: ignore[attr-defined]


def _ssl_context(certificates: Mapping[str, str]) -> Any:
    import httpx2

    context = httpx2.create_ssl_context()
    for path in (certificates[name] for name in _CA_VARIABLES if name in certificates):
        with contextlib.suppress(OSError):  # The CLIs also ignore a missing CA file.
            context.load_verify_locations(os.path.expanduser(path))
    certificate, key, passphrase = (certificates.get(name, "") for name in _CLIENT_CERT_VARIABLES)
    if certificate:
        try:  # Without a passphrase, even an empty one, OpenSSL would prompt.
            context.load_cert_chain(os.path.expanduser(certificate), os.path.expanduser(key) or None, passphrase)
        except OSError as error:
            message = f"The client certificate can't be loaded: {error}. Check {', '.join(_CLIENT_CERT_VARIABLES)}."
            raise HarnessError(message, kind=ErrorKind.AUTH) from None
    return context


@functools.cache  # Never dropped: closing a parent's connections in a fork would break them for the parent.
def _cached_pool(
    make: Callable[..., Any],
    process: int,
    network: EnvSnapshot,
    certificates: EnvSnapshot,
    proxy: str | None,
    direct: str | None,
) -> Any:
    options = {
        "verify": certificates and _ssl_context(dict(certificates)),
        "proxy": proxy,
        "mounts": direct and {direct: None},
    }
    pool = make(**{name: value for name, value in options.items() if value})
    atexit.register(_close, pool, process)
    return pool


def _close(pool: Any, process: int) -> None:
    """Close a pool at exit. Each open connection would print a warning under `-W error`."""
    if process == os.getpid() and api_loop.has_started():
        with contextlib.suppress(Exception):
            api_loop.wait_for(pool.aclose(), 1, None)
