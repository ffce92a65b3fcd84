import gc
import runpy
import time
from concurrent.futures import ThreadPoolExecutor

from skilleval.harnesses import FunctionHarness


class Litter:
    """Its finalizer lets another thread in while Python builds a syntax tree."""

    def __init__(self):
        self.cycle = self

    def __del__(self):
        time.sleep(0.001)


def test_threads_that_read_source_at_once_get_the_fingerprint_of_one_alone(tmp_path):
    def agent(number):
        filler = "".join(f"x{number} = {'[' * n}{']' * n}\n" for n in range(1, 40))
        (file := tmp_path / f"agent_{number}.py").write_text(f"{filler}def agent(request, workspace): return 'Hi'\n")
        return runpy.run_path(file)["agent"]

    def fingerprint(function):
        Litter()
        return FunctionHarness(function).fingerprint()

    first, *others = map(agent, range(17))
    gc.collect()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fingerprint, others)) == {fingerprint(first)}
