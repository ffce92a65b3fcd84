"""An agent of a user's own, for the contract test: a tool loop on the Messages API, as a function and as a program."""

import json
import os
import sys
import urllib.request
from pathlib import Path

LISTING = "The following skills are available for use with the Skill tool:\n\n"


def post(url, body, **headers):
    headers = {"Content-Type": "application/json", "Accept": "application/json", **headers}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, json.dumps(body).encode(), headers), timeout=100) as response:
        return json.load(response)


def converse(url, turn, work, skills, tools):
    """`tools` maps names to functions of the arguments."""
    tools = {
        "Skill": lambda given: (skills / given["skill"] / "SKILL.md").read_text(),
        "Write": lambda given: str((work / given["file_path"]).write_text(given["content"])),
        **tools,
    }
    listing = "\n".join(f"- {skill.name}: a skill" for skill in skills.iterdir())
    messages = [{"role": earlier["role"], "content": earlier["text"]} for earlier in turn["history"]]
    messages.append({"role": "user", "content": turn["prompt"]})
    body = {
        "model": "claude-sonnet-4-6",
        "max_tokens": 1000,
        "system": f"{turn['system'] or 'Be helpful.'}\n\n{LISTING + listing if listing else ''}",
        "tools": [{"name": name, "input_schema": {"type": "object"}} for name in tools],
        "messages": messages,
    }
    while True:
        content = post(f"{url}/v1/messages", body, **{"anthropic-version": "2023-06-01"})["content"]
        if not (uses := [block for block in content if block["type"] == "tool_use"]):
            return content[0]["text"]
        results = [
            {"type": "tool_result", "tool_use_id": use["id"], "content": tools[use["name"]](use["input"])}
            for use in uses
        ]
        messages += {"role": "assistant", "content": content}, {"role": "user", "content": results}


def over_mcp(method, **params):
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    token = os.environ["SKILLEVAL_MCP_TOKEN"]
    return post(os.environ["SKILLEVAL_MCP_URL"], body, Authorization=f"Bearer {token}")["result"]


def remote(name):
    return lambda given: over_mcp("tools/call", name=name, arguments=given)["content"][0]["text"]


if __name__ == "__main__":
    listed = over_mcp("tools/list")["tools"] if "SKILLEVAL_MCP_URL" in os.environ else []
    offered = {tool["name"]: remote(tool["name"]) for tool in listed}
    print(converse(sys.argv[1], json.load(sys.stdin), Path.cwd(), Path(os.environ["SKILLEVAL_SKILLS"]), offered))
