import subprocess
import sys

EVERYTHING = """
import importlib, pkgutil, sys
import skilleval
for name in skilleval.__all__:
    getattr(skilleval, name)
for package in pkgutil.iter_modules(skilleval.__path__):
    if package.name != "pytest_plugin":
        importlib.import_module(f"skilleval.{package.name}")
loaded = {"anthropic", "openai", "mcp", "distributed", "pytest", "genai_prices"} & set(sys.modules)
assert not loaded, loaded
"""


def test_importing_loads_no_sdk_prints_nothing_and_writes_nothing(tmp_path, home, temp):
    ran = subprocess.run([sys.executable, "-B", "-c", EVERYTHING], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "", "")
    assert [*tmp_path.iterdir(), *home.iterdir(), *temp.iterdir()] == []


def test_without_pytest_the_plugins_names_say_what_to_install():
    code = "import sys; sys.modules['pytest'] = None; from skilleval.pytest_plugin import Rig"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: Rig needs pytest. Run `pip install" in ran.stderr
