"""Programs written against an earlier release keep working."""

import pickle
import pkgutil
import subprocess
import sys
from importlib import import_module

import pytest
from released import RELEASED, written

from otsynth_nb import OTSynth, estimate_effects, simulate_hospitals
from otsynth_nb.legacy.aliases import ALIASES


def breaks(old, new):
    """Whether some call that fits the parameters `old` would not fit `new`, or would mean something else."""
    before, after = ([word.rstrip("=") for word in words if word[0] not in ".*"] for words in (old, new))
    optional_before, optional_now = (
        {word.strip(".="): word[0] == "*" or word[-1] == "=" for word in words} for words in (old, new)
    )
    newly_required = [name for name, optional in optional_now.items() if not optional and optional_before.get(name, 1)]
    return after[: len(before)] != before or bool(optional_before.keys() - optional_now.keys() or newly_required)


@pytest.mark.parametrize("new", ["b a .c=", "a b", "a b .c", "a b .c= .d", "a .b .c="])
def test_the_comparison_sees_a_break(new):
    assert breaks(["a", "b", ".c="], new.split())
    assert not breaks(["a", "b", ".c="], ["a", "b=", "c=", ".d="])


def test_every_released_name_takes_its_released_arguments():
    things = {name: pkgutil.resolve_name(name) for name in RELEASED}
    assert len(things) >= 445
    assert [name for name, old in RELEASED.items() if old and breaks(old, written(things[name]))] == []


def test_a_star_import_still_gives_every_name():
    for module, name in (entry.split(":") for entry in RELEASED if "." not in entry.split(":")[1]):
        assert name in import_module(module).__all__, (module, name)


def test_an_old_path_is_the_new_module_and_opens_old_pickles():
    for old, new in ALIASES.items():
        if ":" not in old:
            module = import_module(f"otsynth_nb.{old}")
            assert module is import_module(f"otsynth_nb.{new}") and module.__spec__.name == f"otsynth_nb.{new}"
    assert pickle.loads(b"cotsynth_nb.inference.checks\nCheck\n.").__module__ == "otsynth_nb.diagnostics.check"


def test_an_unknown_path_or_name_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import_module("otsynth_nb.data.nothing")
    assert not hasattr(import_module("otsynth_nb.reporting.outputs"), "nothing")


@pytest.mark.parametrize(
    "arguments",
    [
        ["-m", "otsynth_nb.reporting.cli", "--help"],
        ["-c", "import otsynth_nb.reporting.cli; otsynth_nb.reporting.cli.main(['--help'])"],
        ["-c", "from otsynth_nb.reporting import cli; cli.main(['--help'])"],
    ],
)
def test_an_old_path_works_as_the_first_import(arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    assert "synthesize" in done.stdout and not done.stderr


def test_a_subclass_may_list_fewer_settings():
    class Seeded(OTSynth):
        def __init__(self, *, random_state=0):
            super().__init__(random_state=random_state, progress=False)

    sites = simulate_hospitals("baseline", n=60, random_state=0).sites
    own, plain = Seeded().fit(sites), OTSynth(random_state=0).fit(sites)
    assert own.synthesize().equals(plain.synthesize())
    assert estimate_effects(own, n_resamples=40, random_state=0).table.equals(
        estimate_effects(plain, n_resamples=40, random_state=0).table
    )
