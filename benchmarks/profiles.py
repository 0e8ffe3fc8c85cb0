"""Where the time goes."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import sampler
from command import python, readme_arguments, script
from fits import recipes
from sources import trial
from timing import FEW_STEPS, ROOT, default, simulate

from otsynth_nb import estimate_effects


def jobs(smoke):
    available, sites = recipes(FEW_STEPS if smoke else {}), simulate(100 if smoke else 1000, "care_regimes").sites
    for name in "OTSynth.paper()", "OTSynth()":
        yield name, partial(available[name], sites)
    yield "a million rows", partial(available["OTSynth()"], simulate(200 if smoke else 10**6, "care_regimes").sites)
    model = default().fit(trial(3 if smoke else 30, 60))
    yield "estimate_effects", partial(estimate_effects, model, random_state=0, progress=False)


def profile_section(smoke):
    """Processor time by module, and the command's by stage."""
    found = {job: sampler.cpu_by(sampler.innermost_module, work) for job, work in jobs(smoke)}
    with TemporaryDirectory() as folder:
        told, _ = python(ROOT, sampler.__file__, script(ROOT), *readme_arguments(Path(folder), smoke))
    for job, parts in (found | {"command": json.loads(told)}).items():
        for part, seconds in parts.items():
            yield {"job": job, "part": part, "cpu_seconds": seconds}
