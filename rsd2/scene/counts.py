"""Format the counts that a prediction ends with."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from rsd2.scene.result import Result

_MOST_LINES = 50


def format_counts(results: Sequence[Result]) -> str:
    """Return the count of each class. Images that were mapped apart get a line for each survey, and no total."""
    surveys = defaultdict(list)
    for result in results:
        surveys[result.survey].append(result)
    if len(surveys) == 1:
        return _counts(results)
    lines = ["they may show the same objects, so they have no joint total"]
    for first, *others in list(surveys.values())[:_MOST_LINES]:
        name = f"{first.path} and {len(others)} more" if others else first.path
        lines.append(f"{name}: {_counts([first, *others])}")
    if len(surveys) > _MOST_LINES:
        lines.append(f"and {len(surveys) - _MOST_LINES} more. Count those in the output, by `image_path`")
    return "\n  ".join(lines)


def _counts(results: Sequence[Result]) -> str:
    names = (result.classes[number] for result in results for number in result.found.classes)
    counts = Counter(names)
    reasons = {name: reason for result in results for name, reason in result.not_counted.items()}
    if not counts and not reasons:
        return "no objects"

    def describe(name: str) -> str:
        if name not in reasons:
            return f"{name}: {counts[name]}"
        sharp = [result for result in results if name not in result.not_counted]
        count = sum(int((result.found.classes == result.classes.index(name)).sum()) for result in sharp)
        part = f" in {len(results) - len(sharp)} of the images" * bool(sharp)
        return f"{name}: not counted{part} ({reasons[name]})" + f" and {count} in the others" * bool(sharp)

    return ", ".join(map(describe, sorted(results[0].kept_classes, key=lambda name: -counts[name])))
