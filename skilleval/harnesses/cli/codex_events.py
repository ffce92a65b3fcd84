"""Translate Codex's output and session file into events.

The output has no refused calls, no model answers to count and no usage before the end. The session file has them.
Errors are reported only as text, so their status is inferred from it.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import evolve

from skilleval.core.conversation import ToolCall
from skilleval.core.errors import HarnessError
from skilleval.core.skill import Skill
from skilleval.core.usage import Usage, total
from skilleval.harnesses.cli import codex_tools, skill_listing
from skilleval.harnesses.cli.events import (
    Answered,
    Began,
    Called,
    Ended,
    Event,
    Failed,
    Json,
    Noted,
    OutOfTurns,
    Preloaded,
    Reader,
    Retrying,
    Returned,
    call_usage,
    summed_usage,
    text_of,
)
from skilleval.harnesses.cli.session_files import SessionFiles
from skilleval.harnesses.models import model_switch_notes, same_model
from skilleval.harnesses.provider_errors import as_secondary_model_error, cause_of, http_error, parse_error_body
from skilleval.reading.skill_file import forbids_implicit_invocation, front_matter

_MAX_DESCRIPTION_CHARS = 1024
_PATH_NOTE = re.compile(r":? ?\(file: [^\n]*SKILL\.md\)$", re.MULTILINE | re.IGNORECASE)
_REROUTED = re.compile(r"model rerouted: \S+ -> (\S+)")
_NO_DESCRIPTIONS = "Codex sent no descriptions. Pass omit_skill_descriptions=False to have them sent"

OUTPUT_LIMITS = (
    "Refused calls and the text of patches are missing, and each call that ran by itself counted towards max_turns."
)

AUTH_HINT = "Set OPENAI_API_KEY. A ChatGPT login can't be used, since renewing it would sign you out."

_STATUS = re.compile(r"(?:unexpected status|last status:) ([45]\d\d)\b")
_CONNECTION_ERROR = re.compile(r"stream disconnected|error sending request|connection|timed out|timeout", re.IGNORECASE)
_OVERLOAD = re.compile(r"high demand|at capacity|overloaded|capacity is unavailable", re.IGNORECASE)


class CodexReader(Reader):
    """Reads Codex's output together with its session file, and enforces `max_turns`, which Codex lacks."""

    def __init__(self, home: Path, skills: Sequence[Skill], model: str, max_turns: int | None) -> None:
        self._skills, self._model, self._max_turns = skills, model, max_turns
        self._session_files = SessionFiles(home, ".codex/sessions/*/*/*/*.jsonl")
        self._listing = ""
        for _, record in self._session_files.new_records():  # earlier turns
            self._save_listing(record.get("payload"))
        self._thread: str | None = None
        self._step, self._answering, self._has_calls = 0, False, False
        self._waiting: set[str] = set()
        self._unreported: set[str] = set()
        self._running: dict[str, str] = {}
        self._usages: dict[str, Usage] = {}
        self._ending: Json | None = None
        self._text, self._cause = "", ""
        self._served_by = model

    def read_output(self, event: Json) -> Iterator[Event]:
        match event:
            case {"type": "thread.started", "thread_id": str(thread)}:
                self._thread = thread
                yield Began(thread)
            case {"type": "item.completed", "item": {"type": "error", "message": str(warning)}}:
                yield from self._warning_events(warning)
            case {"type": "item.completed", "item": {"type": "agent_message", "text": str(text)}}:
                self._text = text
            case {"type": "item.started", "item": {"id": str(id), "type": "command_execution", "command": str(line)}}:
                self._running[id] = line
            case {"type": "item.completed", "item": {"id": str(id)}}:
                self._running.pop(id, None)
            case {"type": "error", "message": str(message)}:
                yield from _error_events(message)
            case {"type": "turn.completed" | "turn.failed"}:
                self._ending = event
                yield self._closing_event(event)

    def read_session_files(self) -> Iterator[Event]:
        if self._thread is None:
            return
        for file, record in self._session_files.new_records():
            if not isinstance(payload := record.get("payload"), dict):
                continue
            if self._thread in file.name:
                yield from self._main_agent_events(record.get("type"), payload)
                if self._has_calls and not (self._answering or self._waiting) and self._step == self._max_turns:
                    yield OutOfTurns()
            elif str(payload.get("thread_id")) in file.name:  # A sub-agent's file may begin with its parent's history.
                yield from self._subagent_events(record.get("type"), payload, file)
            else:
                yield from _subagent_failure(payload)

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        if not self._step and (too_long := re.search(r"Input exceeds the maximum length of \d+ characters", stderr)):
            yield Failed(HarnessError(f"{too_long[0]}. Put the text in one of the case's files."))
        if self._ending:
            yield self._closing_event(self._ending)
        elif self._waiting - self._unreported:  # A script was cut short, and only the output names its commands.
            for id, line in self._running.items():
                yield Called(id, codex_tools.printed_command(line))

    def _warning_events(self, warning: str) -> Iterator[Event]:
        if rerouted := _REROUTED.match(warning):
            self._served_by = rerouted[1]
            yield from map(Noted, model_switch_notes(self._model, self._served_by))
        # Codex warns of a flagged account whenever the server names another model, even a dated id of the same one.
        elif "as a fallback" not in warning or not same_model(self._model, self._served_by):
            yield Noted(f"Codex warned: {warning}")

    def _main_agent_events(self, kind: object, payload: Json) -> Iterator[Event]:
        match kind, payload:
            case "turn_context", {"model": str(model)}:
                yield from map(Noted, model_switch_notes(self._model, model))
            case "token_usage_record", {"usage": dict(used)}:
                self._answering = False
                yield self._usage_event(used)
            case "event_msg", {"type": "item_completed", "item": {"id": str(id)}}:
                if events := list(codex_tools.completed_calls(id, payload["item"])):
                    self._waiting.discard(id)
                    self._unreported.discard(id)
                    yield from events
            case "event_msg", {"type": "task_complete", "error": {"codex_error_info": cause}}:
                self._cause = str(cause)
            case "response_item", {"type": "message", "role": "developer"}:
                self._save_listing(payload)
            case "response_item", {"type": "message", "role": "user"}:
                if loaded := re.match(r"<skill>\s*<name>(.*?)</name>", text_of(payload.get("content"))):
                    yield Preloaded(loaded[1])
            case "response_item", {"type": str(type), "call_id": str(id)} if type.endswith("_output"):
                self._answering = False
                self._waiting.discard(id)
                if id in self._unreported:
                    self._unreported.discard(id)
                    output = text_of(payload.get("output"))
                    yield Returned(id, output, codex_tools.was_refused(output))
            case "response_item", {"type": str(type)} if (
                type == "reasoning" or type.endswith("_call") or payload.get("role") == "assistant"
            ):
                yield from self._answer(payload)

    def _answer(self, item: Json) -> Iterator[Event]:
        if not self._answering:
            self._step, self._answering, self._has_calls = self._step + 1, True, False
            if self._step == 1:
                yield from self._check_listing()
        yield Answered(str(self._step), text_of(item.get("content")) if item["type"] == "message" else "")
        if isinstance(id := item.get("call_id"), str):
            self._has_calls = True
            self._waiting.add(id)
            if call := codex_tools.requested_call(item):
                self._unreported.add(id)
                yield Called(id, call)

    def _subagent_events(self, kind: object, payload: Json, file: Path) -> Iterator[Event]:
        match kind, payload:
            case "token_usage_record", {"usage": dict(used)}:
                yield self._usage_event(used)
            case "event_msg", {"type": "item_completed", "item": {"id": str(id)}}:
                yield from codex_tools.completed_calls(f"{file.name}/{id}", payload["item"])

    def _usage_event(self, used: Json) -> Answered:
        # Not every model call is an answer: one that compacts the history must not replace the last one's usage.
        name = f"usage {len(self._usages)}"
        self._usages[name] = call_usage("openai", self._served_by, *_counts(used))
        return Answered(name, usage=self._usages[name], is_step=False)

    def _closing_event(self, event: Json) -> Ended:
        usage = total(self._usages.values()) if self._usages else None
        match event:
            case {"type": "turn.failed", "error": {"message": str(message)}}:
                if "reason: max_output_tokens" in message:
                    return Ended(usage=usage and evolve(usage, partial=True), stop_reason="max_tokens")
                if "reason: content_filter" in message:
                    return Ended(usage=usage and evolve(usage, partial=True), stop_reason="refusal")
                return Ended(usage=usage, error=_parse_error(message, self._cause))
            case {"type": "turn.failed"}:
                return Ended(usage=usage, error=HarnessError("the turn failed, and it did not say why."))
            case {"usage": dict(used)} if usage is None:
                return Ended(self._text, summed_usage("openai", self._model, *_counts(used)), running_total=True)
        return Ended(self._text, usage)

    def _save_listing(self, payload: object) -> None:
        if isinstance(payload, dict) and payload.get("role") == "developer":
            _, found, rest = text_of(payload.get("content")).partition("### Available skills")
            self._listing = _PATH_NOTE.sub("", rest.partition("\n### ")[0]) if found else self._listing

    def _check_listing(self) -> Iterator[Event]:
        names_only = re.search(r"^- \S+: \S", self._listing, re.MULTILINE) is None
        return skill_listing.check_listing(
            self._listing,
            self._skills,
            max_length=_MAX_DESCRIPTION_CHARS,
            why_absent=_why_absent,
            why_name_only=_NO_DESCRIPTIONS if names_only else skill_listing.OVER_BUDGET,
        )


class CodexOutput:
    """Reads Codex's work from its output alone. Calls get no step, since it does not say which answer made them."""

    def __init__(self, prompt: str, skills: Sequence[Skill], max_turns: int | None) -> None:
        named = re.findall(r"\$([\w-]+)", prompt)
        self._preloaded = [skill.name for skill in skills if skill.name in named]
        self._max_turns, self._rounds = max_turns, 0
        self._running: set[str] = set()

    def read_work(self, event: Json) -> Iterator[Event]:
        match event:
            case {"type": "turn.started"}:
                yield from map(Preloaded, self._preloaded)
            case {"type": "item.completed", "item": {"type": "agent_message", "text": str(text), **item}}:
                yield Answered(str(item.get("id")), text, is_step=False)
            case {"type": "item.started" | "item.completed", "item": {"id": str(id)}}:
                yield from self._calls(id, event["item"], done=event["type"] == "item.completed")

    def _calls(self, id: str, item: Json, *, done: bool) -> Iterator[Event]:
        if not (calls := _calls_in(item)):
            return
        if not self._running:
            self._rounds += 1
        self._running.add(id)
        yield Answered(id, is_step=False)
        for number, call in enumerate(calls):
            yield Called(f"{id}/{number}", call)
            if done:
                yield Returned(f"{id}/{number}", _output(item), item.get("status", "completed") != "completed")
        if done:
            self._running.discard(id)
            if not self._running and self._rounds == self._max_turns:
                yield OutOfTurns()


def _subagent_failure(payload: Json) -> Iterator[Event]:
    """Fail the turn if the provider failed a sub-agent. Otherwise the agent would be scored for that failure."""
    match payload:
        case {"type": "task_complete", "error": {"message": str(message), **rest}} if "reason: " not in message:
            if (cause := str(rest.get("codex_error_info"))) != "context_window_exceeded":  # That is the agent's fault.
                error = as_secondary_model_error(_parse_error(message, cause))
                error.args = (f"a sub-agent failed: {error}",)
                yield Failed(error)


def _why_absent(skill: Skill) -> str | None:
    if forbids_implicit_invocation(skill.path):
        return "the skill forbids model invocation (allow_implicit_invocation in agents/openai.yaml)"
    return None if "description" in front_matter(skill) else "the front matter lacks a description"


def _counts(used: Json) -> list[object]:
    names = ("input_tokens", "cached_input_tokens", "cache_write_input_tokens", "output_tokens")
    return [used.get(name) for name in names]


def _calls_in(item: Json) -> list[ToolCall]:
    match item:
        case {"type": "command_execution", "command": str(line)}:
            return [codex_tools.printed_command(line)]
        case {"type": "file_change", "changes": list(changes)}:
            return [_change(change) for change in changes if isinstance(change, dict)]
        case {"type": "mcp_tool_call", "server": server, "tool": tool}:
            arguments = item.get("arguments")
            return [ToolCall(f"mcp__{server}__{tool}", arguments if isinstance(arguments, dict) else {})]
        case {"type": "web_search"}:
            return [ToolCall("WebSearch", {"query": item.get("query")}, native_name="web_search")]
    return []


def _change(change: Json) -> ToolCall:
    name = "Write" if change.get("kind") == "add" else "Edit"
    return ToolCall(name, {"file_path": change.get("path")}, native_name="apply_patch")


def _output(item: Json) -> str:
    match item:
        case {"result": {"content": content}} | {"error": {"message": content}} | {"aggregated_output": content}:
            return text_of(content)
    return ""


def _parse_error(message: str, cause: str = "") -> HarnessError:
    """Classify an error message. `cause` is Codex's own name for the error, from its session file."""
    body = parse_error_body(message)  # A 400 is passed on as it came.
    status = 400 if body.message != message else _infer_status(message, cause)
    codes = f"{cause} {body.codes}"
    return http_error(status, body.message, codes=codes, resets_at=body.resets_at, hints={401: AUTH_HINT})


def _error_events(message: str) -> Iterator[Event]:
    """Yield the event for an error that Codex prints before a retry, or before its closing event."""
    error = _parse_error(message)
    if not message.startswith("Reconnecting"):
        yield Retrying(error, seconds=0)
    elif cause_of(_infer_status(message, ""), message) == "limit":  # It would wait for as long as the provider says.
        yield Failed(error)
    else:
        yield Retrying(error, seconds=error.retry_after)


def _infer_status(message: str, cause: str) -> int | None:
    if found := _STATUS.search(message):
        return int(found[1])
    if re.search(r"rate limit", message, re.IGNORECASE):
        return 429
    if _OVERLOAD.search(message):
        return 500
    if cause == "model_not_found":
        return 404
    return None if _CONNECTION_ERROR.search(message) else 400
