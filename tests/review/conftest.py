import shutil
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest


@pytest.fixture
def review():
    """Starts `rsd2 review` with some arguments, and returns its `process` and the `link` that it printed."""
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "rsd2", "review", "--no-browser", *map(str, words)]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(process.terminate)
            return SimpleNamespace(process=process, link=process.stdout.readline().split()[1])

        yield start


@pytest.fixture
def browser():
    """A window of Chromium. An error in a page's script fails the test, as does a request to any other server."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=120_000)
    faults = []
    with sync_playwright() as playwright:
        window = playwright.chromium.launch(executable_path=chromium).new_context(
            viewport={"width": 1280, "height": 900}
        )
        window.set_default_timeout(120_000)
        window.on("weberror", lambda error: faults.append(error.error))
        window.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        yield window
    assert faults == []
