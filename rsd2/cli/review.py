"""Label, correct and train in the browser, from imagery with no labels to a map."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import rsd2
from rsd2.arguments import as_opts
from rsd2.cli import options
from rsd2.errors import FileError


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="IMAGERY | SURVEY",
        help="images, folders or archives; or a survey, or what `rsd2 change` wrote",
    )
    add("-o", "--output", type=Path, metavar="SURVEY.gpkg", help="the survey to make of the imagery")
    add("--model", type=options.model, metavar="M", help="a model file to start from, or the word shipped")
    add("--minutes", type=options.positive, metavar="N", help="for each round of training (default: 2)")
    add("--port", type=int, default=0, help="on this computer (default: any that is free)")
    add("--no-browser", action="store_true", help="only print the link")
    options.add_overrides(parser)


def run(args: Namespace) -> None:
    """Make or open the survey, and serve its page."""
    from rsd2.review.server import serve
    from rsd2.review.sites import change_site, survey_site
    from rsd2.survey.change.verdicts import is_change_file

    first = Path(args.inputs[0])
    if args.output:
        survey = rsd2.Survey.create(args.output, args.inputs, model=args.model)
    elif len(args.inputs) > 1 or first.suffix.lower() != ".gpkg":
        raise FileError(first, "is no survey. To make one of this imagery, add -o SURVEY.gpkg")
    elif is_change_file(first):
        return serve(change_site(first), args.port, browser=not args.no_browser)
    else:
        survey = rsd2.Survey(first)
        if args.model:
            survey.set_task(model=args.model)
    serve(survey_site(survey, args.minutes, as_opts(args.set)), args.port, browser=not args.no_browser)
