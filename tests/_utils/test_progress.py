"""Long steps show progress on standard error, and short or quiet ones show none."""

import threading

import pytest

from bayesdemog._utils import progress


def outlast_the_delay():
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.join()


@pytest.fixture
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)


def test_a_short_step_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 3600)
    assert list(progress.tracked("abc", "Spelling")) == ["a", "b", "c"]
    assert capsys.readouterr() == ("", "")


def test_a_long_step_gives_a_log_one_line(capsys, no_delay):
    for _ in progress.tracked("abc", "Spelling"):
        outlast_the_delay()
    assert capsys.readouterr() == ("", "Spelling ...\n")


def test_a_long_step_gives_a_terminal_a_bar(capsys, no_delay, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.step("Reading"), progress.step("Spelling", 4) as advance:
        outlast_the_delay()
        advance(3)
        progress._running.steps[0].refresh()
    out, err = capsys.readouterr()
    assert not out
    assert all(part in err for part in ("Reading", "Spelling", "75%"))


def test_a_step_inside_a_quiet_one_is_quiet_and_the_next_is_not(capsys, no_delay):
    with pytest.raises(ZeroDivisionError), progress.step("Reading", shown=False):
        for _ in progress.tracked("abc", "Spelling"):
            outlast_the_delay()
            raise ZeroDivisionError
    assert capsys.readouterr() == ("", "")
    with progress.step("Writing"):
        outlast_the_delay()
    assert capsys.readouterr().err == "Writing ...\n"
