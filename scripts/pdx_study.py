"""The PDX study: carry a drug's effect from one tumour type to another, and compare with what really happened.

By default this prints the paper's table: BKM120, from BRCA to each other tumour type, by every method. --full runs the
whole study and writes it to data/. It keeps each score in results/pdx as it finishes, so it can be stopped and resumed.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gaussian_kde
from sklearn.base import clone
from tqdm import tqdm

from otsynth_nb import OTSynth, Sites, baselines, evaluate
from otsynth_nb.data.columns import DataWarning
from otsynth_nb.datasets.pdx.cases import load_pdx
from otsynth_nb.evaluation.backtest import oracle_noise
from otsynth_nb.evaluation.metrics import MAIN_METRICS
from otsynth_nb.evaluation.runner import monte_carlo
from otsynth_nb.evaluation.store import discard_results

ROOT = Path(__file__).resolve().parents[1]
PAPER_CASES = [("BKM120", "BRCA", target) for target in ("NSCLC", "CM", "CRC", "PDAC")]
BASELINES = "NoEffect", "SourceTreated", "MeanShift", "ChangesInChanges", "TWFE", "Matching", "GenSynth", "CycleGAN"
METHODS = {name: getattr(baselines, name)() for name in BASELINES}
METHODS |= {"OTSynth.paper": OTSynth.paper(), "OTSynth": OTSynth()}
CASE = ["drug", "source", "target"]
GRID = np.arange(0, 7.05, 0.1).round(1)


def synthesize(method, sites, seed):
    model = clone(method)
    settings = {"random_state": seed, "progress": False}
    model.set_params(**{name: value for name, value in settings.items() if name in model.get_params()})
    # Tumour types differ so much that most methods put some components outside the target's range; only y is used.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return model.fit(sites).synthesize()["y"]


def outcomes(pdx, cases, methods, seed, jobs):
    """The outcomes of each method's synthetic sample and of the oracle, by (drug, source, target, method)."""
    found = {case: pdx.case(*case) for case in cases}
    fits = [(case, name) for case in cases for name in methods]
    run = Parallel(jobs, return_as="generator")(delayed(synthesize)(methods[n], found[c][0], seed) for c, n in fits)
    samples = dict(zip(fits, tqdm(run, total=len(fits), unit="fit", delay=3, leave=False, disable=None), strict=True))
    samples |= {(case, "Oracle"): found[case][1]["y"] for case in cases}
    return {(*case, name): samples[case, name] for case in cases for name in [*methods, "Oracle"]}


def summary_table(samples):
    """The columns of the paper's table. As there, `w1` is in the outcome's units."""
    rows = {}
    for key, y in samples.items():
        rows[key] = {"mean": y.mean(), "sd": y.std(ddof=0)} | {f"q{p}": y.quantile(p / 100) for p in (25, 50, 75)}
        if key[-1] != "Oracle":
            oracle = samples[*key[:-1], "Oracle"]
            scores = evaluate(y.to_frame(), oracle.to_frame())
            rows[key] |= {"w1": scores["w1"] * oracle.std(ddof=0), "kl": scores["kl"]}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis([*CASE, "method"]).reset_index()


def density_table(samples):
    rows = [(*key, *gaussian_kde(y)(GRID).round(4)) for key, y in samples.items()]
    return pd.DataFrame(rows, columns=[*CASE, "method", *GRID.astype(str)])


def print_table(table, samples):
    published = pd.read_csv(ROOT / "data" / "paper_pdx_table.csv").replace({"OTSynth": "OTSynth.paper"})
    for case, rows in table.groupby(CASE, sort=False):
        rows, oracle = rows.drop(columns=CASE).set_index("method").rename_axis(None), samples[*case, "Oracle"]
        if case in PAPER_CASES:
            rows["paper's w1"] = published[published["target"] == case[2]].set_index("method")["w1"]
        noise = oracle_noise(oracle)["w1"] * oracle.std(ddof=0)
        print(
            "\n{}, {} to {}".format(*case), f"(the oracle has {len(oracle)} models; resampling it gives w1 {noise:.3f})"
        )
        print(rows.to_string(float_format="{:.3f}".format, na_rep=""))
    if table["target"].nunique() > 1:
        print("\nMean w1")
        means = table.dropna().groupby("method")["w1"].mean().sort_values().rename_axis(None)
        print(means.to_string(float_format="{:.3f}".format))


def draw(source_control, source_treated, target_control, oracle, random_state):
    """A design for the runner. The data are fixed, so only the methods' seeds differ between replications."""
    anchors = list(oracle.columns.drop("y"))
    return Sites(source_control, source_treated, target_control, outcome="y", quantile_anchors=anchors), oracle


def score_cases(pdx, cases, methods, seeds, store, jobs):
    designs, facts = {}, {}
    for drug, source, target in cases:
        samples = [pdx.sample(site, arm) for site in (source, target) for arm in ("untreated", drug)]
        designs[drug, source, target], y = partial(draw, *samples), samples[-1]["y"]
        if (drug, target) not in facts:
            facts[drug, target] = {"oracle_sd": y.std(ddof=0), "noise_w1": oracle_noise(y)["w1"]}
    scores = monte_carlo(designs, methods, replications=seeds, store=store, n_jobs=jobs).scores
    labels = [dict(zip(CASE, case, strict=True)) | facts[case[0], case[2]] for case in scores["design"]]
    return pd.DataFrame(labels).join(scores[["method", "replication", *MAIN_METRICS, "kl", "error"]])


def save(table, path):
    """Write `table`, keeping the file's rows for the methods that it does not have."""
    if path.exists():
        earlier = pd.read_csv(path)
        table = pd.concat([earlier[~earlier["method"].isin(table["method"])], table])
    order = {name: rank for rank, name in enumerate([*METHODS, "Oracle"])}
    table = table.sort_values("method", key=lambda names: names.map(order), kind="stable")
    draft = path.with_suffix(".tmp")
    table.to_csv(draft, index=False, float_format="%.6g")
    draft.replace(path)
    print(f"Wrote {len(table)} rows to {path}.")


def full_study(methods, store, out, jobs):
    pdx, continuous = load_pdx(), load_pdx("continuous")
    samples = outcomes(pdx, PAPER_CASES, methods, 0, jobs)
    save(summary_table(samples), out / "pdx_table.csv")
    save(density_table(samples), out / "pdx_densities.csv")
    score = partial(score_cases, methods=methods, store=store, jobs=jobs)
    save(score(pdx, pdx.cases(), seeds=1), out / "pdx_cases.csv")
    save(score(pdx, PAPER_CASES, seeds=10), out / "pdx_seeds.csv")
    cases = [case for case in continuous.cases() if {*case[1:]} == {"CM", "NSCLC"}]
    save(score(continuous, cases, seeds=1), out / "pdx_continuous.csv")


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes (default: 2)")
    one = parser.add_argument_group("one table")
    one.add_argument("--drug", default="BKM120", help="default: BKM120")
    one.add_argument("--source", default="BRCA", help="BRCA (the default), CM, CRC, NSCLC or PDAC")
    one.add_argument("--target", nargs="+", help="default: every type with at least 20 models given the drug")
    one.add_argument("--copy-number", choices=["calls", "continuous"], default="calls", help="default: calls")
    one.add_argument("--seed", type=int, default=0, help="default: 0")
    whole = parser.add_argument_group("the whole study")
    whole.add_argument("--full", action="store_true", help="ten seeds, all cases, and continuous copy number")
    whole.add_argument("--discard", action="store_true", help="first delete the stored scores of --methods")
    whole.add_argument("--store", type=Path, default=ROOT / "results" / "pdx")
    whole.add_argument("--out", type=Path, default=ROOT / "data")
    options = parser.parse_args(arguments)
    for name in ("drug", "source", "target", "copy_number", "seed") if options.full else ("discard", "store", "out"):
        if getattr(options, name) != parser.get_default(name):
            parser.error(f"--{name.replace('_', '-')} {'cannot go with' if options.full else 'needs'} --full")
    return options


def chosen_cases(pdx, drug, source, targets):
    pdx.sample(source, drug)  # refuses a name that the data do not have
    if targets:
        return [(drug, source, target) for target in dict.fromkeys(targets)]
    cases = [case for case in pdx.cases() if (case[0].lower(), case[1]) == (drug.lower(), source.upper())]
    if not cases:
        raise ValueError(f"No other tumour type has 20 models given {drug}; name one with --target.")
    return PAPER_CASES if {*cases} == {*PAPER_CASES} else cases


def main(arguments=None):
    options = parse(arguments)
    methods = {name: METHODS[name] for name in options.methods}
    if options.full:
        for method in methods.values() if options.discard else ():
            discard_results(options.store, method)
        options.out.mkdir(parents=True, exist_ok=True)
        full_study(methods, options.store, options.out, options.jobs)
    else:
        pdx = load_pdx(options.copy_number)
        cases = chosen_cases(pdx, options.drug, options.source, options.target)
        samples = outcomes(pdx, cases, methods, options.seed, options.jobs)
        print_table(summary_table(samples), samples)


if __name__ == "__main__":
    try:
        main()
    except (FileNotFoundError, ValueError) as error:
        sys.exit(str(error))
