"""A sampling profiler. As a script, it runs its first argument, the `otsynth` script,
and prints the time of each stage.
"""

import json
import signal
import sys
import time
from collections import Counter
from itertools import pairwise

INTERVAL = 0.005  # seconds: hundreds of samples of even the quickest fit


def innermost_module(stack):
    own = (module.removeprefix("otsynth_nb.") for module, _ in stack if module.startswith("otsynth_nb."))
    return next(own, "other")


def stage(stack):
    """What the command had called."""
    if any(module.startswith("importlib._bootstrap") for module, _ in stack):
        return "imports"
    return next((inner[1] for inner, outer in pairwise(stack) if outer[1] == "run_synthesize"), "other")


def cpu_by(label, work):
    """Sample the stack at intervals, and charge the time to its `label`. A stack is (module, function), inside out."""
    seconds, last = Counter(), time.process_time()

    def sample(_signal, frame):
        nonlocal last
        stack = []
        while frame:
            stack.append((frame.f_globals.get("__name__", ""), frame.f_code.co_name))
            frame = frame.f_back
        now = time.process_time()
        seconds[label(stack)] += now - last
        last = now

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, INTERVAL, INTERVAL)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return dict(seconds.most_common())


def run_script():
    try:
        exec(sys.argv.pop(1))
    except SystemExit as ending:
        if ending.code:
            raise


if __name__ == "__main__":
    print(json.dumps(cpu_by(stage, run_script)))
