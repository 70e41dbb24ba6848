"""Start the page's long jobs, and follow their progress."""

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsd2.errors import Rsd2Error, require_choice
from rsd2.review.work import FAILURE, JOBS

_STEPS = re.compile(r"Step (\d+) of about (\d+), with (\d+:\d+) left")
_FIXED_STEPS = re.compile(r"eta: (\S+)\s+iter: ")
_BAR = re.compile(r"(opening|looking|tracing|detecting): +(\d+)%(?:.*<([\d:]+))?")
_DOING = {
    "opening": "Opening the images",
    "looking": "Looking at the ground",
    "tracing": "Tracing the nodata",
    "detecting": "Mapping",
}


class Job:
    """A process, and the last that it has told."""

    def __init__(self, survey: Path, name: str, settings: dict[str, Any]) -> None:
        self.state: dict[str, Any] = {"running": True, "text": "Starting", "share": None, "error": None}
        self._is_stopped = False
        self._process = subprocess.Popen(
            [sys.executable, "-u", "-m", "rsd2.review.work", survey, name, json.dumps(settings)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        )
        threading.Thread(target=self._follow, daemon=True).start()

    def stop(self) -> None:
        """End it. The survey changes only by whole transactions, and a map carries on from its finished tiles."""
        self._is_stopped = True
        self._process.terminate()

    def _follow(self) -> None:
        last = ""
        with self._process:
            for line in filter(None, map(str.strip, self._process.stdout or ())):
                last = line
                if steps := _STEPS.search(line):
                    self.state |= {"text": f"Training, {steps[3]} left", "share": int(steps[1]) / int(steps[2])}
                elif steps := _FIXED_STEPS.search(line):
                    self.state |= {"text": f"Training, {steps[1]} left"}
                elif bar := _BAR.match(line):
                    left = f", {bar[3]} left" if bar[3] and bar[1] == "detecting" else ""
                    self.state |= {"text": _DOING[bar[1]] + left, "share": int(bar[2]) / 100}
        status = self._process.returncode
        error = last.partition(FAILURE)[2] or f"it ended with the status {status}, after: {last}"
        self.state |= {
            "running": False,
            "finished": not status,
            "error": error if status and not self._is_stopped else None,
        }


class Jobs:
    """The last job of each name. Only finding plots may run beside another, so that the person need not wait."""

    def __init__(self, survey: Path, minutes: float | None, opts: Sequence[str]) -> None:
        self._survey = survey
        self._settings = {"minutes": minutes, "opts": list(opts)}
        self._jobs: dict[str, Job] = {}
        self._lock = threading.Lock()

    def states(self) -> dict[str, dict[str, Any]]:
        """Return whether each is "running", with its "text" and "share" of progress, or its "error"."""
        return {name: job.state for name, job in list(self._jobs.items())}

    def start(self, name: str, skipped: int) -> None:
        """Start a job, unless it is running."""
        require_choice("the job", name, JOBS)
        with self._lock:
            running = {other for other, state in self.states().items() if state["running"]}
            if name != "suggest" and running - {name, "suggest"}:
                raise Rsd2Error("another job is running; wait for it, or stop it")
            if name not in running:
                self._jobs[name] = Job(self._survey, name, self._settings | {"skipped": skipped})

    def stop(self, *names: str) -> None:
        """Stop those of these names."""
        for name in self._jobs.keys() & names:
            self._jobs[name].stop()
