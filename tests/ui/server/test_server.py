"""One real server, which serves an instructor's lab with its own plant."""

import asyncio
import signal

import psutil
import pytest

pytest.importorskip("textual_serve")

import aiohttp

from mulcon.io.design_file import serialize_design
from mulcon.io.loader import parse_plant
from mulcon.model.design import DesignState
from tests.support.running import run_for_data
from tests.support.server import TIMEOUT, VisitorClient, read_with_timeout, run_server

LAB = """load plants/lag.yaml
task 1 Set the gain above 4.
solution
load best.yaml
check
expect kp > 4
"""
ROUTES = [
    *(("GET", path) for path in ("/", "/ws", "/files", "/file", "/static/textual.js", "/static/braille.ttf")),
    *(("PUT", "/file"), ("DELETE", "/file"), ("POST", "/leave"), ("POST", "/identify"), ("GET", "/nothing")),
]


async def check_authorization(address):
    """Check that every route of `address` needs the token and the same origin."""
    for invalid_address in (address.partition("?")[0], address[:-1], address + "é"):
        async with VisitorClient(invalid_address) as unauthorized:
            assert [(await unauthorized.request(*route))[0] for route in ROUTES] == [403] * len(ROUTES)
            with pytest.raises(aiohttp.WSServerHandshakeError):
                await unauthorized.open_page()
    async with VisitorClient(address) as client:
        assert (await client.request("POST", "/leave", headers={"Origin": "http://127.0.0.1:1"}))[0] == 403
        assert (await client.request("GET", "/static/page.js"))[0] == 200
        status, page = await client.request("GET", "/", name="<i>Zoë")
        assert (status, "&lt;i&gt;Zoë" in page, "://" in page) == (200, True, False)
        assert "Each task is handed in" in page


async def check_file_transfer(student, other):
    """Check uploads and downloads by `student`, and that `other` cannot read them."""
    assert await student.request("PUT", "/file", b"G: 7/(s+1)", name="mine.yaml") == (204, "")
    assert await student.request("GET", "/file", name="mine.yaml") == (200, "G: 7/(s+1)")
    assert (await other.request("GET", "/file", name="mine.yaml"))[0] == 404
    assert (await student.request("PUT", "/file", b" " * 1_000_000, name="big.csv"))[0] == 400
    await student.enter("source ../../../../lab.mul", "outside your directory")
    await student.enter("save work.mul", "Saved work.mul")
    assert (await student.request("GET", "/file", name="work.mul"))[1].startswith(
        "student s01; echo $HOME\nload plants/lag.yaml\n"
    )
    assert (await student.request("GET", "/file", name="../../../../lab.mul"))[0] == 404


async def check_too_small_message(student):
    await student.socket.send_json(["resize", {"width": 59, "height": 30}])
    await student.wait_for("zoom the browser out")
    await student.socket.send_json(["resize", dict(zip(("width", "height"), student.size))])
    await student.wait_for("Your turn: task 1")


async def run_class_scenario(server, directory):
    """Play a lab on `server` with two clients, stop it, and return its child processes."""
    await check_authorization(server.address)
    async with VisitorClient(server.address) as student, VisitorClient(server.address) as other:
        await student.open_page(name="s01; echo $HOME")
        await student.wait_for("Enter goes on")
        await student.enter("", "Your turn: task 1")
        await student.enter("k2 3.75", "> k2 3.75")
        assert [path.read_text() for path in directory.glob("visitors/lab/*/name.txt")] == [
            "s01; echo $HOME\n"
        ]

        status, page = await other.request("GET", "/")
        assert (status, "The server is full" in page) == (503, True)
        await other.open_page()
        assert "full" in await other.wait_for_close_reason()
        await check_file_transfer(student, other)

        first_tab = student.socket
        await student.open_page(name="s02")
        assert "another name" in await student.wait_for_close_reason()
        await student.open_page()
        await student.wait_for("Saved work.mul")  # only the same process still has this in its log
        await first_tab.close()
        await check_too_small_message(student)
        await student.socket.send_str("not JSON")
        await student.socket.send_json(["stdin", "quit\r"])
        assert await student.wait_for_close_reason() == "You have left MULCON."

        await student.open_page()
        await student.wait_for("Resumed at task 1")
        await student.enter("", "kp of loop 1 is 3.75")
        assert (await student.request("GET", "/file", name="best.yaml"))[0] == 404
        await student.enter("skip; skip; save skipped.mul", "Saved skipped.mul")
        [skipped] = directory.glob("visitors/lab/*/files/skipped.mul")
        assert "\nload best.yaml\n" in skipped.read_text()
        assert run_for_data(f"source '{skipped}'; expect kp = 4.25")["passed"]

        processes = psutil.Process(server.process.pid).children(recursive=True)
        server.process.send_signal(signal.SIGTERM)
        assert await student.wait_for_close_reason() == "The server has been stopped."
        return processes


@pytest.mark.skipif(not psutil.POSIX, reason="it is stopped by a signal")
def test_lab_from_start_to_shutdown(tmp_path, state_directory):
    """One scenario, because a server takes seconds to start."""
    (tmp_path / "plants").mkdir()
    (tmp_path / "plants/lag.yaml").write_text("G: 1/(s+1)")
    (tmp_path / "lab.mul").write_text(LAB)
    (tmp_path / "best.yaml").write_text(
        serialize_design(DesignState.from_plant(parse_plant("1/(s+1)")).with_gains([4.25]), ())
    )
    with run_server(tmp_path, "lab.mul", "--visitors", "1", "--disk", "0.5") as server:
        assert server.address.startswith("http://127.0.0.1:")
        processes = asyncio.run(run_class_scenario(server, tmp_path))
        assert server.process.wait(TIMEOUT) == 0
        assert read_with_timeout(server.process.stdout.read) == ""
    assert processes
    assert not [item for item in processes if item.is_running() and item.status() != psutil.STATUS_ZOMBIE]
    assert not state_directory.exists()
