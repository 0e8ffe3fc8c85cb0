"""The names that releases have exported, and a way to write a signature down."""

import inspect
from pathlib import Path

LINES = (Path(__file__).parent / "fixtures/released_names.txt").read_text(encoding="utf-8").splitlines()
# Each line is a name, as in `otsynth_nb.data.sites:Sites.from_table`, then its parameters if it takes any.
RELEASED = {name: parameters for name, *parameters in map(str.split, LINES)}


def written(function):
    """The parameters as words: a leading dot marks one that is keyword-only, and a trailing `=` an optional one."""
    return [
        {each.KEYWORD_ONLY: ".", each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        + each.name
        + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]
