"""What this process holds and has started, as Linux shows it."""

import contextlib
import gc
import os
import threading
import time
from collections import Counter
from pathlib import Path

# The bounds that docs/limits.md promises.
LOOP_THREADS = ("skilleval-api", "asyncio_")
MOST_THREADS = 1 + min(32, os.cpu_count() + 4)
LOOP_HANDLES = 3
IDLE_CONNECTIONS = 2 * 100


def handles():
    found = Counter()
    for entry in list(Path("/proc/self/fd").iterdir()):
        with contextlib.suppress(OSError):
            found[os.readlink(entry)] += 1
    return found


def processes(temp):
    """Those that have a workspace's variables, whoever their parent is by now, and our own children."""
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parent = int((entry / "stat").read_text().rpartition(")")[2].split()[1])
            if parent == os.getpid() or os.fsencode(f"{temp}/skilleval-") in (entry / "environ").read_bytes():
                yield f"{entry.name} {(entry / 'cmdline').read_bytes()[:80]}"


def memory(field):
    """In MB: `VmRSS` is now, and `VmHWM` the peak."""
    return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) // 1024


def left(temp, before, patience=5):
    """What stays within the bounds, in words, and what should not be there. `before` is from `handles()`."""
    gc.collect()
    deadline = time.monotonic() + patience  # The scripted model's own threads end a moment after it.
    while (threads := _other_threads()) and time.monotonic() < deadline:
        time.sleep(0.05)
    new = list((handles() - before).elements())
    shared = [name for name in new if name.startswith(("socket:", "anon_inode:[eventpoll]"))]
    problems = [
        *(f"the process {process} is left" for process in processes(temp)),
        *(f"the thread {name} is left" for name in threads),
        *(f"the file {name} is open" for name in new if name not in shared),
        *(f"{path} is left" for path in temp.iterdir()),
    ]
    if threading.active_count() - 1 > MOST_THREADS:
        problems.append(f"{threading.active_count() - 1} threads are left")
    if len(shared) > LOOP_HANDLES + IDLE_CONNECTIONS:
        problems.append(f"{len(shared)} sockets are open")
    return f"{threading.active_count() - 1} threads, {len(new)} handles", problems


def _other_threads():
    others = [thread for thread in threading.enumerate() if thread is not threading.main_thread()]
    return [thread.name for thread in others if not thread.name.startswith(LOOP_THREADS)]
