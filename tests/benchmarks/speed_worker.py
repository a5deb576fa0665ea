"""Times jobs for `speed`, with whichever MULCON is on the path. It uses only the released interface.

Each line of the standard input is a JSON request, and each line of the standard output its reply. The
argument is the timeout of a request.
"""

import gc
import json
import pkgutil
import signal
import sys
import time
from importlib import import_module
from itertools import pairwise

import mulcon
from mulcon import progress


def clear_caches():
    """Empty every cache that is keyed on a plant or a design."""
    for name, module in list(sys.modules.items()):
        if name.startswith("mulcon.") and not name.startswith(("mulcon.commands", "mulcon.render")):
            for function in list(vars(module).values()):
                getattr(function, "cache_clear", lambda: None)()


def time_job(setup, action, timeout=0):
    """Return the CPU seconds, longest interval without a checkpoint, and data of `action` after `setup`.

    `action` is a command, or the name, arguments and keywords of a method of `Design`. A nonzero `timeout`
    is in seconds by the clock, since a CPU timer would coarsen `process_time`.
    """
    session = mulcon.Session()
    session.run(setup)
    clear_caches()
    gc.collect()
    times, reply = [time.process_time()], {}
    with progress._listener.set(lambda _: times.append(time.process_time())):
        signal.setitimer(signal.ITIMER_REAL, timeout)
        try:
            if isinstance(action, str):
                reply["data"] = session.run(action).data
            else:
                name, arguments, keywords = action
                getattr(session.design, name)(*arguments, **keywords)
            reply["seconds"] = time.process_time() - times[0]
        except KeyboardInterrupt:
            reply["error"] = "timeout"
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    return reply | {"interval": max(b - a for a, b in pairwise([*times, time.process_time()]))}


def import_everything():
    """Import the modules that commands import on first use, so that no job is charged for them."""
    names = [module.name for module in pkgutil.walk_packages(mulcon.__path__, "mulcon.")]
    for name in (*names, "scipy.optimize", "scipy.signal", "scipy.ndimage"):
        if not name.startswith(("mulcon.ui", "mulcon.tui", "mulcon.serve", "mulcon.__main__")):
            import_module(name)


if __name__ == "__main__":
    import_everything()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for line in sys.stdin:
        try:
            reply = time_job(*json.loads(line), float(sys.argv[1])) | {"data": None}
        except (mulcon.MulconError, AttributeError, TypeError) as error:
            reply = {"error": str(error).partition("\n")[0]}  # an older checkout may lack the feature
        print(json.dumps(reply), flush=True)
