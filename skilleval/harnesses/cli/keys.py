"""Finding an agent's API key, and keeping it from the agent's shell."""

import os
from collections.abc import Mapping, Sequence

from skilleval.core.secrets import secrets_in


def first_key(api_key: str | None, env: Mapping[str, str], variables: Sequence[str]) -> str | None:
    given = (api_key or "", *(source.get(name, "") for source in (env, os.environ) for name in variables))
    return next((key.strip() for key in given if key.strip()), None)


def private(env: Mapping[str, str], credentials: Mapping[str, str], passed: Mapping[str, str]) -> list[str]:
    """The secret variables of `env` that the caller has not `passed` for the agent's own use."""
    secret = (name for name in env if name in credentials or secrets_in({name: env[name]}))
    return [name for name in secret if passed.get(name) != env[name]]
