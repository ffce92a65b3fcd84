"""Running whole plugins in Claude Code: their commands and MCP servers, and the parts that did not start."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.core.conversation import Tool, possible_cause
from skilleval.core.errors import HarnessError
from skilleval.core.text import excerpt
from skilleval.harnesses.cli.events import Event, Failed, Json, Noted
from skilleval.reading.plugins import Plugin, servers_in


@frozen
class PluginServers:
    """The MCP servers of some plugins. One with a mock among `tools` is not started: the mock is there to spare it."""

    plugins: Sequence[Plugin]
    tools: Sequence[Tool]

    def rules(self) -> list[str]:
        """The rules that allow the tools of the servers that start."""
        return [prefix for prefix, _ in self._servers(mocked=False)]

    def settings(self, work: Path) -> dict[str, object]:
        """Keep all other servers out, as `--strict-mcp-config` does where no plugin has one to start."""
        if not self.rules():
            return {}
        return {
            "disabledMcpjsonServers": list(servers_in(folder / ".mcp.json" for folder in (work, *work.parents))),
            "deniedMcpServers": [{"serverName": name} for _, name in self._servers(mocked=True)],
        }

    def _servers(self, *, mocked: bool) -> Iterator[tuple[str, str]]:
        for plugin in self.plugins:
            for server in plugin.servers():
                prefix = plugin.tool_prefix(server)
                if any(tool.name.startswith(f"{prefix}__") for tool in self.tools) == mocked:
                    yield prefix, f"plugin:{plugin.name}:{server}"


def with_plugin_prefix(prompt: str, plugins: Sequence[Plugin]) -> str | None:
    """If the prompt begins with a plugin's command, return it with the full name, which `claude -p` needs."""
    if command := re.match(r"/(?:([^\s:]+):)?(\S+)", prompt):
        for plugin in (plugin for plugin in plugins if command[1] in (None, plugin.name)):
            if command[2].rpartition(":")[2] in plugin.files("commands"):
                return f"/{plugin.name}:{command[2]}{prompt[command.end() :]}"
    return None


def plugin_events(event: Json, plugins: Sequence[Plugin]) -> Iterator[Event]:
    """Report what did not start. A plugin that did not load at all ends the turn, since it would measure nothing."""
    match event:
        case {"subtype": "init", "plugins": list(loaded)}:
            errors = [
                excerpt(_without_paths(error.get("message"), plugins), 400)
                for error in _objects(event.get("plugin_errors"))
            ]
            for plugin in plugins:
                if plugin.name not in [each.get("name") for each in _objects(loaded)]:
                    cause = " ".join(errors) or "It gave no reason."
                    yield Failed(HarnessError(f'it did not load the plugin "{plugin.name}". {cause}'))
            yield from (Noted(possible_cause(f"a part of the plugin did not load: {error}")) for error in errors)
            for server in _objects(event.get("mcp_servers")):
                if server.get("status") in ("failed", "needs-auth"):
                    yield Noted(
                        possible_cause(f"the MCP server {server.get('name')} did not start ({server['status']}).")
                    )
        case {"subtype": "hook_response", "outcome": "error", "hook_name": str(name)}:
            said = excerpt(_without_paths(event.get("output"), plugins))
            yield Noted(possible_cause(f"the hook {name} failed, and said {said}."))


def _without_paths(text: object, plugins: Sequence[Plugin]) -> str:
    """A copy's path differs in each trial, so the report could not count its trials as one cause."""
    text = str(text or "")
    for plugin in plugins:
        text = text.replace(str(plugin.path), plugin.name)
    return text


def _objects(value: object) -> list[Json]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []
