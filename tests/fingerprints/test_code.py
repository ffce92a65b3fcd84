"""A function counts by all that it reads, but not by what it only records, or by where it lies."""

import contextlib
import functools
import itertools
import sqlite3
import sys
import tempfile
from pathlib import Path

import pytest

from skilleval import Case, Reply, Results, Suite, load_skill, plan_suite, run_suite, run_trial
from skilleval.assertions import Contains
from skilleval.fingerprints.parts import checks_digest
from skilleval.harnesses import ApiAgent, FunctionHarness
from tests.files import write

HEAD = """
import argparse, collections, dataclasses, decimal, enum, functools, itertools, json, logging, operator, os, queue
import random, re, string, threading, types, typing
from pathlib import Path
import attrs, pydantic
"""

# Each defines `f`, which answers with what stands for @@. Any other files follow it.
READS = {
    "a global": "MODEL = '@@'\ndef f(*_): return MODEL",
    "a name like a secret's": "ANSWER_KEY = 'the-answer-@@'\ndef f(*_): return ANSWER_KEY",
    "a name like a token's": "magic_token = 'abcdefgh@@'\ndef f(*_): return magic_token",
    "a closure": "def make(word): return lambda *_: word\nf = make('@@')",
    "a helper's helper": "def a(): return '@@'\ndef b(): return a()\ndef f(*_): return b()",
    "a cached helper": "@functools.cache\ndef a(): return '@@'\ndef f(*_): return a()",
    "a decorator's argument": "def says(word): return lambda g: functools.wraps(g)(lambda *_: word)\n"
    "@says('@@')\ndef f(*_): pass",
    "a dispatched helper": "@functools.singledispatch\ndef a(x): return '@@'\ndef f(*_): return a(1)",
    "a partial's list": "def g(words, *_): return words[0]\nf = functools.partial(g, ['@@'])",
    "a default's list": "WORDS = ['@@']\ndef f(*_, words=WORDS): return words[0]",
    "a function's attribute": "def f(*_): return f.word\nf.word = '@@'",
    "a table of functions": "TABLE = {'a': lambda: '@@'}\ndef f(*_): return TABLE['a']()",
    "a namespace": "N = types.SimpleNamespace(word='@@')\ndef f(*_): return N.word",
    "parsed arguments": "N = argparse.Namespace(word='@@')\ndef f(*_): return N.word",
    "a template": "T = string.Template('@@')\ndef f(*_): return T.substitute()",
    "a deque": "D = collections.deque(['@@'])\ndef f(*_): return D[0]",
    "a decimal": "D = decimal.Decimal('@@')\ndef f(*_): return str(D)",
    "an item getter": "get = operator.itemgetter(@@)\ndef f(*_): return str(get(range(99)))",
    "a bound method of text": "fill = '@@{}'.format\ndef f(*_): return fill('')",
    "a bound method of a pattern": "sub = re.compile('(@@)?x').sub\ndef f(*_): return sub('', 'x')",
    "an enum's value": "class E(enum.Enum):\n A = '@@'\nA = E.A\ndef f(*_): return A.value",
    "an enum": "class E(enum.Enum):\n A = '@@'\ndef f(*_): return E.A.value",
    "a class's dict": "class A:\n D = {'a': '@@'}\n def __call__(self, *_): return self.D['a']\nf = A()",
    "a base class": "class A:\n def word(self): return '@@'\nclass B(A):\n def go(self, *_): return self.word()\n"
    "f = B().go",
    "a constructor": "class A:\n def __init__(self): self.word = '@@'\ndef f(*_): return A().word",
    "a special method": "class A:\n def __str__(self): return '@@'\na = A()\ndef f(*_): return str(a)",
    "a nested class": "class A:\n class B:\n  WORD = '@@'\ndef f(*_): return A.B.WORD",
    "a cached property": "class A:\n @functools.cached_property\n def word(self): return '@@'\na = A()\n"
    "def f(*_): return a.word",
    "an attribute with a setter": "class A:\n def set_word(self, word): self.word = word\n"
    " def __call__(self, *_): return self.word\nf = A()\nf.set_word('@@')",
    "an attribute that is tidied": "class A:\n def __call__(self, *_):\n  self.word = self.word.strip()\n"
    "  return self.word\nf = A()\nf.word = '@@ '",
    "a dataclass's factory": "@dataclasses.dataclass\nclass A:\n"
    " words: list = dataclasses.field(default_factory=lambda: ['@@'])\ndef f(*_): return A().words[0]",
    "an attrs default": "@attrs.frozen\nclass A:\n word: str = '@@'\ndef f(*_): return A().word",
    "a named tuple's default": "class A(typing.NamedTuple):\n word: str = '@@'\ndef f(*_): return A().word",
    "a pydantic rule": "class A(pydantic.BaseModel):\n n: int = pydantic.Field(ge=@@)\ndef f(*_): return str(A(n=99))",
    "a nested pydantic type": "class A(pydantic.BaseModel):\n n: typing.Literal[1, @@]\n"
    "class B(pydantic.BaseModel):\n a: list[A] | None = None\ndef f(*_): return str(B())",
    "a pydantic validator": "class A(pydantic.BaseModel):\n n: int\n @pydantic.field_validator('n')\n @classmethod\n"
    " def more(cls, n): return n + @@\ndef f(*_): return str(A(n=0))",
    "a pydantic instance": "class A(pydantic.BaseModel):\n word: str\na = A(word='@@')\ndef f(*_): return a.word",
    "a type adapter": "T = pydantic.TypeAdapter(typing.Annotated[int, pydantic.Field(le=@@)])\n"
    "def f(*_): return str(T.validate_python(1))",
    "a setting beside a counter": "S = {'word': '@@', 'calls': 0}\ndef f(*_):\n S['calls'] += 1\n return S['word']",
    "a list that is used up": "WORDS = ['@@'] * 9\ndef f(*_): return WORDS.pop()",
    "an iterator": "WORDS = iter(['@@'] * 9)\ndef f(*_): return next(WORDS)",
    "a cycle": "WORDS = itertools.cycle(['@@'])\ndef f(*_): return next(WORDS)",
    "an environment variable": "os.environ['WORD_OF_TEST'] = '@@'\ndef f(*_): return os.environ['WORD_OF_TEST']",
    "a variable like a folder's": "os.environ['WORD_TEMP'] = '@@'\ndef f(*_): return os.environ['WORD_TEMP']",
    "a file in a tuple": (
        "A = (os.path.abspath('a.txt'),)\ndef f(*_): return [open(a).read() for a in A]",
        {"a.txt": "@@"},
    ),
    "a variable by getenv": "os.environ['WORD_OF_TEST'] = '@@'\ndef f(*_): return os.getenv('WORD_OF_TEST')",
    "a module": ("import own\ndef f(*_): return own.WORD", {"own.py": "WORD = '@@'"}),
    "a module by getattr": ("import own\ndef f(*_): return getattr(own, 'WO' + 'RD')", {"own.py": "WORD = '@@'"}),
    "a package": ("import own.a.b\ndef f(*_): return own.a.b.word()", {"own/a/b.py": "def word(): return '@@'"}),
    "an inner import": ("def f(*_):\n import own\n return own.word()", {"own.py": "def word(): return '@@'"}),
    "an inner import from": ("def f(*_):\n from own import a\n return a.WORD", {"own/a.py": "WORD = '@@'"}),
    "a file in a folder": ("D = Path(__file__).parent\ndef f(*_): return (D / 'a.txt').read_text()", {"a.txt": "@@"}),
    "a file beside it": ("def f(*_): return Path(__file__).with_name('a.txt').read_text()", {"a.txt": "@@"}),
    "a file by a relative name": ("def f(*_):\n with open('d/a.txt') as file: return file.read()", {"d/a.txt": "@@"}),
    "a file by a name in text": (
        "A = os.path.abspath('a.txt')\ndef f(*_): return Path(A).read_text()",
        {"a.txt": "@@"},
    ),
    "a file by os.path": (
        "D = os.path.dirname(__file__)\ndef f(*_):\n path = os.path.join(D, 'a.txt')\n return Path(path).read_text()",
        {"a.txt": "@@"},
    ),
    "any file of a folder": (
        "D = Path('d').absolute()\ndef f(*given): return (D / f'{len(given) // 9}.txt').read_text()",
        {"d/0.txt": "@@"},
    ),
    "a folder of an object": (
        "class A:\n def __call__(self, *_): return next(self.folder.glob('*')).read_text()\n"
        "f = A()\nf.folder = Path('d').absolute()",
        {"d/a.txt": "@@"},
    ),
    "a script that it starts": (
        "import subprocess, sys\ndef f(*_): return subprocess.check_output([sys.executable, 'a.py'], text=True)",
        {"a.py": "import b", "b.py": "print(@@)"},
    ),
}

# Each defines `f`, which keeps a record as it runs.
RECORDS = {
    "a list": "calls = []\ndef f(*given): calls.append(given)",
    "a counted list": "calls = []\ndef f(*given):\n calls.append(given)\n return len(calls)",
    "a list that it reads back": "calls = []\ndef f(*given):\n calls.append(1)\n return calls[-1]",
    "a list in a closure": "def make():\n calls = []\n return lambda *given: calls.append(given)\nf = make()",
    "a list through an alias": "calls = []\ndef f(*given):\n own = calls\n own.append(given)",
    "a list through a helper": "calls = []\ndef note(into, x): into.append(x)\ndef f(*given): note(calls, given)",
    "a list that a helper fills": "calls = []\ndef z(): calls.append(1)\ndef f(*_): return z(), len(calls)",
    "a list in a partial": "def g(calls, *given): calls.append(given)\nf = functools.partial(g, [])",
    "a list as a default": "def f(*given, calls=[]): calls.append(given)",
    "a bound append": "calls = []\nnote = calls.append\ndef f(*given): note(given)",
    "a global count": "n = 0\ndef f(*_):\n global n\n n += 1\n return n",
    "a count on the function": "def f(*_): f.n += 1\nf.n = 0",
    "a counter": "n = collections.Counter()\ndef f(*given): n[len(given)] += 1",
    "a defaultdict": "n = collections.defaultdict(list)\ndef f(*given): n['a'].append(given)",
    "a new key": "n = {}\ndef f(*_):\n n['a'] = n.get('a', 0) + 1\n return n['a']",
    "a namespace": "n = types.SimpleNamespace(calls=0, seen=[])\ndef f(*_):\n n.calls += 1\n n.seen.append(1)",
    "a recorder": "class R:\n def __init__(self): self.calls = []\n def note(self, x): self.calls.append(x)\n"
    "r = R()\ndef f(*given): r.note(given)",
    "a class's list": "class A:\n calls = []\n def __call__(self, *given): self.calls.append(given)\nf = A()",
    "a lock and a queue": "lock, q = threading.Lock(), queue.Queue()\ndef f(*_):\n with lock: q.put(1)",
    "chance": "rng, ids = random.Random(), itertools.count()\ndef f(*_): return rng.random(), next(ids)",
    "a logger": "log = logging.getLogger('own')\ndef f(*_): log.debug('called')",
    "a client made on first use": "import sqlite3\nclient = None\ndef f(*_):\n global client\n"
    " client = client or sqlite3.connect(':memory:')\n client.close()",
    "a file": "A = Path('calls.txt').absolute()\ndef f(*_):\n with A.open('a') as file: file.write('x')",
    "a file by its name": "def f(*_):\n with open('calls.txt', 'a') as file: file.write('x')",
    "a folder": "D = Path('.').absolute()\ndef f(*_): (D / f'{random.random()}.txt').write_text('x')",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Write a function's files into a new folder, and yield it as a new process there would see it."""
    numbers = itertools.count()

    @contextlib.contextmanager
    def load(example, word="12", *, has_source=True):
        code, files = (example, {}) if isinstance(example, str) else example
        files = {name: text.replace("@@", word) for name, text in {**files, "main.py": HEAD + code + "\n"}.items()}
        folder = write(tmp_path / str(next(numbers)), files)
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.syspath_prepend(folder)
            for variable in ("WORD_OF_TEST", "WORD_TEMP"):
                patch.setenv(variable, "")
            names = {"__name__": "main", "__file__": str(folder / "main.py")}
            exec(compile(files["main.py"], names["__file__"] if has_source else "<prompt>", "exec"), names)
            try:
                yield names["f"]
            finally:
                for name in [name for name in sys.modules if name.partition(".")[0] == "own"]:
                    del sys.modules[name]

    return load


def fingerprints(function):
    """As an agent and as a check."""
    return FunctionHarness(function).fingerprint(), checks_digest(Case("a", "Go.", [function]))


@pytest.mark.parametrize("name", READS)
def test_what_a_function_reads_counts_and_its_place_does_not(load, name):
    found = []
    for word in ("12", "12", "13"):
        with load(READS[name], word) as function:
            found.append(fingerprints(function))
    assert found[0] == found[1]
    assert all(first != edited and "?" not in first for first, edited in zip(found[0], found[2], strict=True))


@pytest.mark.parametrize("name", RECORDS)
def test_a_function_that_keeps_a_record_stays_the_same(load, name):
    with load(RECORDS[name]) as function:
        before = fingerprints(function)
        function(1, 2)
        assert fingerprints(function) == before
    with load(RECORDS[name]) as function:
        assert fingerprints(function) == before
    assert "?" not in "".join(before)


@pytest.mark.parametrize("name", ["a list", "a global count", "a counter", "a namespace", "a recorder", "chance"])
def test_one_without_source_that_keeps_a_record_stays_the_same(load, name):
    with load(RECORDS[name], has_source=False) as function:
        before = fingerprints(function)
        function(1, 2)
        assert fingerprints(function) == before


@pytest.mark.parametrize("name", ["a global", "a helper's helper", "a setting beside a counter", "an inner import"])
def test_what_one_without_source_reads_counts(load, name):
    found = set()
    for word in ("12", "13"):
        with load(READS[name], word, has_source=False) as function:
            found.add(FunctionHarness(function).fingerprint())
    assert len(found) == 2


def test_a_global_with_the_name_of_an_attribute_is_not_read(load):
    found = set()
    for word in ("12", "13"):
        with load("prompt = '@@'\ndef f(request, workspace): return request.prompt", word) as function:
            found.add(FunctionHarness(function).fingerprint())
    assert len(found) == 1


def test_only_the_attributes_that_it_reads_count_of_an_installed_packages_object(load):
    found = set()
    for word in ("12", "13"):
        with load("N = argparse.Namespace(model='m', trials=@@)\ndef f(*_): return N.model", word) as function:
            found.add(FunctionHarness(function).fingerprint())
    assert len(found) == 1


def test_no_folder_is_read_that_is_the_machines_or_that_an_installed_package_holds(request, tmp_path):
    places, store = [Path("/"), Path("/usr/lib"), Path.home(), Path(tempfile.gettempdir())], tmp_path / "results"
    harness = FunctionHarness(lambda *_: str([places, store]))
    run_suite(suite := Suite("s", [Case("a", "Go.", [Contains("/")])]), harness, store=store)
    before = harness.fingerprint()
    run_suite(suite, harness, store=store, trials=2)
    assert harness.fingerprint() == before.lstrip("?")
    assert FunctionHarness(lambda *_: str(request)).fingerprint().startswith("?")


def test_a_file_that_is_too_large_to_read_is_in_doubt(tmp_path):
    with (weights := tmp_path / "weights").open("wb") as file:
        file.truncate(3 << 30)
    for path in (weights, tmp_path):
        assert FunctionHarness(functools.partial(lambda path, *_: str(path), path)).fingerprint().startswith("?")


def test_a_file_of_the_workspace_is_not_taken_for_the_authors(load):
    code = "def f(request, workspace): return (workspace.path / 'a.txt').read_text() + workspace.read_text('a.txt')"
    found = set()
    for word in ("12", "13"):
        with load((code, {"a.txt": "@@"}), word) as function:
            found.add(FunctionHarness(function).fingerprint())
    assert len(found) == 1


def test_a_key_from_the_environment_is_left_out(load, monkeypatch):
    found = set()
    for key in ("sk-dummy-0123456789", "sk-dummy-9876543210"):
        monkeypatch.setenv("ACME_TOKEN", key)
        with load("token = os.environ['ACME_TOKEN']\ndef f(*_): return token + os.getenv('ACME_TOKEN')") as function:
            found.add(FunctionHarness(function).fingerprint())
    assert len(found) == 1


def test_helpers_that_call_each_other_many_times_over_are_read_in_time(load):
    layers = "".join(
        f"def h{n}(): return h{n + 1}(), g{n + 1}()\ndef g{n}(): return h{n + 1}(), g{n + 1}()\n" for n in range(30)
    )
    found = set()
    for word in ("12", "13"):
        with load(f"{layers}def h30(): pass\ndef g30(): return @@\ndef f(*_): return h0()", word) as function:
            found.add(FunctionHarness(function).fingerprint())
    assert (len(found), "?" in "".join(found)) == (2, False)


def test_a_harness_that_is_made_once_sees_a_later_change():
    settings = {"model": "weak"}
    harness = FunctionHarness(lambda *_: settings["model"])
    before = harness.fingerprint()
    settings["model"] = "strong"
    assert harness.fingerprint() != before


def test_a_tool_counts_by_what_it_reads():
    def agent(prices):
        def price(item: str):
            return prices[item]

        return ApiAgent("anthropic/claude-sonnet-4-6", tools=[price]).fingerprint()

    assert agent({"tea": 1}) == agent({"tea": 1}) != agent({"tea": 2})


@pytest.fixture
def database():
    with contextlib.closing(sqlite3.connect(":memory:", check_same_thread=False)) as connection:
        yield connection


def rules(results):
    return [(finding.rule, "version=" in finding.message) for finding in results.findings]


def test_an_agent_that_cannot_be_fingerprinted_is_not_reused_until_it_has_a_version(database, tmp_path, make_skill):
    calls = []

    def agent(request, workspace):
        calls.append(request.prompt)
        return str(database.execute("SELECT 1").fetchone())

    suite = Suite("s", [Case(id, "Go.", [Contains("1")]) for id in "ab"], skills=[load_skill(make_skill())])

    def sweep(**version):
        calls.clear()
        results = run_suite(suite, FunctionHarness(agent, **version), store=tmp_path / "results", only="new")
        return len(calls), rules(results), results.lift().value

    assert [sweep(), sweep()] == [(4, [("not-fingerprinted", True)], 0)] * 2
    plan = plan_suite(suite, FunctionHarness(agent), store=tmp_path / "results", only="new")
    assert ({step.reason for step in plan.steps}, "sqlite3.Connection" in plan.warnings[0]) == (
        {"the harness can't be fingerprinted"},
        True,
    )
    assert [sweep(version="1"), sweep(version="1"), sweep(version="2")] == [(4, [], 0), (0, [], 0), (4, [], 0)]


def test_a_version_does_not_hide_what_can_be_read(database):
    def harness(word):
        return FunctionHarness(lambda *_: database and word, version="1").fingerprint()

    assert harness("a") == harness("a") != harness("b")


def test_a_real_client_of_an_api_needs_a_version():
    import openai

    def harness(**version):
        client = openai.OpenAI(api_key="dummy", base_url="http://127.0.0.1:1")
        return FunctionHarness(lambda request, _: client.responses.create(input=request.prompt), **version)

    assert harness().fingerprint().startswith("?")
    assert harness(version="1").fingerprint() == harness(version="1").fingerprint().lstrip("?")


def test_a_check_that_cannot_be_fingerprinted_is_graded_again_until_it_has_a_version(database, tmp_path):
    def check(outcome):
        return bool(database.execute("PRAGMA user_version").fetchone()[0])

    suite, harness = Suite("s", [Case(id, "Go.", [check]) for id in "ab"]), FunctionHarness(lambda *_: "Hi")
    options = {"store": tmp_path / "results", "only": "new"}
    assert not run_suite(suite, harness, **options).passed
    database.execute("PRAGMA user_version = 1")
    results = run_suite(suite, harness, **options)
    assert (results.passed, results.cases[0].trials[0].reused, rules(results)) == (
        True,
        True,
        [("not-fingerprinted", True)],
    )
    assert plan_suite(suite, harness, store=options["store"]).runs == 2
    check.version = "1"
    assert rules(run_suite(suite, harness, **options)) == []
    assert plan_suite(suite, harness, **options).reused == 2


@pytest.mark.parametrize(
    "code",
    [
        "def f(*_): return globals()['WORD']",
        "import importlib\ndef f(*_): return importlib.import_module('own').WORD",
        "def f(*_):\n import sys\n sys.path.append('d')\n import elsewhere",
        "def f(request, _): return os.environ.get(request.prompt)",
        "import mmap\ndata = mmap.mmap(-1, 9)\ndef f(*_): return data.write(b''), data.read()",
        "file = open(__file__)\ndef f(*_): return file.read()",
    ],
)
def test_code_that_finds_what_it_uses_as_it_runs_is_in_doubt(load, code):
    with load(code) as function:
        assert FunctionHarness(function).fingerprint().startswith("?")


def test_a_harness_without_a_fingerprint_counts_by_its_code_and_attributes(tmp_path):
    class Own:
        model = "own/model"

        def __init__(self, word):
            self.word, self.calls = word, 0

        def run(self, request, workspace):
            self.calls += 1
            return Reply(self.word)

    suite, options = Suite("s", [Case("a", "Go.", [Contains("yes")])]), {"store": tmp_path / "results", "only": "new"}
    assert run_suite(suite, first := Own("yes"), **options).passed
    assert (plan_suite(suite, first, **options).runs, run_suite(suite, Own("no"), **options).passed) == (0, False)


def test_an_agent_that_changes_what_it_reads_unseen_is_named_and_still_has_a_lift(tmp_path, make_skill):
    lists = [[]]

    def agent(request, workspace):
        for each in lists:
            each.append(1)
        return "yes" if workspace.skills else "no"

    skill, harness = load_skill(make_skill()), FunctionHarness(agent)
    suite = Suite("s", [Case("a", "Go.", [Contains("yes")])], skills=[skill])
    results = run_suite(suite, harness, store=tmp_path / "results")
    assert ([finding.rule for finding in results.findings], results.lift().value) == (["changed-while-running"], 1)
    by_hand = [run_trial(suite.cases[0], harness, skills=skill), run_trial(suite.cases[0], harness, arm="baseline")]
    assert Results.from_trials(suite, by_hand).lift().value == 1
