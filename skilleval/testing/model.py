"""`ScriptedModel`, which answers each request with the next step of a script."""

import itertools
import json
import math
import threading
from collections.abc import Callable, Mapping, Sequence

from attrs import evolve

from skilleval.core.errors import ArgumentError
from skilleval.harnesses.api.providers.base import PROBE_HEADER
from skilleval.testing.agents import OfferedTools
from skilleval.testing.apis import APIS
from skilleval.testing.apis.base import Api, ParsedRequest, ToolUse, as_json, garbled
from skilleval.testing.request import ModelRequest, build_request
from skilleval.testing.rules import rules_for
from skilleval.testing.rules.base import Refusal
from skilleval.testing.server import Response, Server
from skilleval.testing.steps import Call, Drop, Fail, Garble, Say, Stall, Step, as_action

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)


class ScriptedModel:
    """A server on loopback that answers like the APIs of Anthropic, OpenAI and Gemini while its `with` block lasts.

    Args:
        script: One step, a list of steps that are used in order (the last one repeats), or a function from a
            `ModelRequest` to a step. The function is called from several threads at once. If it raises, the agent gets
            status 400, and the exception is raised again when the block ends.
        strict: Whether a request that the vendor's API would refuse gets that API's error. Such a request is listed in
            `requests`, but the script does not see it and no step is used. Answers then have the signatures that the
            real model would send.

    Attributes:
        requests: The requests that were received, in order of arrival.

    Raises:
        SkillEvalError: The script is empty, or one of its items is not a step.
    """

    def __init__(self, script: Callable[[ModelRequest], Step] | Sequence[Step] | Step, *, strict: bool = False) -> None:
        self._strict = strict
        self.requests: list[ModelRequest] = []
        self._function = script if callable(script) else None
        steps = script if isinstance(script, list | tuple) else [script]
        self._actions = [] if self._function else [as_action(step) for step in steps]
        if not (self._function or self._actions):
            raise ArgumentError("A script needs at least one step.")
        self._numbers = itertools.count()
        self._translated: dict[str, Call] = {}
        self._lock = threading.Lock()
        self._errors: list[BaseException] = []
        self._server: Server | None = None

    @property
    def url(self) -> str:
        """The base URL to give to an agent or SDK. Reading it before the `with` block raises `ArgumentError`."""
        if self._server is None:
            raise ArgumentError("The scripted model has not started. Use it as `with ScriptedModel(script) as model:`.")
        return self._server.url

    def __enter__(self) -> "ScriptedModel":
        if self._server and not self._server.stopping.is_set():
            raise ArgumentError("The scripted model is already running. Use one `with` block at a time.")
        self._server = Server(self._respond)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._server and not self._server.stopping.is_set():
            self._server.stop()
        errors, self._errors = self._errors, []
        if errors and not isinstance(error, KeyboardInterrupt):
            raise errors[0]

    def _respond(self, path: str, headers: Mapping[str, str], body: bytes) -> Response | None:
        api = next((api for api in APIS if api.serves(path)), None)
        if api is None:
            return Response(404, "text/plain", f"A scripted model has nothing at {path}.")
        try:
            parsed = api.parse(path, headers, json.loads(body))
            request, offered = build_request(parsed, headers, self._translated)
        except _MALFORMED as error:
            return _failure(api, Fail(400, f"The request is malformed: {error!r}"))
        if PROBE_HEADER in headers:  # ApiAgent wants a count of tokens, and ours are made up.
            return _failure(api, Fail(400, "A scripted model counts no tokens."))
        if parsed.direct_response:
            return Response(200, *parsed.direct_response)
        refusal = None
        if self._strict:
            parsed, refusal = _check_rules(api, parsed, headers)
        with self._lock:
            self.requests.append(request)
            if refusal:
                return refusal
            number = next(self._numbers)
        try:
            step = as_action(self._function(request)) if self._function else self._actions[: number + 1][-1]
            if isinstance(step, tuple):
                blocks = [block if isinstance(block, Say) else self._translate(block, offered) for block in step]
                return Response(200, *api.answer(parsed, blocks))
        except BaseException as error:  # `pytest.fail` raises no `Exception`.
            self._errors.append(error)
            step = Fail(400, f"The script raised {type(error).__name__}: {error}")
        match step:
            case Fail():
                return _failure(api, step)
            case Garble(garbled_body):
                kind, broken = garbled(api.answer(parsed, []))
                return Response(200, kind, broken if garbled_body is None else garbled_body)
            case Stall(seconds) if self._server:
                self._server.stopping.wait(None if seconds == math.inf else seconds)
            case Drop():
                pass
        return None

    def _translate(self, call: Call, offered: OfferedTools) -> ToolUse:
        """Translate a call for the agent, and save the original to show to the script in later requests."""
        tool_use = offered.translate(call)
        if tool_use.name != call.name:
            self._translated[tool_use.id] = call
        return tool_use


def _check_rules(api: Api, parsed: ParsedRequest, headers: Mapping[str, str]) -> tuple[ParsedRequest, Response | None]:
    """Return the request with the signature for its answer, and the error response if it breaks a rule."""
    rules = rules_for(api, str(parsed.model))
    try:
        rules.check(parsed, headers)
        return evolve(parsed, signature=rules.signature(parsed)), None
    except Refusal as raised:
        refusal = raised
    except _MALFORMED as error:
        refusal = Refusal(f"The request is malformed: {error!r}")
    return parsed, Response(refusal.status, *as_json(rules.error(refusal)))


def _failure(api: Api, failure: Fail) -> Response:
    wait = {} if failure.retry_after is None else {"retry-after": f"{failure.retry_after:g}"}
    return Response(failure.status, *as_json(api.error(failure)), wait)
