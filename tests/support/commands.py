"""Running the `disah` command: in this process for speed, or as a real one."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from unittest import mock

import pytest

from disah.cli.main import main
from protocol.basics.diagnostics import LOGGER

DISAH = [sys.executable, "-P", "-m", "disah"]


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def fingerprint(self):
        return self.out.rpartition("Fingerprint: ")[2].split()[0]

    def expecting(self, code):
        assert self.code == code, self.out + self.err
        assert "Traceback" not in self.err
        assert "A fault in disah" not in self.err
        return self


def disah(*arguments, code=0, env=None, typed=""):
    out, err, exit_code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["disah", *map(str, arguments)]),
        mock.patch.object(sys, "stdin", io.StringIO(typed)),
        mock.patch.object(signal, "signal"),
        mock.patch.object(LOGGER, "handlers", list(LOGGER.handlers)),
        mock.patch.dict(os.environ, env or {}),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            exit_code = stop.code
    return Ran(exit_code, out.getvalue(), err.getvalue()).expecting(code)


def process(*arguments, code=0, command=DISAH, **options):
    done = subprocess.run(
        [*map(str, command), *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=400,
        **options,
    )
    return Ran(done.returncode, done.stdout, done.stderr).expecting(code)


@contextlib.contextmanager
def background(*arguments, output, command=DISAH, **options):
    with output.open("ab") as file:
        child = subprocess.Popen(
            [*map(str, command), *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            **options,
        )
    try:
        yield child
    finally:
        child.terminate()
        try:
            child.wait(60)
        finally:
            child.kill()


def eventually(condition, seconds=120):
    until = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < until, "the condition never came true"
        time.sleep(0.05)
    return found


def need(available, remedy):
    """In CI nothing may be skipped. Elsewhere a skip is listed, and says what to install."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"NOT TESTED: {remedy}")
    return available
