"""The same scripted steps leave the same files in the plain agent and in a trial.

The plain agent is the vendor's program with no sandbox, in a project that has the skill where the vendor's docs put it,
and a user who approves whatever it asks.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys

import pytest

from skilleval import Case, run_trial
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, GeminiCli
from skilleval.testing import Call
from skilleval.workspace.sandbox import BACKENDS
from tests.files import contents, git, make_wheel, skill_md, write

FOLDERS = {"claude": ".claude", "codex": ".agents", "gemini": ".gemini"}
MODELS = {"claude": "claude-sonnet-4-6", "codex": "gpt-5.5", "gemini": "gemini-2.5-pro"}
SKILL = {
    "SKILL.md": skill_md("memo", "Follow ../_shared/style.md and ../../references/tone.md."),
    "assets/template/memo.md": "Title\n",
    "assets/template/send.sh": "#!/bin/sh\n",
    "scripts/set-up.sh": '#!/bin/sh\ncd "$(dirname "$0")/.." && mkdir node_modules && echo ready >node_modules/state\n',
    "lib/eval/count.py": "print(3)\n",
    "config/triggers.yaml": "on_push: deploy\n",
    ".env.example": "KEY=\n",
}
SHARED = {"skills/_shared/style.md": "Be brief.\n", "references/tone.md": "Be kind.\n"}


def steps(folder):
    skill = f"{folder}/skills/memo"
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    fetch = f"import urllib.request as r; print(r.urlopen('http://127.0.0.1:{port}/out/memo.md').read())"
    commands = [
        f"cp -R {skill}/assets/latest/ out && echo Body >>out/memo.md && touch out/new.md",
        f"{skill}/scripts/set-up.sh && cat {skill}/node_modules/state {skill}/config/* {skill}/.env.example >state.txt",
        f"cd {skill} && cat ../_shared/style.md ../../references/tone.md >$OLDPWD/style.txt; cd - >/dev/null",
        f"python3 {skill}/lib/eval/count.py >count.txt; find {skill} -type f -name '*.md' | sort >found.txt",
        "pip install -q --no-index *.whl && python3 -c 'import dep; dep.main()' >dep.txt",
        # Codex ends a command's process group, with or without skilleval.
        f"setsid timeout 60 python3 -m http.server {port} --bind 127.0.0.1 >/dev/null 2>&1 &"
        " echo $! >$HOME/pid; sleep 0.5",
        f'for _ in $(seq 50); do python3 -c "{fetch}" >served.txt && break; sleep 0.1; done; kill $(cat $HOME/pid)',
    ]
    written = {
        ".npmrc": "fund=false\n",
        ".husky/pre-commit": "npm test\n",
        ".vscode/a.json": "{}\n",
        f"{skill}/notes.md": "n\n",
    }
    return [
        Call("Skill", {"skill": "memo"}),
        Call("Read", {"file_path": f"{folder}/references/tone.md"}),
        *(Call("Bash", {"command": command}) for command in commands),
        *(Call("Write", {"file_path": name, "content": text}) for name, text in written.items()),
        "Done.",
    ]


@pytest.fixture
def source(tmp_path):
    root = write(tmp_path / "source", {**SHARED, **{f"skills/memo/{name}": text for name, text in SKILL.items()}})
    (root / "skills/memo/assets/latest").symlink_to("template")
    make_wheel(tmp_path, "dep")
    return root


def run_plain(name, program, url, work, home):
    env = {"HOME": str(home), "TMPDIR": str(home / "tmp"), "PATH": f"{home}/venv/bin:{os.environ['PATH']}"}
    (home / "tmp").mkdir()
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    if name == "claude":
        answer = {"hookSpecificOutput": {"hookEventName": "PermissionRequest", "decision": {"behavior": "allow"}}}
        hook = {"type": "command", "command": f"echo '{json.dumps(answer)}'"}
        write(home, {".claude/settings.json": {"hooks": {"PermissionRequest": [{"hooks": [hook]}]}}})
        env |= {
            "ANTHROPIC_BASE_URL": url,
            "ANTHROPIC_API_KEY": "dummy",
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        }
        arguments = ["-p", "--permission-mode=default"]
    elif name == "codex":
        provider = f'[model_providers.p]\nname = "p"\nbase_url = "{url}/v1"\nenv_key = "KEY"\nwire_api = "responses"\n'
        quiet = (
            "check_for_update_on_startup = false\nanalytics.enabled = false\nfeatures = {plugins = false, apps = false}"
        )
        write(home, {".codex/config.toml": f'model_provider = "p"\nallow_login_shell = false\n{quiet}\n{provider}'})
        env |= {"KEY": "dummy"}
        arguments = ["exec", "--sandbox=danger-full-access", "-"]
    else:
        settings = {"security": {"auth": {"selectedType": "gemini-api-key"}}, "general": {"enableAutoUpdate": False}}
        write(home, {".gemini/settings.json": {**settings, "privacy": {"usageStatisticsEnabled": False}}})
        env |= {"GEMINI_API_KEY": "dummy", "GOOGLE_GEMINI_BASE_URL": url, "GEMINI_CLI_NO_RELAUNCH": "true"}
        arguments = ["--approval-mode=yolo", "--skip-trust"]
    argv = [program, f"--model={MODELS[name]}", *arguments]
    done = subprocess.run(argv, input="Go.", cwd=work, env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


def run_ours(harness, source, sandbox):
    case = Case("c", "Go.", files={wheel.name: wheel for wheel in source.parent.glob("*.whl")})
    trial = run_trial(case, harness, skills=source / "skills/memo", sandbox=sandbox, keep_workspace=True)
    [reply] = trial.replies
    assert [(call.arguments, call.output) for call in reply.tool_calls if call.failed] == []
    assert (trial.activated, reply.notes) == (True, ())
    return contents(trial.workspace)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_trial_leaves_the_same_files_as_the_plain_agent(
    name, request, source, serve, tmp_path, home, require_program
):
    program, before = request.getfixturevalue(name), contents(source)
    work = tmp_path / "project"
    shutil.copytree(source, work / FOLDERS[name], symlinks=True)
    shutil.copy(next(tmp_path.glob("*.whl")), work)
    git(work, "init -q")
    run_plain(name, program, serve(steps(FOLDERS[name])).url, work, home)
    plain = contents(work)
    assert {name: plain[name][1] for name in ("dep.txt", "served.txt", "style.txt", ".husky/pre-commit")} == {
        "dep.txt": b"installed\n",
        "served.txt": b"b'Title\\nBody\\n'\n",
        "style.txt": b"Be brief.\nBe kind.\n",
        ".husky/pre-commit": b"npm test\n",
    }
    for sandbox in ("bubblewrap", "landlock"):
        if reason := BACKENDS[sandbox][1]():
            require_program(f"{sandbox}: {reason}")
        url = serve(steps(FOLDERS[name])).url + "/v1" * (name == "codex")
        kind = {"claude": ClaudeCode, "codex": Codex, "gemini": GeminiCli}[name]
        assert run_ours(kind(MODELS[name], executable=program, base_url=url, api_key="dummy"), source, sandbox) == plain
    assert contents(source) == before


def test_api_agent_leaves_the_same_files_as_claude_code(source, serve, sandbox, claude):
    agents = [
        kind(MODELS["claude"], base_url=serve(steps(".claude")).url, api_key="dummy", **options)
        for kind, options in ((ApiAgent, {}), (ClaudeCode, {"executable": claude}))
    ]
    assert run_ours(agents[0], source, sandbox) == run_ours(agents[1], source, sandbox)


@pytest.mark.parametrize("route", ["../base/SKILL.md", "../../commands/base.md"])
@pytest.mark.parametrize("name", [*FOLDERS, "api"])
def test_a_skill_or_command_that_is_referred_to_can_be_read_and_is_not_offered(name, route, request, serve, tmp_path):
    files = {"top/SKILL.md": skill_md("top", f"Read {route} first."), f"top/{route}": skill_md("other-name", "RULES")}

    def script(asked):
        if not asked.calls:
            return Call("Skill", {"skill": "top"})
        elsewhere = re.search(r"files are in (\S+)\. ", asked.text)
        assert bool(elsewhere) == ("commands" in route)
        folder = elsewhere[1] if elsewhere else f"{FOLDERS.get(name, '.claude')}/skills/top"
        return Call("Read", {"file_path": os.path.normpath(f"{folder}/{route}")}) if len(asked.calls) == 1 else "Done."

    model = serve(script)
    options = {"base_url": model.url + "/v1" * (name == "codex"), "api_key": "dummy"}
    options |= {} if name == "api" else {"executable": request.getfixturevalue(name)}
    kind = {"claude": ClaudeCode, "codex": Codex, "gemini": GeminiCli, "api": ApiAgent}[name]
    harness = kind(MODELS.get(name, MODELS["claude"]), **options)
    trial = run_trial(Case("c", "Go."), harness, skills=write(tmp_path / "skills", files) / "top")
    assert (trial.activated, list(model.requests[-1].skills)) == (True, ["top"])
    assert "RULES" in model.requests[-1].calls[-1].output
