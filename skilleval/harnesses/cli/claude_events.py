"""Translate Claude Code's `stream-json` output into events: answers, tool calls, usage, errors and model switches."""

import re
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.core.activation import opens
from skilleval.core.conversation import StopReason, ToolCall, possible_cause
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.skill import Skill
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage, total
from skilleval.harnesses.accounts.claude import AUTH_HINT
from skilleval.harnesses.cli.claude_plugins import plugin_events
from skilleval.harnesses.cli.events import (
    Answered,
    Began,
    Called,
    Ended,
    Event,
    Failed,
    Forked,
    Json,
    Listed,
    Noted,
    Reader,
    Retrying,
    Returned,
    text_of,
)
from skilleval.harnesses.cli.session_files import SessionFiles
from skilleval.harnesses.cli.skill_listing import CLAUDE_DESCRIPTION_CHARS, check_listing
from skilleval.harnesses.models import model_switch_notes, same_model
from skilleval.harnesses.provider_errors import as_secondary_model_error, cause_of, http_error
from skilleval.reading.plugins import Plugin
from skilleval.reading.skill_file import disables_model_invocation, front_matter

WAITS_FOR_PATHS = "Claude Code lists a skill with `paths:` only once the agent has used a file that matches"

_MAX_OWN_DELAY = 2  # seconds; a longer wait is one that the server asked for
_BUILT_IN_SKILLS = {"update-config", "fewer-permission-prompts", "plugin-authoring"}
_SWITCHES_SINCE = (2, 1, 351)  # the oldest version known to obey both settings that turn built-in skills off
_WRITE_TIMEOUT = 2  # seconds
_ERROR_CODE_FIELDS = ("error", "api_error", "api_error_code")
_STATUS = re.compile(r"(?:API Error: |rejected \(|HTTP )([45]\d\d)\b")
_CONNECTION_ERROR = re.compile(
    r"error type server_error|API Error: .*(?:connect|timed out|malformed response)", re.IGNORECASE
)


class ClaudeReader(Reader):
    """Reads Claude Code's output. The list of skills that it sent to the model is only in its session file."""

    def __init__(
        self,
        home: Path,
        skills: Sequence[Skill],
        settings: Json,
        plugins: Sequence[Plugin] = (),
        allowed: Collection[str] = (),
    ) -> None:
        """`allowed` are the tools that the agent may use in any way."""
        self._settings, self._plugins, self._allowed = settings, plugins, allowed
        self._listing, self._may_list_more = "", False
        self._arguments: dict[str, object] = {}  # of each call, by its id
        self._skills, self._awaits_listing = skills, bool(skills)
        self._session_files = SessionFiles(home, ".claude/projects/*/*.jsonl")
        self._models = _ModelTracker(home, skills)
        self._api_error: Json = {}
        self._resets_at: float | None = None
        self._ended: Ended | None = None
        self._fork_failed = False

    def read_session_files(self) -> Iterator[Event]:
        if not (self._awaits_listing or self._may_list_more):
            return
        for _, record in self._session_files.new_records('"skill_listing"', '"assistant"'):
            match record:
                case {"attachment": {"type": "skill_listing", "content": str(sent)}}:
                    yield from self._check_listing(sent)
                case {"type": "assistant"} if self._awaits_listing:  # The model has answered, and was sent no list.
                    yield from self._check_listing("")

    def before_stop(self) -> Iterator[Event]:
        # The file is written a tenth of a second late. Only a scripted model answers faster than that.
        deadline = time.monotonic() + _WRITE_TIMEOUT
        while self._awaits_listing and time.monotonic() < deadline:
            time.sleep(0.005)
            yield from self.read_session_files()
        yield from self._models.notes()

    def finished(self, exit_code: int, stderr: str) -> Iterator[Event]:
        yield from self._models.notes()
        if self._ended and self._ended.error and self._models.started_on_skill_model():
            yield evolve(self._ended, error=as_secondary_model_error(self._ended.error))

    def _check_listing(self, sent: str) -> Iterator[Event]:
        """A skill with `paths:` comes in a further list, once the agent has used a file that matches."""
        self._awaits_listing, self._listing = False, f"{self._listing}\n{sent}"
        for event in check_listing(
            self._listing, self._skills, max_length=CLAUDE_DESCRIPTION_CHARS, why_absent=_why_absent
        ):
            self._may_list_more = isinstance(event, Listed) and WAITS_FOR_PATHS in event.unlisted.values()
            yield event

    def _refusal(self, refused: object) -> Iterator[Event]:
        match refused:
            case {"tool_name": str(name), "tool_use_id": str(id)}:
                arguments = self._arguments.get(id)
                subject = next(iter(arguments.values()), "") if isinstance(arguments, dict) else ""
                call = f"{name} {excerpt(str(subject), 120)}" if subject else name
                why = (
                    ", by a hook or a rule" if name in self._allowed else f". To permit it, add {name} to allowed_tools"
                )
                yield Noted(possible_cause(f"Claude Code refused {call}{why}."))

    def _check_settings_applied(self, init: Json) -> Iterator[Event]:
        """Detect that Claude Code has ignored the settings.

        One invalid value makes it silently drop all settings, including ours. Its built-in skills are then listed.
        """
        names = init.get("skills")
        shown = _BUILT_IN_SKILLS.intersection(map(str, names if isinstance(names, list) else ()))
        shown -= {skill.folder_name for skill in self._skills}
        if not shown or {"disableBundledSkills", "skillOverrides"} & self._settings.keys():
            return
        version = tuple(map(int, re.findall(r"\d+", str(init.get("claude_code_version")))))
        if self._settings and shown == _BUILT_IN_SKILLS and version >= _SWITCHES_SINCE:
            yield Failed(HarnessError("it turned down the settings. Check the type of each value."))
        else:
            yield Noted("Claude Code kept built-in skills, in both arms, and may have ignored other settings too.")

    def read_output(self, event: Json) -> Iterator[Event]:
        self._models.read_output(event)
        yield from plugin_events(event, self._plugins) if self._plugins else ()
        match event:
            case {"type": "system", "subtype": "init", "session_id": str(session)}:
                yield Began(session)
                yield from self._check_settings_applied(event)
            case {"type": "system", "subtype": "permission_denied"}:
                yield from self._refusal(event)
            case {"subtype": "task_started", "description": str(command), "prompt": str(text)} if _is_skill(
                command, text
            ):
                is_called = (id := str(event.get("tool_use_id"))) in self._arguments
                self._awaits_listing &= is_called  # After a prompt such as `/name`, the main agent asks no model.
                yield Forked(command[1:], id if is_called else None)
            case {"type": "system", "subtype": "api_retry"}:
                yield _retry_event(event)
            case {"type": "tool_progress", "subagent_retry": dict(retry)}:
                yield _retry_event(retry)
            case {"type": "rate_limit_event", "rate_limit_info": dict(limit)}:
                used_up = limit.get("status") == "rejected" and not limit.get("isUsingOverage")
                self._resets_at = at if used_up and isinstance(at := limit.get("resetsAt"), int | float) else None
            case {"subtype": "task_notification", "failure": {"message": str(text), "details": str(details)}}:
                yield from _subagent_failure(f"{text} ({details})", self._resets_at)
            case {"subtype": "task_notification", "status": "failed"}:
                self._fork_failed = True  # The cause follows as the result of a skill with `context: fork`.
            case {"type": "assistant", "is_api_error_message": True}:
                self._api_error = event
            case {"type": "assistant", "message": dict(message)} if message.get("model") != "<synthetic>":
                self._api_error = {}
                for part in _answer(message, by_subagent=bool(event.get("parent_tool_use_id"))):
                    self._arguments |= {part.id: part.call.arguments} if isinstance(part, Called) else {}
                    yield part
            case {"type": "user", "message": {"content": list(blocks)}}:
                result = event.get("tool_use_result")
                if self._fork_failed and isinstance(result, dict) and result.get("status") == "forked":
                    yield from _subagent_failure(text_of(result.get("result")), self._resets_at)
                yield from _results(blocks)
            case {"type": "result", "local_command": _, "result": str(text)} if self._fork_failed:
                error = _parse_subagent_error(text, self._resets_at)
                yield Ended(usage=_session_usage(event.get("modelUsage")), error=error, running_total=True)
            case {"type": "result"}:
                if event.get("subtype") == "error_max_budget_usd":
                    yield Noted("Claude Code stopped at the budget that it was started with.")
                for refused in denials if isinstance(denials := event.get("permission_denials"), list) else ():
                    yield from self._refusal(refused)
                self._ended = evolve(_closing_event(event, self._api_error, self._resets_at), running_total=True)
                yield self._ended


class _ModelTracker:
    """Finds out which models did the work, since a skill's `model:` can replace the session's model.

    The output reports a skill's model as if it were the session's, and omits the model of a forked skill. The session
    files have both.
    """

    def __init__(self, home: Path, skills: Sequence[Skill]) -> None:
        self._home, self._skills = home, skills
        self._session = self._first_model = ""
        self._answered_by: dict[str, None] = {}
        self._forks: dict[str, str] = {}

    def read_output(self, event: Json) -> None:
        match event:
            case {"subtype": "init", "session_id": str(session), "model": str(model)}:
                self._session, self._first_model = session, model
            case {"type": "assistant", "message": {"model": str(model)}} if not event.get("parent_tool_use_id"):
                self._answered_by[model] = None
            case {"subtype": "task_started", "task_id": str(task), "description": str(command)}:
                for skill in self._skills:
                    if opens(ToolCall("Skill", {"skill": command}), skill) and command.startswith("/"):
                        self._forks[task] = str(front_matter(skill).get("model") or "inherit")

    def started_on_skill_model(self) -> bool:
        """Return whether the turn's first request went to a skill's model."""
        return not same_model(self._session_model(), self._first_model)

    def notes(self) -> Iterator[Noted]:
        # A forked skill that names no model runs on the sub-agents' default model.
        forked = [
            found for task, named in self._forks.items() if named != "inherit" for found in self._fork_models(task)
        ]
        models = [model for model in (*self._answered_by, *forked) if model != "<synthetic>"]
        requested = self._session_model()
        for model in dict.fromkeys(models):
            yield from map(Noted, model_switch_notes(requested, model))

    def _session_model(self) -> str:
        """Return the session's model, with any alias resolved."""
        for file, record in SessionFiles(self._home, ".claude/projects/*/*.jsonl").new_records('"modelId"'):
            match record:
                case {"attachment": {"type": "model", "identity": {"modelId": str(model)}}} if (
                    file.stem == self._session
                ):
                    return model
        return self._first_model

    def _fork_models(self, task: str) -> Iterator[str]:
        for file, record in SessionFiles(self._home, ".claude/projects/*/*/subagents/*.jsonl").new_records():
            match record:
                case {"type": "assistant", "message": {"model": str(model)}} if file.stem.endswith(task):
                    yield model


def _why_absent(skill: Skill) -> str | None:
    if disables_model_invocation(skill.path):
        return "the skill forbids model invocation (disable-model-invocation)"
    return WAITS_FOR_PATHS if front_matter(skill).get("paths") else None


def _is_skill(description: str, prompt: str) -> bool:
    """Whether a sub-agent's task is a skill with `context: fork`."""
    return description.startswith("/") and prompt.startswith("Base directory for this skill: ")


def _answer(message: Json, *, by_subagent: bool) -> Iterator[Event]:
    content = message.get("content")
    text = "" if by_subagent else text_of(content)
    yield Answered(str(message.get("id")), text, _message_usage(message.get("usage")), is_step=not by_subagent)
    for block in content if isinstance(content, list) else ():
        match block:
            case {"type": "tool_use", "id": str(id), "name": str(name), "input": arguments}:
                yield Called(id, ToolCall(name, arguments if isinstance(arguments, dict) else {"input": arguments}))


def _results(blocks: Iterable[Any]) -> Iterator[Event]:
    for block in blocks:
        match block:
            case {"type": "tool_result", "tool_use_id": str(id)}:
                yield Returned(id, text_of(block.get("content")), bool(block.get("is_error")))


def _closing_event(event: Json, api_error: Json, resets_at: float | None) -> Ended:
    """Translate the `result` event. Its `subtype` is "success" even after an HTTP error, and exit codes don't help."""
    text, usage = text_of(event.get("result")), _session_usage(event.get("modelUsage"))
    status, reason = event.get("api_error_status"), event.get("terminal_reason")
    if stop_reason := _early_stop(event, api_error.get("error")):
        return Ended("" if event.get("is_error") else text, usage, stop_reason)
    if not (status or event.get("is_error") or reason == "api_error" or event.get("subtype", "success") != "success"):
        return Ended(text, usage)
    message = text or "; ".join(map(str, event.get("errors") or ())) or str(reason or event.get("subtype"))
    codes = " ".join(str(source.get(name)) for source in (event, api_error) for name in _ERROR_CODE_FIELDS)
    if event.get("api_error") == "no_credential":
        status = 401
    connection_lost = reason == "api_error" and api_error.get("error") != "invalid_request"
    if not (isinstance(status, int) or connection_lost):
        return Ended(usage=usage, error=HarnessError(message))
    status = status if isinstance(status, int) else None
    return Ended(
        usage=usage, error=http_error(status, message, codes=codes, resets_at=resets_at, hints={401: AUTH_HINT})
    )


def _early_stop(event: Json, error_code: object) -> StopReason | None:
    """Return the stop reason for an ending that the agent caused, which Claude Code reports as an error."""
    if event.get("subtype") == "error_max_turns":
        return "max_turns"
    if event.get("subtype") == "error_max_budget_usd":
        return "max_tokens"
    if event.get("api_error_status"):
        return None
    if event.get("stop_reason") == "refusal":
        return "refusal"
    return "max_tokens" if error_code == "max_output_tokens" or event.get("stop_reason") == "max_tokens" else None


def _subagent_failure(text: str, resets_at: float | None) -> Iterator[Event]:
    """Fail the turn if the provider failed a sub-agent. Otherwise the agent would be scored for that failure."""
    error = _parse_subagent_error(text, resets_at)
    # A full context is the sub-agent's own fault, and not the provider's.
    if error.kind != ErrorKind.HARNESS and cause_of(400, text) != "too_large":
        yield Failed(error)


def _parse_subagent_error(text: str, resets_at: float | None) -> HarnessError:
    """Classify a sub-agent's error, which is reported only as text."""
    message = f"a sub-agent failed: {text}"
    found = _STATUS.search(text)
    status = int(found[1]) if found else 404 if "issue with the selected model" in text else None
    if status is None and cause_of(None, text) == "connection" and not _CONNECTION_ERROR.search(text):
        return HarnessError(message)
    return as_secondary_model_error(http_error(status, message, resets_at=resets_at))


def _retry_event(event: Json) -> Retrying:
    status, delay = event.get("error_status"), event.get("retry_delay_ms")
    seconds = delay / 1000 if isinstance(delay, int | float) else None
    retry_after = seconds if seconds and seconds > _MAX_OWN_DELAY else None
    status = status if isinstance(status, int) else None
    cause = f"HTTP {status}" if status else "a lost connection"
    message = f"time ran out while it waited to try again after {cause}."
    return Retrying(http_error(status, message, retry_after=retry_after), seconds)


def _message_usage(usage: object) -> Usage | None:
    return _tokens(usage, "input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens", "output_tokens")


def _session_usage(by_model: object) -> Usage | None:
    """Sum the closing event's `modelUsage`, since its `usage` leaves out sub-agents."""
    if not (isinstance(by_model, dict) and by_model):
        return None
    names = ("inputTokens", "cacheReadInputTokens", "cacheCreationInputTokens", "outputTokens")
    return total(_tokens(used, *names, cost=_cost(used)) or Usage() for used in by_model.values())


def _cost(used: object) -> float | None:
    match used:
        # A model that Claude Code doesn't know is given the prices of another model.
        case {"costUSD": int(cost) | float(cost), **rest} if rest.get("costBasis") != "unknown":
            return float(cost)
    return None


def _tokens(used: object, fresh: str, read: str, written: str, output: str, cost: float | None = None) -> Usage | None:
    counts = {name: n for name, n in used.items() if isinstance(n, int)} if isinstance(used, dict) else {}
    whole_input = sum(counts.get(name, 0) for name in (fresh, read, written))
    if not whole_input:  # No request is empty: Claude Code writes 0 where the server reported nothing.
        return None
    return Usage(input_tokens=whole_input, cached_tokens=counts.get(read), output_tokens=counts.get(output), cost=cost)
