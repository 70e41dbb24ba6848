"""List the requests that each page makes: that of a survey, and that of changes. None of them names a file."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from starlette.responses import Response

from rsd2.errors import printable
from rsd2.review.board import Board
from rsd2.review.desk import Desk, Json
from rsd2.review.jobs import Jobs
from rsd2.review.pictures import Pictures
from rsd2.review.work import JOBS, exported_paths
from rsd2.survey.change.verdicts import ChangeFile
from rsd2.survey.survey import Survey

_LARGEST_PICTURE = 1024

Answer = tuple[str, str, Callable[[Json], Any]]  # a method, a path, and what answers the request's values


class Site(NamedTuple):
    """What the server serves."""

    path: Path  # of the file that the page changes
    page: str
    answers: list[Answer]
    close: Callable[[], None] = lambda: None


def survey_site(survey: Survey, minutes: float | None, opts: Sequence[str]) -> Site:
    """Serve a survey. `minutes` and `opts` are for its rounds of training."""
    desk = Desk(survey)
    pictures = Pictures(survey.file.imagery, desk.board)
    jobs = Jobs(survey.path, minutes, opts)
    exported = [printable(path.name) for path in exported_paths(survey.path)]

    def state(_: Json) -> Json:
        return desk.summary() | {"jobs": jobs.states(), "copying": pictures.overviews.progress, "exported": exported}

    answers: list[Answer] = [
        ("GET", "state", state),
        ("GET", "picture", lambda asked: _picture(pictures, asked)),
        ("GET", "counts", lambda _: desk.counts()),
        ("GET", "view", lambda asked: desk.view(_bounds(asked["bounds"].split(",")))),
        ("GET", "doubtful", lambda asked: desk.doubtful(max(0, int(asked["page"])))),
        ("GET", "plots/{id:int}", lambda asked: desk.plot(asked["id"])),
        ("POST", "plots/{id:int}", lambda asked: desk.change(asked["id"], asked)),
        ("POST", "plots", lambda asked: desk.add_plot(_bounds(asked["bounds"]))),
        ("POST", "task", desk.set_task),
        ("POST", "jobs/{name}", lambda asked: jobs.start(asked["name"], int(asked.get("skipped", 0)))),
        ("DELETE", "jobs/{name}", lambda asked: jobs.stop(asked["name"])),
    ]
    return Site(survey.path, "survey.html", answers, lambda: jobs.stop(*JOBS))


def change_site(path: Path) -> Site:
    """Serve the file that `rsd2 change` wrote."""
    file = ChangeFile(path)
    pictures = [Pictures(imagery, Board(imagery.sheets)) for imagery in file.dates]
    shapes = {change.id: change for change in file.changes()}

    def listed(_: Json) -> Json:
        changes = file.changes()  # with the verdicts as they are now
        return {"name": printable(path.stem), "changes": [change._replace(shape=None)._asdict() for change in changes]}

    def places(asked: Json) -> list[Json | None]:
        found = [file.on_date(shapes[asked["id"]], date) for date in (0, 1)]
        return [
            pair
            and {
                "points": own.board.drawn(pair[0], [pair[1]])[0]["points"],
                "pixel": pair[0].pixel,
                "image": printable(Path(pair[0].name).name),
            }
            for pair, own in zip(found, pictures, strict=True)
        ]

    answers: list[Answer] = [
        ("GET", "changes", listed),
        ("GET", "changes/{id:int}", places),
        ("POST", "changes/{id:int}", lambda asked: file.judge(asked["id"], asked["verdict"])),
        ("GET", "picture", lambda asked: _picture(pictures[int(asked["date"])], asked)),
    ]
    return Site(file.path, "change.html", answers)


def _picture(pictures: Pictures, asked: Json) -> Response:
    x, y, side, level = (int(asked[key]) for key in ("x", "y", "side", "level"))
    if not (0 < side <= _LARGEST_PICTURE and 0 <= level < 32):
        raise ValueError("no such picture")
    content, is_whole = pictures.jpeg(x, y, side, 2**level)
    return Response(content, 200 if is_whole else 202, media_type="image/jpeg")


def _bounds(values: Sequence[Any]) -> list[float]:
    x1, y1, x2, y2 = map(float, values)
    if not (math.isfinite(x1 + y1 + x2 + y2) and x1 < x2 and y1 < y2):
        raise ValueError("bounds must be x1, y1, x2, y2")
    return [x1, y1, x2, y2]
