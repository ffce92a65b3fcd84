"""Workarounds and checks for the servers of open models, such as Ollama and vLLM.

Such a server may leave reasoning or tool calls in the text, lose a tool call, drop the tools or truncate the input,
all without an error.
"""

import json
import re
from collections.abc import Collection, Iterable

from attrs import evolve

from skilleval.core.conversation import ToolCall
from skilleval.core.errors import ErrorKind, HarnessError
from skilleval.core.text import excerpt
from skilleval.core.usage import Usage
from skilleval.harnesses.api.providers.base import (
    PROBE_HEADER,
    Answer,
    Provider,
    Question,
    ToolSpec,
    assign_call_ids,
    parse_tool_call,
)

TEMPLATE_HINT = "Use a model whose chat template has tools, and check the server's tool-call parser."

_VENDOR_MODEL = re.compile(r"claude|gemini|codex|gpt-(?!oss)|(?:^|/)o\d", re.IGNORECASE)
_THINKING = re.compile(r"\s*(?:<(think|thought)>.*?(?:</\1>|\Z)|\[THINK\].*?(?:\[/THINK\]|\Z))\s*", re.DOTALL)
_END_OF_THINKING = re.compile(r"</think>[ \t]*(?:\n\s*|\Z)")
_CALL_MARKER = re.compile(r"^[ \t]*(?:<tool_call>|\[TOOL_CALLS\]|<\|python_tag\|>|(?=<function=))", re.MULTILINE)
_LEADING_SEPARATORS = re.compile(r"\A(?:\s|[;,]|</?tool_call>|\[TOOL_CALLS\])*")
_FENCED = re.compile(r"```\w*\n(.*)```", re.DOTALL)
_XML_CALL = re.compile(r"<function=([\w.-]+)>(.*?)</function>", re.DOTALL)
_XML_ARGUMENT = re.compile(r"<parameter=([\w.-]+)>\n?(.*?)\n?</parameter>", re.DOTALL)
_DECODER = json.JSONDecoder(strict=False)
_EMPTY_ANSWER_TOKENS = 4  # output tokens: the end marker and a little white space

_PROBE_WORDS = 400
_PROBE_TOOL = ToolSpec(
    "count",
    " ".join(["one two three four"] * (_PROBE_WORDS // 4)),
    {"type": "object", "properties": {"up_to": {"type": "integer"}}},
)
_WORD = re.compile(r"[A-Za-z]+")
_SMALLEST_CONTEXT = 1000  # tokens


def is_open_model(model: str) -> bool:
    """Whether anybody can host the model. The three vendors' own models need no such workarounds."""
    return not _VENDOR_MODEL.search(model)


def without_reasoning(answer: Answer) -> Answer:
    """Remove the reasoning from the start of an answer's text."""
    text = answer.text
    while thinking := _THINKING.match(text):
        text = text[thinking.end() :]
    # Some templates put the opening tag in the prompt, so the model writes only the closing one.
    end = _END_OF_THINKING.search(text)
    if end and text == answer.text and not re.search(r"<think>|```", text[: end.start()]):
        text = text[end.end() :]
    return answer if text == answer.text else evolve(answer, text=text, reasoned=True)


def with_calls_from_text(answer: Answer, tools: Collection[str]) -> Answer:
    """Extract the tool calls that the server left in an answer's text. Raises `HarnessError` if one is lost."""
    if answer.calls or answer.cut_off:
        return answer
    text = answer.text.strip()
    if not text and not answer.reasoned and (answer.usage.output_tokens or 0) > _EMPTY_ANSWER_TOKENS:
        raise HarnessError(
            "The model wrote an answer, but the server returned neither text nor a tool call. It has probably "
            "discarded a call that was malformed, or that named no tool on offer. Use a model that is better at tools, "
            "or check the server's chat template and tool-call parser.",
            kind=ErrorKind.API,
        )
    marker = next(
        (marker for marker in _CALL_MARKER.finditer(text) if text.count("```", 0, marker.start()) % 2 == 0), None
    )
    if marker:
        prose, calls = text[: marker.start()].strip(), _parse_calls(text[marker.end() :])
        if not calls:
            problem = f"The server returned a tool call as text, which can't be read: {excerpt(text[marker.start() :])}"
            raise HarnessError(f"{problem} {TEMPLATE_HINT}", kind=ErrorKind.API)
    else:
        # Without a marker, JSON may be the answer that was asked for, unless it names the agent's own tools.
        fenced = _FENCED.fullmatch(text)
        prose, calls = "", _parse_calls(fenced[1] if fenced else text, whole=True)
        if not (calls and all(call.name in tools for call in calls)):
            return answer
    ids = assign_call_ids([{} for _ in calls], "id")
    return evolve(answer, text=prose, calls=dict(zip(ids, calls, strict=True)), calls_were_text=True)


def _parse_calls(text: str, *, whole: bool = False) -> list[ToolCall]:
    """Parse the calls at the start of `text`. With `whole`, return none if any other text follows."""
    calls: list[ToolCall] = []
    while text := _LEADING_SEPARATORS.sub("", text, count=1):
        if xml := _XML_CALL.match(text):
            calls.append(parse_tool_call(xml[1], dict(_XML_ARGUMENT.findall(xml[2])) or xml[2].strip()))
            text = text[xml.end() :]
            continue
        try:
            value, end = _DECODER.raw_decode(text)
        except (ValueError, RecursionError):
            return [] if whole else calls
        for entry in value if isinstance(value, list) else [value]:
            match entry:
                case {"name": str(name), "arguments": arguments} | {"name": str(name), "parameters": arguments}:
                    calls.append(
                        parse_tool_call(name, arguments if isinstance(arguments, str) else json.dumps(arguments))
                    )
                case _:
                    return []
        text = text[end:]
    return calls


def tools_probe(provider: Provider) -> Question:
    """A request that is nearly all tool description. Its token count shows whether the server drops tools."""
    return Question(
        system="Answer in one word.",
        items=provider.message("user", ["Hello."]),
        tools=[_PROBE_TOOL],
        options={},
        settings={provider.length_field: 16},  # the minimum of the Responses API
        headers={PROBE_HEADER: "tools"},
    )


def shows_dropped_tools(probe: Usage, other: Usage) -> bool:
    """Whether the probe's input was too short to include its tool. `other` is the usage of a longer request."""
    # `other` rules out a server that reports the same count for every request.
    return 0 < (probe.input_tokens or 0) < min(_PROBE_WORDS // 2, other.input_tokens or 0)


def require_whole_input(usage: Usage, earlier: Usage | None, texts: Iterable[str]) -> None:
    """Raise `HarnessError` if the model read fewer tokens than `texts` have words. Ollama truncates silently."""
    read, before = usage.input_tokens or 0, (earlier and earlier.input_tokens) or 0
    if read >= _SMALLEST_CONTEXT or 0 < read < before:
        words = sum(len(_WORD.findall(text)) for text in texts)
        if read < 0.9 * words:
            raise HarnessError(
                f"The server showed the model only {read:,} tokens of a conversation of {words:,} words. "
                "Raise its context length (for Ollama, OLLAMA_CONTEXT_LENGTH).",
                kind=ErrorKind.API,
            )
