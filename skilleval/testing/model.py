"""The scripted model: which step answers which request."""

import itertools
import json
import math
import threading
from collections.abc import Callable, Mapping, Sequence

from attrs import evolve

from skilleval.core.errors import ArgumentError
from skilleval.harnesses.api.providers.base import PROBE_HEADER
from skilleval.testing.agents import OfferedTools
from skilleval.testing.request import ModelRequest, understand
from skilleval.testing.rules import rules_for
from skilleval.testing.rules.base import Refusal
from skilleval.testing.server import Response, Server
from skilleval.testing.steps import Call, Drop, Fail, Garble, Say, Stall, Step, action
from skilleval.testing.wires import WIRES
from skilleval.testing.wires.wire import Api, ParsedRequest, ToolUse, as_json, garbled

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)


class ScriptedModel:
    """A server on loopback that answers like the APIs of Anthropic, OpenAI and Gemini while its `with` block lasts.

    `script` is a function from a `ModelRequest` to a step, a list of steps that are given out in order (the last
    repeats), or one step. The function is called from several threads at once. If it raises, the agent gets status
    400, and the exception is raised again when the block ends. `requests` lists what was sent, in order of arrival.

    With `strict`, a request that the vendor's API would refuse gets that API's error. It is listed in `requests`, but
    the script does not see it and no step is used up. Answers then carry the signatures that the model would send.
    """

    def __init__(self, script: Callable[[ModelRequest], Step] | Sequence[Step] | Step, *, strict: bool = False) -> None:
        self._strict = strict
        self.requests: list[ModelRequest] = []
        self._function = script if callable(script) else None
        listed = script if isinstance(script, list | tuple) else [script]
        self._actions = [] if self._function else [action(step) for step in listed]
        if not (self._function or self._actions):
            raise ArgumentError("A script needs at least one step.")
        self._numbers = itertools.count()
        self._translated: dict[str, Call] = {}
        self._lock = threading.Lock()
        self._errors: list[BaseException] = []
        self._server: Server | None = None

    @property
    def url(self) -> str:
        """The base URL to give to an agent or SDK."""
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
        wire = next((wire for wire in WIRES if wire.serves(path)), None)
        if wire is None:
            return Response(404, "text/plain", f"A scripted model has nothing at {path}.")
        try:
            heard = wire.read(path, headers, json.loads(body))
            request, offer = understand(heard, headers, self._translated)
        except _MALFORMED as error:
            return _failure(wire, Fail(400, f"The request is malformed: {error!r}"))
        if PROBE_HEADER in headers:  # ApiAgent wants a count of tokens, and ours are made up.
            return _failure(wire, Fail(400, "A scripted model counts no tokens."))
        if heard.aside:
            return Response(200, *heard.aside)
        refusal = None
        if self._strict:
            heard, refusal = _checked(wire, heard, headers)
        with self._lock:
            self.requests.append(request)
            if refusal:
                return refusal
            number = next(self._numbers)
        try:
            step = action(self._function(request)) if self._function else self._actions[: number + 1][-1]
            if isinstance(step, tuple):
                blocks = [block if isinstance(block, Say) else self._use(block, offer) for block in step]
                return Response(200, *wire.answer(heard, blocks))
        except BaseException as error:  # `pytest.fail` raises no `Exception`.
            self._errors.append(error)
            step = Fail(400, f"The script raised {type(error).__name__}: {error}")
        match step:
            case Fail():
                return _failure(wire, step)
            case Garble(rubbish):
                kind, broken = garbled(wire.answer(heard, []))
                return Response(200, kind, broken if rubbish is None else rubbish)
            case Stall(seconds) if self._server:
                self._server.stopping.wait(None if seconds == math.inf else seconds)
            case Drop():
                pass
        return None

    def _use(self, call: Call, offer: OfferedTools) -> ToolUse:
        use = offer.use(call)
        if use.name != call.name:
            self._translated[use.id] = call
        return use


def _checked(wire: Api, heard: ParsedRequest, headers: Mapping[str, str]) -> tuple[ParsedRequest, Response | None]:
    """The request with the signature for its answer, and the response that refuses it, if any."""
    rules = rules_for(wire, str(heard.model))
    try:
        rules.check(heard, headers)
        return evolve(heard, signature=rules.signature(heard)), None
    except Refusal as raised:
        refusal = raised
    except _MALFORMED as error:
        refusal = Refusal(f"The request is malformed: {error!r}")
    return heard, Response(refusal.status, *as_json(rules.error(refusal)))


def _failure(wire: Api, failure: Fail) -> Response:
    wait = {} if failure.retry_after is None else {"retry-after": f"{failure.retry_after:g}"}
    return Response(failure.status, *as_json(wire.error(failure)), wait)
