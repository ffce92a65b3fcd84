"""Translate Gemini CLI's output, session file and exit code into events.

The output has no exit codes of commands, no text of the files that were read and no usage before the end. The session
file has them.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from skilleval.core.conversation import StopReason
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.skill import Skill
from skilleval.core.usage import Usage, total
from skilleval.harnesses.cli.events import (
    Answered,
    Began,
    Called,
    Ended,
    Event,
    Failed,
    Json,
    Listed,
    Noted,
    Reader,
    Retrying,
    Returned,
    call_usage,
    summed_usage,
    text_of,
)
from skilleval.harnesses.cli.gemini_tools import common_call
from skilleval.harnesses.cli.session_files import SessionFiles
from skilleval.harnesses.models import model_switch_notes
from skilleval.harnesses.provider_errors import as_secondary_model_error, cause_of, http_error, parse_error_body
from skilleval.reading.skill_file import front_matter

_WRAPPED = re.compile(r"\A<untrusted_context>\n(.*)\n</untrusted_context>\Z", re.DOTALL)
_SHELL_RESULT = re.compile(
    r"Output: (?P<output>.*?)(?P<failure>(?:\n(?:Exit Code: -?\d+|Signal: \w+))*)"
    r"(?:\n(?:Background PIDs|Process Group PGID): [^\n]*)*",
    re.DOTALL,
)
_BAD_SETTING = re.compile(r"^Error in: (.+)\n +(.+)", re.MULTILINE)
_EARLY_STOPS: dict[str, StopReason] = {
    r"max session turns|Maximum session turns|Loop detected": "max_turns",
    r"MAX_TOKENS|token limit|output limit": "max_tokens",
    r"SAFETY|safety|RECITATION|recitation|PROHIBITED_CONTENT|response was blocked": "refusal",
}

OUTPUT_LIMITS = (
    "A command that failed is not marked so, and sub-agents' calls and the text of files that were read are missing."
)

AUTH_HINT = "Set GEMINI_API_KEY. A Google login can't be used, since it needs its refresh token."

_STATUS = re.compile(r'(?:"code\\?": ?|with status )([45]\d\d)\b')
_CONNECTION_ERROR = re.compile(r"fetch failed|ECONN|ETIMEDOUT|terminated|socket|JSON|stream|timed out", re.IGNORECASE)
_BAD_ANSWER = re.compile(
    r"empty response|malformed|transient|try again|unexpected tool call|no final response|without a finish reason",
    re.IGNORECASE,
)
_QUOTA = re.compile(r"quota|RESOURCE_EXHAUSTED|Resource (?:has been )?exhausted|Please retry in", re.IGNORECASE)
_SUBAGENT_FAILED = re.compile(r"Subagent '[^']*' failed\. Error: ")
_RETRY = re.compile(r"^Attempt \d+ failed((?s:.{0,2000}?))Retrying (?:after (\d+)ms|with backoff)\.*(.*)", re.MULTILINE)


class GeminiReader(Reader):
    """Reads Gemini CLI's output together with its session file."""

    def __init__(self, home: Path, skills: Sequence[Skill], model: str, settings: Json) -> None:
        self._skills, self._model, self._settings = skills, model, settings
        self._session_files = SessionFiles(home, ".gemini/tmp/*/chats/**/*.jsonl")
        self._earlier_ids = {str(record.get("id")) for _, record in self._session_files.new_records()}
        self._usages: dict[str, Usage] = {}
        self._texts: dict[str, str] = {}
        self._returned: set[str] = set()
        self._chunks: list[str] = []
        self._warning, self._has_final_answer = "", False
        self._result: Json | None = None

    def read_output(self, event: Json) -> Iterator[Event]:
        match event:
            case {"type": "init", "session_id": str(session)}:
                yield Began(session)
                yield Listed({s.name: cause for s in self._skills if (cause := _why_absent(s, self._settings))})
            case {"type": "message", "role": "assistant", "content": str(chunk)}:
                self._chunks.append(chunk)
            case {"type": "tool_result"}:
                self._chunks = []
            case {"type": "error", "message": str(warning)}:
                self._warning = warning
                yield Noted(f"Gemini CLI warned: {warning}")
            case {"type": "result"}:
                self._result = event
                yield self._closing_event(event, None)

    def read_session_files(self) -> Iterator[Event]:
        for file, record in self._session_files.new_records():
            match record:
                case {"type": "gemini", "id": str(id)} if id not in self._earlier_ids:
                    yield from self._answer(id, record, is_main=file.parent.name == "chats")

    def read_stderr(self, stderr: str) -> Iterator[Event]:
        return _retry_events(stderr)

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        for setting, problem in _BAD_SETTING.findall(stderr):
            yield Noted(f"Gemini CLI can't use the setting {setting}: {problem}.")
        if self._result:
            yield self._closing_event(self._result, _http_status(exit_code, stderr))
        elif exit_code == 0 and self._has_final_answer:  # It exits without waiting for long output to be read.
            yield Ended(usage=self._turn_usage(None))
        elif self._chunks and "".join(self._chunks).strip() not in self._texts.values():
            yield Answered("cut short", "".join(self._chunks))

    def _answer(self, id: str, message: Json, *, is_main: bool) -> Iterator[Event]:
        """Yield the events for a message. It is written to the file again whenever one of its calls changes."""
        model, text = str(message.get("model") or self._model), text_of(message.get("content")).strip()
        if isinstance(tokens := message.get("tokens"), dict) and id not in self._usages:
            self._usages[id] = _usage(tokens, model)
        yield Answered(id, text if is_main and not self._texts.get(id) else "", self._usages.get(id), is_step=is_main)
        self._texts[id] = self._texts.get(id) or text
        self._has_final_answer = is_main and bool(text) and not message.get("toolCalls")
        if is_main:
            yield from map(Noted, model_switch_notes(self._model, model))
        for call in message.get("toolCalls") or ():
            match call:
                case {"id": str(call_id), "name": str(name)} if (key := f"{id}/{call_id}") not in self._returned:
                    arguments = call["args"] if isinstance(call.get("args"), dict) else {}
                    yield Called(key, common_call(name, arguments, self._settings.get("mcpServers") or ()))
                    if call.get("status") in ("success", "error", "cancelled"):
                        self._returned.add(key)
                        returned = _returned(key, call)
                        yield from _subagent_failure(name, returned.output)
                        yield returned

    def _closing_event(self, result: Json, status: int | None) -> Ended:
        usage, error = self._turn_usage(result.get("stats")), result.get("error")
        message = text_of(error.get("message")) if isinstance(error, dict) else self._warning
        if not (status or "[API Error" in message):
            for words, stop_reason in _EARLY_STOPS.items():
                if re.search(words, message):
                    return Ended(usage=usage, stop_reason=stop_reason)
        if result.get("status") == "success":
            return Ended(usage=usage)
        return Ended(usage=usage, error=_parse_error(status, message or "it failed, and did not say why."))

    def _turn_usage(self, stats: object) -> Usage | None:
        """Return the turn's usage from the session file and the closing event's `stats`.

        `stats` also counts the program's side calls. Those get no price, since some prices depend on a call's size.
        """
        seen = total(self._usages.values()) if self._usages else None
        match stats:
            case {"models": dict(models)} if not seen and any(sums := [_summed(*each) for each in models.items()]):
                return total(sums)
            case {"input_tokens": int(sent), "total_tokens": int(total_tokens), "cached": int(cached)} if sent > (
                (seen and seen.input_tokens) or 0
            ):
                cost = seen.cost if seen else None
                partial = cost is not None
                return Usage(
                    input_tokens=sent,
                    cached_tokens=cached,
                    output_tokens=total_tokens - sent,
                    cost=cost,
                    partial=partial,
                )
        return seen


class GeminiOutput:
    """Reads Gemini CLI's work from its output alone."""

    def __init__(self, servers: Collection[str]) -> None:
        self._servers = servers
        self._names: dict[str, str] = {}
        self._results = 0

    def read_work(self, event: Json) -> Iterator[Event]:
        answer = f"after {self._results} results"  # All calls of one answer are printed before any of them runs.
        match event:
            case {"type": "message", "role": "assistant", "content": str(chunk)}:
                yield Answered(answer, chunk, continues=True)
            case {"type": "tool_use", "tool_id": str(id), "tool_name": str(name)}:
                self._names[id], arguments = name, event.get("parameters")
                yield Answered(answer)
                yield Called(id, common_call(name, arguments if isinstance(arguments, dict) else {}, self._servers))
            case {"type": "tool_result", "tool_id": str(id)}:
                self._results += 1
                error = event.get("error")
                output = text_of(error.get("message") if isinstance(error, dict) else event.get("output"))
                yield from _subagent_failure(self._names.get(id, ""), output)
                yield Returned(id, output, event.get("status") != "success")


def _summed(model: str, used: object) -> Usage | None:
    match used:
        case {"input_tokens": int(sent), "total_tokens": int(total_tokens), **rest} if sent:
            return summed_usage("google", model, sent, rest.get("cached"), 0, total_tokens - sent)
    return None


def _usage(tokens: Json, model: str) -> Usage:
    output = sum(count for name in ("output", "thoughts") if isinstance(count := tokens.get(name), int))
    return call_usage("google", model, tokens.get("input"), tokens.get("cached"), 0, output)


def _returned(key: str, call: Json) -> Returned:
    output, failed = "", call["status"] != "success"
    match call.get("result"):
        case [{"functionResponse": {"response": dict(response)}}, *_]:
            output = _WRAPPED.sub(r"\1", text_of(response.get("output") or response.get("error")))
    if call["name"] == "run_shell_command" and (shell := _SHELL_RESULT.fullmatch(output)):
        output = ("" if shell["output"] == "(empty)" else shell["output"]) + shell["failure"]
        return Returned(key, output.lstrip("\n"), failed or bool(shell["failure"]))
    return Returned(key, output, failed)


def _why_absent(skill: Skill, settings: Json) -> str | None:
    """Say why a skill is not listed. Gemini CLI never cuts a description, and ignores `disable-model-invocation`."""
    match settings.get("skills"):
        case {"enabled": False}:
            return "the settings turn skills off"
        case {"disabled": list(names)} if skill.name in names:
            return "the settings turn the skill off"
    if {"name", "description"} <= front_matter(skill).keys():
        return None
    return "Gemini CLI lists no skill whose front matter lacks a name or a description"


def _retry_events(stderr: str) -> Iterator[Event]:
    """Yield the program's own retries. Only standard error shows them, and the waits would look like a slow agent."""
    for cause, milliseconds, answer in _RETRY.findall(stderr):
        status = _status_in(cause) or (429 if milliseconds else None)
        body = parse_error_body(answer[answer.find("{") :] if "{" in answer else cause.removeprefix(":").strip())
        if cause_of(status, body.message, body.codes) == "limit":  # It retries some of these as rate limits.
            yield Failed(http_error(status, body.message, codes=body.codes))
        reason = f"HTTP {status}" if status else "a lost connection"
        seconds = int(milliseconds) / 1000 if milliseconds else None
        message = f"time ran out while it waited to try again after {reason}."
        yield Retrying(http_error(status, message, retry_after=seconds), seconds)


def _http_status(exit_code: int, stderr: str) -> int | None:
    """Infer the HTTP status, which the closing event lacks.

    The exit code is the status modulo 256, except for an unknown model.
    """
    if exit_code == 1 and "ModelNotFoundError" in stderr:
        return 404
    return next((status for status in (*range(400, 512), 529) if status % 256 == exit_code), None)


def _parse_error(status: int | None, message: str) -> HarnessError:
    status = status or _status_in(message)
    if status is None and cause_of(None, message) == "connection":
        if _BAD_ANSWER.search(message):
            return HarnessError(message, kind=ErrorKind.API, transient=True)
        if not _CONNECTION_ERROR.search(message):
            return HarnessError(message)
    return http_error(status, message, hints={401: AUTH_HINT})


def _subagent_failure(tool: str, output: str) -> Iterator[Event]:
    """Fail the turn if the provider failed a sub-agent. Otherwise the agent would be scored for that failure."""
    if tool == "invoke_agent" and _SUBAGENT_FAILED.match(output):
        status = _status_in(output) or (500 if cause_of(None, output) == "connection" else None)
        yield Failed(as_secondary_model_error(_parse_error(status, output)))


def _status_in(message: str) -> int | None:
    if found := _STATUS.search(message):
        return int(found[1])
    return 429 if _QUOTA.search(message) else None
