"""Following a running program for as long as its events matter."""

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

# MERGED FROM harnesses.cli.progress: One turn's events, folded into a reply or into the reason why there is none.


_TIME_TO_EXIT = 3  # seconds after the closing event, in which a program saves its session
_FAIR_WAIT = 0.1  # of a turn's time, which may go to the provider's delays before a timeout is no longer the agent's


@frozen
class Session:
    """A reply's `state`: what to resume, and the running total of its turns that came to an end."""

    id: str
    spent: Usage | None


class Progress:
    """What is known of a turn so far. `tool_names` gives the caller's tools their own names back."""

    def __init__(self, resumed: Session | None, tool_names: Mapping[str, str]) -> None:
        self._tool_names = tool_names
        self._steps: set[str] = set()
        self._unlisted: Mapping[str, str] = {}
        self._preloaded: list[str] = []
        self._notes: list[str] = []
        self._session = resumed.id if resumed else None
        self._before = resumed.spent if resumed else None
        self._calls: dict[str, ToolCall] = {}
        self._usages: dict[str, Usage] = {}
        self._last_message: str | None = None
        self._text = ""
        self._answered = False
        self._retrying: HarnessError | None = None
        self._wait: tuple[float, float] | None = None  # when the open wait began, and its length at most
        self._waited = 0.0
        self._ended: Ended | None = None
        self._ended_at = 0.0
        self._started = self._heard_at = time.monotonic()
        self.began = False
        self.cut_short: StopReason | None = None
        self.failure: HarnessError | None = None

    def add(self, event: Event) -> None:
        self.began = True
        if isinstance(event, Answered | Returned):
            self._heard_at = time.monotonic()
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
                self.cut_short = "max_turns"
            case Retracted():
                self._steps, self._calls, self._text, self._last_message = set(), {}, "", None
            case Ended():
                self._ended, self._ended_at = event, time.monotonic()

    def finished_calls(self) -> list[ToolCall]:
        """Those with a result: one that is still open may yet be refused."""
        return [call for call in self._calls.values() if call.output is not None]

    def lingers(self) -> bool:
        """Whether the program has said its last and still does not exit."""
        return self._ended is not None and time.monotonic() - self._ended_at > _TIME_TO_EXIT

    def silence(self) -> float:
        """For how many seconds the program has been waiting for the model."""
        return time.monotonic() - self._heard_at if len(self.finished_calls()) == len(self._calls) else 0

    def waited(self) -> float:
        """The seconds that the program has spent between failed requests and their retries."""
        began, longest = self._wait or (0, 0)
        return self._waited + min(time.monotonic() - began, longest)

    def usage(self) -> Usage | None:
        """This turn's usage, or `None` if no model call is known of."""
        if self._ended and self._ended.usage:
            return (
                usage_since(self._ended.usage, self._before or Usage())
                if self._ended.running_total
                else self._ended.usage
            )
        if self._usages:
            return evolve(total(self._usages.values()), partial=True)
        return Usage() if self._answered else None

    def reply(self, *, timed_out: bool) -> Reply | None:
        """Raises `HarnessError` if the agent got no fair try. `None` means that the events just broke off."""
        if self.failure:
            raise self.failure
        if self.cut_short:
            return self._reply(self.cut_short)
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
        if (waited := self.waited()) > _FAIR_WAIT * (time.monotonic() - self._started):
            message = f"time ran out, and {waited:.0f} s of it had gone to waiting for the provider between retries."
            raise HarnessError(f"{message} Raise timeout, or lower concurrency.", kind=ErrorKind.TIMEOUT)
        return self._reply("timeout")

    def _reply(self, stop_reason: StopReason) -> Reply:
        closing, streamed = self._ended.text if self._ended else "", self._text
        spent = self._before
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
    """Feeds `progress`. Once the turn is decided, nothing that the program does until it is dead counts."""

    def __init__(self, reader: Reader, progress: Progress, request: Request) -> None:
        self._reader, self._progress, self._request = reader, progress, request
        self._process: Process | None = None
        self._stderr_read = 0

    def is_over(self) -> bool:
        """Asked several times a second, since a program can go on without printing anything."""
        return self._take(self._reader.recorded()) or self._take(self._complaints()) or self._progress.lingers()

    def follow(self, process: Process) -> None:
        self._process = process
        for event in json_objects(process.lines()):
            if self._take(self._reader.recorded()) or self._take(self._reader.printed(event)):
                return
        if not self._take(self._reader.recorded()):
            self._take(self._reader.finished(process.returncode, process.stderr.text()))

    def _complaints(self) -> Iterable[Event]:
        text = self._process.stderr.text() if self._process else ""
        start, self._stderr_read = self._stderr_read, text.rfind("\n") + 1
        return self._reader.complained(text[start : self._stderr_read])

    def _take(self, events: Iterable[Event]) -> bool:
        progress = self._progress
        if progress.failure or progress.cut_short:
            return True
        for event in events:
            progress.add(event)
            if isinstance(event, Returned) and self._request.should_stop(progress.finished_calls()):
                for last in self._reader.before_stop():
                    progress.add(last)
                progress.cut_short = "stopped"
            if progress.failure or progress.cut_short:
                return True
        return False
