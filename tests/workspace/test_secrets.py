"""Files of secrets are hidden and never copied, and redaction leaves ordinary words alone. All values are made up."""

import sys

import pytest

from skilleval import Case, Workspace, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import FunctionHarness
from tests.files import contents, write

SECRET = {
    **dict.fromkeys(
        [".env", ".env.local", ".env.production", "a/b/c/d/e/.env", "app/.envrc", ".dev.vars"], "A=made-up"
    ),
    **dict.fromkeys(
        [".pgpass", "a/.netrc", ".git-credentials", "ci/.ssh/key", "deploy/id_ed25519", ".pypirc"], "made-up"
    ),
    "web/.npmrc": "//registry.example/:_authToken=made-up",
    "assets/.npmrc": "registry=https://me:made-up@registry.example/",
    "config/prod.env": "DB_PASSWORD=made-up-value",
    "credentials.json": '{"client_secret": "made-up-value"}',
    "tls/server.pem": "-----BEGIN PRIVATE KEY-----\nmade-up",
}
HARMLESS = {
    **dict.fromkeys([".env.example", "a/.env.sample", ".env.local.template", ".envrc.dist"], "API_KEY=your-key-here"),
    **dict.fromkeys([".environment.md", "env.py", "docs/secrets.md", "deploy/id_ed25519.pub"], "public"),
    "template/.npmrc": "# options\nengine-strict=true\n@scope:registry=https://registry.example/\n",
    "config/app.env": "PORT=8000\nTOKEN=${TOKEN}",
    "schemas/credentials.json": '{"client_secret": {"type": "string"}}',
    "tls/ca.pem": "-----BEGIN CERTIFICATE-----",
}


def readable(workspace, root):
    return {name for name in SECRET | HARMLESS if workspace.run(["cat", root / name]).stdout}


def test_secrets_are_hidden_at_any_depth_of_the_skills_repository(make_skill, tmp_path, sandbox):
    write(tmp_path, {**SECRET, **HARMLESS, ".git/HEAD": ""})
    with Workspace(make_skill(), sandbox=sandbox) as workspace:
        assert readable(workspace, tmp_path) == set(HARMLESS)


def test_secrets_are_hidden_around_the_working_directory_and_at_home(tmp_path, home, sandbox, monkeypatch):
    monkeypatch.chdir(write(tmp_path, {**SECRET, **HARMLESS, ".git/HEAD": ""}) / "docs")
    at_home = [".env.local", ".pgpass", ".config/git/credentials", ".config/pip/pip.conf", ".aws/credentials"]
    write(home, dict.fromkeys(at_home, "made-up"))
    with Workspace(sandbox=sandbox) as workspace:
        assert readable(workspace, tmp_path) == set(HARMLESS)
        assert workspace.run(["cat", *(home / name for name in at_home)]).stdout == ""


def test_a_package_beside_a_secret_can_still_be_imported(tmp_path, sandbox, monkeypatch):
    monkeypatch.chdir(
        write(tmp_path, {"app/.env": "A=made-up", "app/main.py": "import part", "app/part.py": "print(1)"})
    )
    with Workspace(sandbox=sandbox) as workspace:
        assert workspace.run([sys.executable, tmp_path / "app/main.py"]).stdout == "1\n"


def test_no_secret_is_copied_with_a_skill_even_through_a_link(make_skill, tmp_path):
    skill = make_skill(files=SECRET | HARMLESS)
    write(tmp_path, {".git/HEAD": "", ".env.local": "A=made-up"})
    (skill / "settings").symlink_to("../../.env.local")
    with Workspace(skill) as workspace:
        assert set(contents(workspace.link_skills("s") / "greeter")) == {"SKILL.md", *HARMLESS}


@pytest.mark.parametrize(
    ("name", "value", "is_redacted"),
    [
        ("POSTGRES_PASSWORD", "postgres", False),
        ("ADMIN_PASSWORD", "Password", False),
        ("APP_SECRET", "development", False),
        ("SORT_KEY", "created_at", False),
        ("DATABASE_URL", "postgres://app:changeme@db/app", False),
        ("DB_PASSWORD", "postgres-7f3a", True),
        ("DB_PASSWORD", "xkcdqwrtzplm", True),
        ("DB_PASSWORD", "aBeCiDoFuGa", True),
        ("DB_PASSWORD", "correcthorsebatterystaple", True),
    ],
)
def test_ordinary_words_are_not_redacted(monkeypatch, name, value, is_redacted):
    monkeypatch.setenv(name, value)
    trial = run_trial(Case("c", "Go.", [Contains(value)]), FunctionHarness(lambda *_: f"It uses {value}."))
    assert [value in text for text in (trial.replies[0].text, trial.verdicts[0].text)] == [not is_redacted] * 2


def test_a_proxy_whose_password_is_a_word_is_still_not_passed_on(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "http://me:password@127.0.0.1:9")
    with Workspace() as workspace:
        assert workspace.run(["printenv", "HTTPS_PROXY"]).stdout == ""
