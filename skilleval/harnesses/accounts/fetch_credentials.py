"""A script that asks a cloud's SDK for short-lived credentials, and prints them as JSON.

It runs in its own process because these SDKs read only `os.environ`, and have no overall timeout. It does not import
skilleval, since that would take longer than its work.
"""

import contextlib
import datetime
import json
import os
import sys
from typing import Any

_NETWORK_ERRORS = {"ConnectionError", "HTTPClientError", "TransportError", "ServiceRequestError"}


def aws() -> dict[str, Any]:
    import botocore.session

    # A named profile wins over exported keys, as it does in Claude Code.
    credentials = botocore.session.Session(profile=os.environ.get("AWS_PROFILE")).get_credentials()
    if credentials is None:
        raise LookupError("none were found")
    keys, expiry = credentials.get_frozen_credentials(), getattr(credentials, "_expiry_time", None)
    return {
        "AccessKeyId": keys.access_key,
        "SecretAccessKey": keys.secret_key,
        "SessionToken": keys.token,
        "Expiration": expiry and expiry.isoformat(),
    }


def google() -> dict[str, Any]:
    from google import auth
    from google.auth.transport.requests import Request

    default: Any = auth.default
    credentials, project = default(scopes=["https://www.googleapis.com/auth/cloud-platform"])
    credentials.refresh(Request())
    return {
        "Token": credentials.token,
        "Project": project,
        "QuotaProject": credentials.quota_project_id,
        "Expiration": credentials.expiry and credentials.expiry.replace(tzinfo=datetime.UTC).isoformat(),
    }


def azure() -> dict[str, Any]:
    from azure.identity import DefaultAzureCredential

    token = DefaultAzureCredential().get_token("https://cognitiveservices.azure.com/.default")
    return {
        "Token": token.token,
        "Expiration": datetime.datetime.fromtimestamp(token.expires_on, datetime.UTC).isoformat(),
    }


def main(cloud: str) -> None:
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = {"aws": aws, "google": google, "azure": azure}[cloud]()
    except ImportError as error:
        result = {"Missing": str(error)}
    except Exception as error:
        kind = "Unreachable" if _NETWORK_ERRORS & {base.__name__ for base in type(error).__mro__} else "Error"
        result = {kind: str(error) or type(error).__name__}
    print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1])
