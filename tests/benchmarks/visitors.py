"""Many visitors at once: time to the first screen, time from a command to its answer, and memory.

    python -m tests.benchmarks.visitors [COUNT]

They all arrive in the same instant, and then each enters a command every few seconds. A last round
has them all enter one together. Times are by the clock, and end when the text reaches the socket;
the figure is redrawn after the answer.
"""

import asyncio
import random
import re
import statistics
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.support.server import TIMEOUT, VisitorClient, run_server

COMMANDS = ("k2 0.56 -0.085", "nel", "margins", "step 1", "rga", "tune gm 3 4")
#: Seconds between one answer and the next command.
THINK_TIME_RANGE = (2, 8)
ESCAPES = re.compile(rb"\x1b\[[0-9;?]*[a-zA-Z]")


class TimedClient(VisitorClient):
    async def wait_for(self, text):
        """Wait for `text` without a terminal emulator, which would use more CPU than the server."""
        while text.encode() not in ESCAPES.sub(b"", await self.socket.receive_bytes(timeout=TIMEOUT)):
            pass

    async def time_first_screen(self):
        """Open the page, and return the seconds to the first screen and to the verdict."""
        start = time.monotonic()
        await self.open_page()
        await self.wait_for("MULCON")
        first = time.monotonic() - start
        await self.wait_for("STABLE")
        return first, time.monotonic() - start

    async def time_command(self, command, number):
        """Return the seconds that `command` takes, up to the echo of `answer` with `number` after it."""
        start = time.monotonic()
        await self.enter(f"{command}; answer {number}", f"Your answer is {number}.")
        return time.monotonic() - start

    async def run_commands(self, seed):
        """Run all commands with pauses drawn from `seed`, and return their times."""
        pauses, times = random.Random(seed), []
        for number, command in enumerate(COMMANDS):
            await asyncio.sleep(pauses.uniform(*THINK_TIME_RANGE))
            times.append(await self.time_command(command, number))
        return times


def print_statistics(label, values, unit="s"):
    print(f"{label:36} median {statistics.median(values):7.2f} {unit}   worst {max(values):7.2f} {unit}")


def sum_cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


async def run_benchmark(server, count):
    """Print the latencies and the memory of `count` visitors of `server`."""
    async with AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(TimedClient(server.address, (140, 38))) for _ in range(count)
        ]
        first, drawn = zip(*await asyncio.gather(*(client.time_first_screen() for client in clients)))
        print_statistics("first screen", first)
        print_statistics("plant loaded, with its verdict", drawn)
        times = await asyncio.gather(*(client.run_commands(seed) for seed, client in enumerate(clients)))
        for command, item in zip(COMMANDS, zip(*times)):
            print_statistics(command, item)
        simultaneous = await asyncio.gather(
            *(client.time_command("k2 0.4 -0.07; nel", 99) for client in clients)
        )
        print_statistics("k2 and nel, all together", simultaneous)
        await asyncio.sleep(3)
        processes = [root := psutil.Process(server.process.pid), *root.children(recursive=True)]
        memory = [item.memory_full_info() for item in sorted(processes, key=psutil.Process.create_time)]
        print_statistics("memory of each, its own", [item.uss / 1e6 for item in memory[-count:]], "MB")
        print_statistics(
            "memory of each, with what is shared", [item.rss / 1e6 for item in memory[-count:]], "MB"
        )
        print(f"memory in all {sum(getattr(item, 'pss', item.rss) for item in memory) / 1e6:.0f} MB")
        before = sum_cpu_seconds(processes)
        await asyncio.sleep(5)
        print(f"at rest they use {(sum_cpu_seconds(processes) - before) / 5:.1%} of a core in all")


if __name__ == "__main__":
    visitors = int(sys.argv[1]) if sys.argv[1:] else 30
    with (
        TemporaryDirectory() as name,
        run_server(Path(name), "wood-berry", "--visitors", str(visitors)) as running,
    ):
        print(f"{visitors} visitors, on {psutil.cpu_count()} cores")
        asyncio.run(run_benchmark(running, visitors))
