"""Follow a running program, and build the turn's reply or error from its events."""

import math
import time
from collections.abc import Iterable, Mapping

from attrs import evolve, frozen

from skilleval.core.conversation import Reply, Request, StopReason, ToolCall
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.text import encodable
from skilleval.core.usage import Usage, total, usage_since
from skilleval.harnesses.cli.events import (
    Answered,
    Began,
    Called,
    Ended,
    Event,
    Failed,
    Forked,
    Listed,
    Noted,
    OutOfTurns,
    Preloaded,
    Reader,
    Retracted,
    Retrying,
    Returned,
    json_objects,
)
from skilleval.workspace.process import Process

_EXIT_TIMEOUT = 3  # seconds after the closing event, for the program to save its session
# If more than this share of a turn went to waits between retries, a timeout is the provider's fault and is an error.
_MAX_RETRY_WAIT_SHARE = 0.1


@frozen
class Session:
    """A reply's `state`: the session to resume, and the total usage of its completed turns."""

    id: str
    spent: Usage | None


class Progress:
    """Collects the events of one turn. `tool_names` maps the MCP names of the caller's tools to their own names."""

    def __init__(self, resumed: Session | None, tool_names: Mapping[str, str]) -> None:
        self._tool_names = tool_names
        self._steps: set[str] = set()
        self._unlisted: Mapping[str, str] = {}
        self._preloaded: list[str] = []
        self._notes: list[str] = []
        self._session = resumed.id if resumed else None
        self._earlier_usage = resumed.spent if resumed else None
        self._calls: dict[str, ToolCall] = {}
        self._usages: dict[str, Usage] = {}
        self._last_message: str | None = None
        self._text = ""
        self._answered = False
        self._retrying: HarnessError | None = None
        self._wait: tuple[float, float] | None = None  # the start and the maximum length of the current wait
        self._waited = 0.0
        self._ended: Ended | None = None
        self._ended_at = 0.0
        self._started = self._last_activity_at = time.monotonic()
        self.has_events = False
        self.stop_reason: StopReason | None = None
        self.failure: HarnessError | None = None

    def add(self, event: Event) -> None:
        self.has_events = True
        if isinstance(event, Answered | Returned):
            self._last_activity_at = time.monotonic()
        match event:
            case Began(session):
                self._session = session
            case Answered(message, text, usage, is_step, continues):
                self._answered, self._retrying = True, None
                self._waited, self._wait = self.waited(), None
                if is_step:
                    self._ended = None
                    self._steps.add(message)
                if usage:
                    self._usages[message] = usage
                if message == self._last_message and (continues or text.strip()):
                    self._text += text if continues else f"\n\n{text}"
                elif text.strip():
                    self._text, self._last_message = text, message
            case Called(id, call):
                if name := self._tool_names.get(call.name):
                    call = evolve(call, name=name, native_name=call.native_name or call.name)
                step = self._calls[id].step if id in self._calls else len(self._steps) or None
                self._calls[id] = evolve(call, step=step)
            case Returned(id, output, failed) if id in self._calls:
                self._calls[id] = evolve(self._calls[id], output=encodable(output), failed=failed)
            case Forked(skill, str(id)):
                self.add(Returned(id, f"Launching skill: {skill}", failed=False))
            case Retrying(error, seconds):
                self._retrying = error
                self._waited, self._wait = self.waited(), (time.monotonic(), math.inf if seconds is None else seconds)
            case Failed(error):
                self.failure = error
            case Listed(unlisted):
                self._unlisted = unlisted
            case Preloaded(skill):
                self._preloaded.append(skill)
            case Noted(text):
                self._notes.append(text)
            case OutOfTurns():
                self.stop_reason = "max_turns"
            case Retracted():
                self._steps, self._calls, self._text, self._last_message = set(), {}, "", None
            case Ended():
                self._ended, self._ended_at = event, time.monotonic()

    def finished_calls(self) -> list[ToolCall]:
        """Return the calls that have a result. A call without one may still be refused."""
        return [call for call in self._calls.values() if call.output is not None]

    def is_slow_to_exit(self) -> bool:
        """Return whether the time that the program gets to exit after its closing event has passed."""
        return self._ended is not None and time.monotonic() - self._ended_at > _EXIT_TIMEOUT

    def silence(self) -> float:
        """Return the seconds for which the program has been waiting for the model."""
        return time.monotonic() - self._last_activity_at if len(self.finished_calls()) == len(self._calls) else 0

    def waited(self) -> float:
        """Return the seconds that the program has spent between failed requests and their retries."""
        started, limit = self._wait or (0, 0)
        return self._waited + min(time.monotonic() - started, limit)

    def usage(self) -> Usage | None:
        """Return this turn's usage, or `None` if no model call was reported."""
        if self._ended and self._ended.usage:
            return (
                usage_since(self._ended.usage, self._earlier_usage or Usage())
                if self._ended.running_total
                else self._ended.usage
            )
        if self._usages:
            return evolve(total(self._usages.values()), partial=True)
        return Usage() if self._answered else None

    def reply(self, *, timed_out: bool) -> Reply | None:
        """Build the reply, or return `None` if the program exited without its closing event.

        Raises `HarnessError` if the turn failed for a reason that is not the agent's own.
        """
        if self.failure:
            raise self.failure
        if self.stop_reason:
            return self._reply(self.stop_reason)
        if ended := self._ended:
            if ended.error:
                if self._retrying and ended.error.retry_after is None:
                    ended.error.retry_after = self._retrying.retry_after
                raise ended.error
            if not (self._answered or (self.usage() or Usage()).tokens):
                raise HarnessError(f"it ended without asking the model, and said: {ended.text or 'nothing'}")
            return self._reply(ended.stop_reason)
        if not timed_out:
            return None
        if self._retrying:
            raise self._retrying
        if not self._answered:
            raise HarnessError(
                "the model did not answer in time. Check the service, or raise timeout.", kind=ErrorKind.TIMEOUT
            )
        if (waited := self.waited()) > _MAX_RETRY_WAIT_SHARE * (time.monotonic() - self._started):
            message = f"time ran out, and {waited:.0f} s of it had gone to waiting for the provider between retries."
            raise HarnessError(f"{message} Raise timeout, or lower concurrency.", kind=ErrorKind.TIMEOUT)
        return self._reply("timeout")

    def _reply(self, stop_reason: StopReason) -> Reply:
        closing, streamed = self._ended.text if self._ended else "", self._text
        spent = self._earlier_usage
        if self._ended and self._ended.usage:
            spent = self._ended.usage if self._ended.running_total else total((spent, self._ended.usage))
        return Reply(
            # The closing event may hold only the last part of the answer, or none of it.
            streamed if streamed.rstrip().endswith(closing.strip()) else closing,
            tool_calls=self._calls.values(),
            usage=self.usage() or Usage(),
            stop_reason=stop_reason,
            preloaded=list(dict.fromkeys(self._preloaded)),
            notes=list(dict.fromkeys(self._notes)),
            unlisted=self._unlisted,
            state=Session(self._session, spent) if self._session else None,
        )


class ProcessWatcher:
    """Passes a running program's events to `progress`. After a failure or an early stop, it ignores the rest."""

    def __init__(self, reader: Reader, progress: Progress, request: Request) -> None:
        self._reader, self._progress, self._request = reader, progress, request
        self._process: Process | None = None
        self._stderr_offset = 0

    def is_over(self) -> bool:
        """Return whether to stop the program. This is polled several times a second, since it may print nothing."""
        return (
            self._add_events(self._reader.read_session_files())
            or self._add_events(self._stderr_events())
            or self._progress.is_slow_to_exit()
        )

    def follow(self, process: Process) -> None:
        """Read the program's output until it exits or the turn is over."""
        self._process = process
        for event in json_objects(process.lines()):
            if self._add_events(self._reader.read_session_files()) or self._add_events(self._reader.read_output(event)):
                return
        if not self._add_events(self._reader.read_session_files()):
            self._add_events(self._reader.finished(process.returncode, process.stderr.text()))

    def _stderr_events(self) -> Iterable[Event]:
        text = self._process.stderr.text() if self._process else ""
        start, self._stderr_offset = self._stderr_offset, text.rfind("\n") + 1
        return self._reader.read_stderr(text[start : self._stderr_offset])

    def _add_events(self, events: Iterable[Event]) -> bool:
        """Add events until one fails or stops the turn, and return whether that has happened."""
        progress = self._progress
        if progress.failure or progress.stop_reason:
            return True
        for event in events:
            progress.add(event)
            if isinstance(event, Returned | Forked) and self._request.should_stop(self._calls_until(event)):
                for last in self._reader.before_stop():
                    progress.add(last)
                progress.stop_reason = "stopped"
            if progress.failure or progress.stop_reason:
                return True
        return False

    def _calls_until(self, event: Event) -> list[ToolCall]:
        """A fork that the prompt started counts as a call, since no limit on turns would end it."""
        started = [ToolCall("Skill", {"skill": event.skill})] if isinstance(event, Forked) and not event.id else []
        return [*self._progress.finished_calls(), *started]
