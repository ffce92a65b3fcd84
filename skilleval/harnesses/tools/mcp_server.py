"""A turn's tools, served over MCP to an agent that is a program."""

import contextlib
import hmac
import importlib.util
import math
import secrets
import socket
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from attrs import field, frozen

from skilleval.core.errors import Cancelled, HarnessError
from skilleval.harnesses.tools.binding import BoundTool

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Message, Receive, Scope, Send

MCP_SERVER_NAME = "app"  # The model sees it, so it does not hint at a test.
_importing = threading.Lock()


@frozen
class McpEndpoint:
    """Where the tools are. Every request needs the header `Authorization: Bearer <token>`."""

    name: str
    url: str
    token: str = field(repr=False)


def require_mcp() -> None:
    if importlib.util.find_spec("mcp") is None:
        raise HarnessError(
            'Tools and entities reach this agent over MCP. Run `pip install "mcp>=2.4"` (the `mcp` extra), '
            "or use ApiAgent."
        )


@contextlib.contextmanager
def serve(bound: Sequence[BoundTool]) -> Iterator[McpEndpoint]:
    """Streamable HTTP on loopback for as long as the block lasts. Calls that still run at its end are given up."""
    require_mcp()
    token, closing = secrets.token_urlsafe(32), threading.Event()
    with _importing:
        import asyncio

        import uvicorn

        app = _guarded(_application(bound, closing), token)
    config = uvicorn.Config(app, log_config=None, ws="none", interface="asgi3", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    # The socket listens already, so a caller that comes before the server is up only waits.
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

    tools = {tool.wire_name: tool for tool in bound}
    is_gemini = False

    async def list_tools(_context: Any, _params: object) -> types.ListToolsResult:
        return types.ListToolsResult(
            tools=[types.Tool(name=t.wire_name, description=t.description, input_schema=t.schema) for t in bound]
        )

    async def call_tool(_context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        text, failed = f'There is no tool "{params.name}".', True
        if tool := tools.get(params.name):
            try:
                # A time-out or a cancelled run ends the agent's program, and with it this server.
                text, failed = await asyncio.to_thread(tool._call, params.arguments or {}, math.inf, closing)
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

    async def noting_the_client(scope: "Scope", receive: "Receive", send: "Send") -> None:
        async def received() -> "Message":
            nonlocal is_gemini
            message = await receive()
            is_gemini = is_gemini or b'"name":"gemini-cli-mcp-client"' in message.get("body", b"")
            return message

        await app(scope, received, send)

    return noting_the_client


def _guarded(app: "ASGIApp", token: str) -> "ASGIApp":
    from starlette.responses import Response

    async def guard(scope: "Scope", receive: "Receive", send: "Send") -> None:
        answer = app
        if scope["type"] == "http":
            if not hmac.compare_digest(dict(scope["headers"]).get(b"authorization", b""), f"Bearer {token}".encode()):
                answer = Response(status_code=401)
            elif scope["method"] != "POST":  # A stream for the server's own messages would only delay its end.
                answer = Response(status_code=405, headers={"Allow": "POST"})
        await answer(scope, receive, send)

    return guard
