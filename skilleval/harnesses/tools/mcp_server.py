"""An MCP server that offers a turn's tools to an agent that is a program."""

import contextlib
import hmac
import importlib.util
import math
import secrets
import socket
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from attrs import evolve, field, frozen

from skilleval.core.errors import Cancelled, HarnessError
from skilleval.harnesses.tools.binding import BoundTool

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Message, Receive, Scope, Send

MCP_SERVER_NAME = "app"  # The model sees it, so it does not hint at a test.
_import_lock = threading.Lock()


@frozen
class McpEndpoint:
    """The address of a running server. Every request needs the header `Authorization: Bearer <token>`."""

    name: str
    url: str
    token: str = field(repr=False)


def require_mcp() -> None:
    """Raise `HarnessError` if the optional `mcp` package is not installed."""
    if importlib.util.find_spec("mcp") is None:
        raise HarnessError(
            'Tools and entities reach this agent over MCP. Run `pip install "mcp>=2.4"` (the `mcp` extra), '
            "or use ApiAgent."
        )


@contextlib.contextmanager
def serve(bound: Sequence[BoundTool]) -> Iterator[McpEndpoint]:
    """Serve the tools over streamable HTTP on loopback until the block ends. Unfinished calls are then abandoned."""
    require_mcp()
    token, closing = secrets.token_urlsafe(32), threading.Event()
    with _import_lock:
        import asyncio

        import uvicorn

        app = _require_token(_application(bound, closing), token)
    config = uvicorn.Config(app, log_config=None, ws="none", interface="asgi3", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    # The socket listens already, so a client that connects before the server is up just waits.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        thread = threading.Thread(
            target=lambda: asyncio.run(server.serve([listener])), name="skilleval-mcp", daemon=True
        )
        thread.start()
        try:
            while not server.started:
                thread.join(0.002)
                if not thread.is_alive():
                    raise HarnessError("The MCP server for the tools did not start. The `uvicorn` logger says why.")
            yield McpEndpoint(MCP_SERVER_NAME, url, token)
        finally:
            closing.set()
            server.should_exit = True
            thread.join()


def _application(bound: Sequence[BoundTool], closing: threading.Event) -> "ASGIApp":
    import asyncio

    from mcp import types
    from mcp.server import Server

    # A timeout or a cancelled run ends the agent's program and then this server, so calls only watch `closing`.
    tools = {tool.wire_name: evolve(tool, cancel=closing) for tool in bound}
    is_gemini = False

    async def list_tools(_context: Any, _params: object) -> types.ListToolsResult:
        return types.ListToolsResult(
            tools=[types.Tool(name=t.wire_name, description=t.description, input_schema=t.schema) for t in bound]
        )

    async def call_tool(_context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        text, failed = f'There is no tool "{params.name}".', True
        if tool := tools.get(params.name):
            try:
                text, failed = await asyncio.to_thread(tool.call, params.arguments or {}, timeout=math.inf)
            except Cancelled:
                text = "The turn is over."
        return types.CallToolResult(
            content=[types.TextContent(type="text", text=text)],
            # Without this field, Gemini CLI parses the text into it and then refuses any JSON but an object, such as
            # a list. Other agents would show the model this field in place of the text.
            structured_content={"result": text} if is_gemini else None,
            is_error=failed,
        )

    server = Server(MCP_SERVER_NAME, on_list_tools=list_tools, on_call_tool=call_tool)
    app = server.streamable_http_app(json_response=True, stateless_http=True)

    async def detect_gemini(scope: "Scope", receive: "Receive", send: "Send") -> None:
        async def inspect_message() -> "Message":
            nonlocal is_gemini
            message = await receive()
            is_gemini = is_gemini or b'"name":"gemini-cli-mcp-client"' in message.get("body", b"")
            return message

        await app(scope, inspect_message, send)

    return detect_gemini


def _require_token(app: "ASGIApp", token: str) -> "ASGIApp":
    """Wrap the application so that it accepts only POST requests with the token."""
    from starlette.responses import Response

    async def guard(scope: "Scope", receive: "Receive", send: "Send") -> None:
        handler = app
        if scope["type"] == "http":
            if not hmac.compare_digest(dict(scope["headers"]).get(b"authorization", b""), f"Bearer {token}".encode()):
                handler = Response(status_code=401)
            elif scope["method"] != "POST":  # A stream for the server's own messages would only delay its end.
                handler = Response(status_code=405, headers={"Allow": "POST"})
        await handler(scope, receive, send)

    return guard
