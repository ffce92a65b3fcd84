"""Passing the caller's package mirrors on to a workspace, without the logins that often come with them."""

import configparser
import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

from skilleval.reading.decoding import decode
from skilleval.reading.layout import read_start

_PIP_OPTIONS = (
    *("index-url", "extra-index-url", "no-index", "find-links", "trusted-host", "cert", "proxy", "constraint"),
    *("timeout", "default-timeout", "retries", "only-binary", "prefer-binary", "disable-pip-version-check"),
)
_NPM_OPTIONS = ("registry", "cafile", "strict-ssl", "proxy", "https-proxy", "noproxy", "offline", "audit", "fund")
_UV_OPTIONS = (
    *("index", "default-index", "index-url", "extra-index-url", "no-index", "find-links", "index-strategy", "offline"),
    *("native-tls", "system-certs", "insecure-host", "allow-insecure-host", "http-timeout", "python-install-mirror"),
    *("python-downloads", "python-preference", "exclude-newer"),
)
_VARIABLES = {
    *(
        f"{tool}_{name}".upper().replace("-", "_")
        for tool, names in (("pip", _PIP_OPTIONS), ("uv", _UV_OPTIONS))
        for name in names
    ),
    *(f"npm_config_{name}".upper().replace("-", "_") for name in _NPM_OPTIONS),
    *("YARN_REGISTRY", "YARN_NPM_REGISTRY_SERVER", "COREPACK_NPM_REGISTRY", "BUN_CONFIG_REGISTRY", "HF_ENDPOINT"),
    *("GOPROXY", "GOSUMDB", "GONOSUMDB", "GOPRIVATE", "RUSTUP_DIST_SERVER", "CONDA_CHANNEL_ALIAS"),
    *("PLAYWRIGHT_DOWNLOAD_HOST", "PUPPETEER_DOWNLOAD_BASE_URL"),
}
_LOGIN_OR_QUERY = re.compile(r"(?<=://)[^/\s]*@|\?[^\s,|]*=[^\s,|]*")
_NPM_SETTING = re.compile(rf"^[ \t]*((?:@[\w.-]+:)?(?:{'|'.join(_NPM_OPTIONS)}))[ \t]*=[ \t]*(.*)", re.MULTILINE)
_MAX_BYTES = 100_000


def mirror_variables(variables: Mapping[str, str]) -> dict[str, str]:
    """The variables that tell package managers where to download from."""
    return {name: _without_login(value) for name, value in variables.items() if name.upper() in _VARIABLES}


def mirror_files(variables: Mapping[str, str]) -> dict[str, str]:
    """The same settings from the caller's own files for pip, npm and uv, as files for the private home."""
    home = variables.get("HOME") or os.path.expanduser("~")
    config = variables.get("XDG_CONFIG_HOME") or f"{home}/.config"
    pip = [
        f"{folder}/pip.conf" for folder in (f"{home}/.pip", f"{home}/Library/Application Support/pip", f"{config}/pip")
    ]
    npm = variables.get("NPM_CONFIG_USERCONFIG") or variables.get("npm_config_userconfig") or f"{home}/.npmrc"
    texts = {
        ".config/pip/pip.conf": "".join(_pip_lines([*pip, variables.get("PIP_CONFIG_FILE", "")])),
        ".npmrc": "".join(f"{name}={_without_login(value)}\n" for name, value in _NPM_SETTING.findall(_read(npm))),
        ".config/uv/uv.toml": _uv_text(variables.get("UV_CONFIG_FILE") or f"{config}/uv/uv.toml"),
    }
    return {name: text for name, text in texts.items() if text}


def _pip_lines(files: list[str]) -> Iterator[str]:
    parser = configparser.RawConfigParser(strict=False)
    for text in filter(None, map(_read, files)):
        with contextlib.suppress(configparser.Error):
            parser.read_string(text)
    for section in parser.sections():
        yield f"[{section}]\n"
        for name, value in parser.items(section):
            if name.replace("_", "-") in _PIP_OPTIONS:
                yield f"{name} = " + _without_login(value).replace("\n", "\n    ") + "\n"


def _uv_text(file: str) -> str:
    try:
        return tomli_w.dumps(_uv_settings(tomllib.loads(_read(file))))
    except tomllib.TOMLDecodeError:
        return ""


def _uv_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    settings = {name: _without_logins(value) for name, value in table.items() if name in _UV_OPTIONS}
    return settings | ({"pip": _uv_settings(table["pip"])} if isinstance(table.get("pip"), dict) else {})


def _without_logins(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_logins(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_logins, value))
    return _without_login(value) if isinstance(value, str) else value


def _without_login(urls: str) -> str:
    """The mirror stays, since a package of the same name in the public registry may be anybody's."""
    return _LOGIN_OR_QUERY.sub("", urls)


def _read(file: str) -> str:
    return decode(read_start(file, _MAX_BYTES))[0]
