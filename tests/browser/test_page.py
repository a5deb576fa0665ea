"""The served page, as students use it."""

import io
import json
import re
import shutil
from contextlib import nullcontext

import openpyxl
import psutil
import pytest

from mulcon.commands.students import draw_value
from tests.browser.tabs import ROOT, Tab, read_marks, run_nginx
from tests.support.server import run_server

FIRST_STEP = "Enter goes on (1 of"
SECOND_LAB = "plant 1/s\ntask 1 Set the gain to 2.\ncheck\nexpect kp = 2\n"


@pytest.fixture
def course(tmp_path):
    """A directory with `lab.mul`, whose tasks are worth 1, 3 and 2."""
    for name in ("lab.mul", "lag.yaml"):
        shutil.copy(ROOT / "tests/released/course" / name, tmp_path)
    (tmp_path / "second.mul").write_text(SECOND_LAB)
    return tmp_path


def solve_first_task(tab, name):
    tab.wait_for(FIRST_STEP)
    tab.enter("", "Your turn: task 1")
    tab.enter(f"answer {8 / draw_value(name, 'k', 1, 3):.4f}; check", "Mark 1 of 6")


def open_as(profile, address, name):
    (tab := Tab(profile, address)).submit_name(name)
    return tab


@pytest.mark.parametrize("has_proxy", [False, True])
def test_lab_is_marked_without_save_and_files_transfer(course, create_profile, has_proxy):
    with (
        run_server(course, "lab.mul", "--visitors", "1") as server,
        run_nginx(server.address, course) if has_proxy else nullcontext(server.address) as address,
    ):
        tab = open_as(profile := create_profile(), address, "Ada Lovlace")
        solve_first_task(tab, "Ada Lovlace")
        assert "name=" not in tab.page.url
        assert all(cookie["secure"] == has_proxy for cookie in profile.cookies())
        assert "The server is full" in Tab(create_profile(), f"{address}&name=Bo").page.content()

        tab.page.click("#open-identity")
        tab.page.fill("#corrected-name", "Ada Lovelace")
        tab.save_screenshot(course / "identity.png")
        tab.click("text=Correct my name", "Resumed after task 1")
        tab.page.click("#who")  # the keys must still reach the terminal
        tab.enter("save", "It contains 1 of 3 tasks")
        tab.enter("source lab-pairing", "cannot be sourced")
        tab.enter("\n", "Your turn: task 2")
        profile.grant_permissions(["clipboard-write"])
        gain = f"k2 {4 / draw_value('Ada Lovlace', 'k', 1, 3):.4f}"
        tab.page.evaluate("text => navigator.clipboard.writeText(text)", gain)
        tab.page.keyboard.press("Control+v")
        tab.wait_for(gain)
        tab.enter("\n", "only the written answer is missing")
        tab.reload("Your turn: task 2")
        tab.enter("explain It is near its limit.\n", "Mark 4 of 6")

        tab.page.click("#open-files")
        with tab.page.expect_download() as download:
            tab.page.get_by_role("link", name="lab-Ada-Lovelace.mul").click()
        download.value.save_as(course / "downloaded.mul")
        (workbook := openpyxl.Workbook()).save(workbook_file := io.BytesIO())
        workbook.close()
        for name, content, advice in (
            ("test.csv", b"time,u,y\n0,0,0\n", "fit test.csv inputs"),
            ("test.xlsx", workbook_file.getvalue(), "fit test.xlsx inputs"),
            ("response.csv", b"w,re,im\n1,1,0\n", "type: load response.csv"),
            ("my lag.yaml", b"G: 7/(s+1)", 'load "my lag.yaml"'),
        ):
            assert advice in tab.upload(name, content)
        tab.save_screenshot(course / "files.png")
        tab.page.keyboard.press("Escape")
        tab.page.wait_for_function("document.activeElement.tagName === 'TEXTAREA'")
        tab.enter('load "my lag.yaml"', "MULCON  my lag")
        assert not tab.errors
        assert all(url.startswith(address.partition("?")[0]) for url in tab.urls)
        assert read_marks(course / "lab.mul", course / "visitors") == [("Ada Lovelace", 4)]
        assert [mark for _, mark in read_marks(course / "lab.mul", course / "downloaded.mul")] == [1]


def test_students_share_and_switch_computers(course, create_profile):
    with run_server(course, "lab.mul") as server:
        tab = open_as(profile := create_profile(), server.address, "Ada")
        solve_first_task(tab, "Ada")
        code = tab.page.text_content("#resume-code")

        tab.page.go_back(wait_until="commit")
        tab.submit_name("Bo")
        tab.page.get_by_text("This browser has work by Ada").wait_for()
        tab.save_screenshot(course / "choice.png")
        tab.click("#new-work", "Mark 0 of 6")
        assert tab.page.inner_text("#who") == "Bo"

        tab.page.click("#leave")
        with tab.page.expect_websocket():
            tab.submit_name(" ADA")
        tab.wait_for("Mark 1 of 6")

        profile.clear_cookies(name=re.compile("-open$"))  # as closing the browser does
        returning = Tab(profile, server.address)
        returning.save_screenshot(course / "name.png")
        returning.click("text=Go on as Ada", "Mark 1 of 6")

        other_computer = open_as(create_profile(), server.address, "Ada")
        other_computer.page.fill("#code", "2222-2222-2222")
        other_computer.page.keyboard.press("Enter")
        other_computer.page.get_by_text("No work here has that resume code").wait_for()
        other_computer.save_screenshot(course / "taken.png")
        other_computer.page.fill("#code", code.upper())
        other_computer.click("text=Go on with it", "Mark 1 of 6")
    assert read_marks(course / "lab.mul", course / "visitors") == [("Ada", 1), ("Bo", 0)]


def test_two_servers_in_one_directory_are_independent(course, create_profile):
    with run_server(course, "lab.mul") as first, run_server(course, "second.mul", "--ask-name") as second:
        tab = open_as(profile := create_profile(), first.address, "Ada")
        solve_first_task(tab, "Ada")
        other = open_as(profile, second.address, "Ada")
        other.wait_for(FIRST_STEP)
        other.enter("", "Your turn: task 1")
        other.page.click("#leave")
        other.page.wait_for_selector("#name")
        Tab(profile, first.address).wait_for("Mark 1 of 6")
    assert read_marks(course / "lab.mul", course / "visitors") == [("Ada", 1)]
    assert read_marks(course / "second.mul", course / "visitors") == [("Ada", 0)]


def test_work_is_locked_to_one_server(course, create_profile):
    with run_server(course, "lab.mul") as first, run_server(course, "lab.mul") as second:
        solve_first_task(tab := open_as(profile := create_profile(), first.address, "Ada"), "Ada")
        (other := Tab(profile, second.address)).page.get_by_text("open on another server").wait_for()
        tab.enter("quit")
        tab.page.get_by_text("You have left MULCON").wait_for()
        other.click("#go-on", "Mark 1 of 6")


def test_address_and_work_survive_killed_server(course, create_profile):
    with run_server(course, "lab.mul") as server:
        tab = open_as(create_profile(), server.address, "Ada")
        solve_first_task(tab, "Ada")
        for process in [*(parent := psutil.Process(server.process.pid)).children(recursive=True), parent]:
            process.kill()
        tab.page.click("#go-on")
        tab.page.wait_for_selector("#unreachable")
    assert read_marks(course / "lab.mul", course / "visitors") == [("Ada", 1)]
    with run_server(course, "lab.mul") as restarted:
        assert restarted.address == server.address
        tab.click("#go-on", "Resumed after task 1. Mark 1 of 6.")


def test_first_release_visitor_resumes(course, create_profile):
    released = ROOT / "tests/released/course"
    shutil.copytree(released / "visitors", course / "visitors")
    key = json.loads((released / "cookies.json").read_text())["Bo"]
    (profile := create_profile()).add_cookies(
        [{"name": "mulcon-visitor", "value": key, "url": "http://127.0.0.1/"}]
    )
    with run_server(course, "lab.mul") as server:
        (tab := Tab(profile, server.address)).click("text=Go on as Bo", "Resumed at task 2")
        tab.enter(f"k2 {4 / draw_value('Bo', 'k', 1, 3):.4f}; explain So.\n", "Mark 4 of 6")
        tab.enter("save", "It contains 2 of 3 tasks")
    assert read_marks(course / "lab.mul", course / "visitors") == [("Ada", 4), ("Bo", 4), ("Cy", 4)]
