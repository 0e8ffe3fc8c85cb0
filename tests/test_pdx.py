"""The PDX loader, on small made-up tables and a local server."""

import gzip
import importlib
import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import wasserstein_distance

from otsynth_nb.datasets.pdx import download as pdx_download
from otsynth_nb.datasets.pdx.cases import load_pdx
from otsynth_nb.datasets.pdx.download import _blob_id, _file_name, fetch_pdx, has_pdx
from otsynth_nb.datasets.pdx.tables import read_calls, read_gene_matrix, read_responses

MODELS = [f"X-{1000 + i}" for i in range(36)]
TYPES = dict(zip(MODELS, np.repeat(["BRCA", "CM", "CRC"], 12), strict=True))
GENES = [f"G{i}" for i in range(30)]
needs_data = pytest.mark.skipif(not has_pdx(), reason="the PDX tables are not on disk; set OTSYNTH_DATA")


def made_up_tables():
    rng = np.random.default_rng(0)
    arms = [(m, t) for m in MODELS for t in ("untreated", "BKM120", 'rare"') if t != 'rare"' or TYPES[m] == "CM"]
    curves = pd.DataFrame(arms, columns=["Model", "Treatment"])
    kinds = ["MutNovel", "MutKnownFunctional", "Amp5", "Del0.8"]
    calls = [(m, g, kind) for m in MODELS for g in GENES for kind in kinds if rng.random() < 0.2]

    def matrix(scale):
        values = rng.lognormal(scale, 0.5, (len(GENES), len(MODELS))).round(2)
        return pd.DataFrame(values, GENES, MODELS).reset_index(names="")

    return {
        "PCT_curve_metrics": curves.assign(TimeToDouble=rng.integers(2, 60, len(arms)), Day_Last=50),
        "PCT_raw_data": curves.assign(
            **{"Tumor Type": curves["Model"].map(TYPES).mask(curves["Treatment"] == "BKM120")}
        ),
        "rnaseq": matrix(2),
        "mutation_and_cn2": pd.DataFrame(calls + calls[:9], columns=["Sample", "Gene", "Category"]),
        "copy_number": matrix(0.7),
    }


TEXTS = {name: table.to_csv(sep="\t", index=False, lineterminator="\n") for name, table in made_up_tables().items()}


def write(folder, texts, encode=str.encode, ending=""):
    (folder / "pdx").mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / "pdx" / (_file_name(name) + ending)).write_bytes(encode(text))
    return folder


def read_all(folder):
    paths = fetch_pdx(folder=folder, download=False)
    responses = read_responses(paths["PCT_curve_metrics"], paths["PCT_raw_data"])
    matrices = read_gene_matrix(paths["rnaseq"]), read_gene_matrix(paths["copy_number"])
    return responses, *matrices, *read_calls(paths["mutation_and_cn2"])


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return write(tmp_path_factory.mktemp("clean"), TEXTS)


@pytest.fixture(scope="module")
def pdx(clean):
    return load_pdx(folder=clean, download=False)


@pytest.fixture
def server(monkeypatch):
    """Serves the made-up tables, whose checksums stand in for the published ones."""
    monkeypatch.setattr(pdx_download, "_BLOB_IDS", {name: _blob_id(text.encode()) for name, text in TEXTS.items()})
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            http.requests.append(self.path)
            body = next(text.encode() for name, text in TEXTS.items() if self.path == "/" + _file_name(name))
            fault = http.fault if "rnaseq" in self.path else None
            self.send_response(404 if fault == "absent" else 200)
            if fault != "truncated, no length":
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            body = body.replace(b"G1", b"G2") if fault == "corrupt" else body
            self.wfile.write(body[:100] if str(fault).startswith("truncated") else body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.requests, http.fault, http.url = [], None, f"http://127.0.0.1:{http.server_port}"
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        yield http
        http.shutdown()


def test_downloads_once_into_the_data_folder(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("OTSYNTH_DATA", str(tmp_path / "new"))
    for _ in range(2):
        paths = fetch_pdx(url=server.url, progress=False)
    assert {name: path.read_text() for name, path in paths.items()} == TEXTS
    assert set((tmp_path / "new" / "pdx").iterdir()) == set(paths.values())
    assert len(server.requests) == 5 and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("fault", ["truncated", "truncated, no length", "corrupt", "absent"])
def test_a_bad_download_is_not_kept_and_a_retry_fetches_only_the_rest(server, tmp_path, fault):
    server.fault = fault
    with pytest.raises(FileNotFoundError, match="download failed(.|\n)*rnaseq"):
        fetch_pdx(folder=tmp_path, url=server.url)
    assert sorted(os.listdir(tmp_path / "pdx")) == [_file_name("PCT_curve_metrics"), _file_name("PCT_raw_data")]
    server.fault, server.requests = None, []
    assert fetch_pdx(folder=tmp_path, url=server.url)["rnaseq"].read_text() == TEXTS["rnaseq"]
    assert len(server.requests) == 3


def test_offline_the_error_says_which_files_to_put_where(server, tmp_path):
    write(tmp_path, {"rnaseq": TEXTS["rnaseq"]})
    server.shutdown()
    server.server_close()
    with pytest.raises(FileNotFoundError) as error:
        fetch_pdx(folder=tmp_path, url=server.url)
    message = str(error.value)
    assert str(tmp_path / "pdx") in message and "OTSYNTH_DATA" in message
    assert [name for name in TEXTS if _file_name(name) not in message] == ["rnaseq"]


def test_a_folder_that_cannot_be_made_is_named(server, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FileNotFoundError, match="set OTSYNTH_DATA"):
        fetch_pdx(folder=tmp_path / "file", url=server.url)


def test_the_makefile_probe_looks_without_writing(clean, tmp_path):
    command = [sys.executable, Path(__file__).parents[1] / "scripts" / "has_pdx.py"]
    for folder, status in (clean, 0), (tmp_path, 1):
        assert subprocess.run(command, env=os.environ | {"OTSYNTH_DATA": str(folder)}).returncode == status
    assert not list(tmp_path.iterdir())


SAVED_AS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: (text + "\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "stray spaces": lambda text: text.replace("\t", " \t\xa0").replace("\n", " \n").encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\n").encode(),
    "dotted ids": lambda text: text.replace("X-", "X.").replace("Tumor Type", "Tumor.Type").encode(),
    "R row names": lambda text: text.removeprefix("\t").replace("X-", "X").encode(),
    "quoted": lambda text: ('"' + text.replace("\t", '"\t"').replace("\n", '"\n"')[:-1]).encode(),
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_the_way_a_file_was_saved_changes_nothing(clean, tmp_path, style):
    write(tmp_path, TEXTS, SAVED_AS[style], ".gz" if style == "gzip" else "")
    for found, expected in zip(read_all(tmp_path), read_all(clean), strict=True):
        assert_frame_equal(found, expected)


def test_values_are_those_written_and_summary_rows_are_no_genes(tmp_path):
    header, genes = TEXTS["copy_number"].split("\n", 1)
    scores = "".join(name + "\t99.5" * len(MODELS) + "\n" for name in ("ArmLevelCNScore", "FocalCNScore"))
    responses, _, copies, mutations, _ = read_all(
        write(tmp_path, TEXTS | {"copy_number": f"{header}\n{scores}{genes}"})
    )
    tables = made_up_tables()
    assert sorted(copies) == sorted(GENES)
    assert np.array_equal(copies.loc[MODELS, GENES].T, tables["copy_number"][MODELS])
    assert responses["tumour_type"].tolist() == responses["model"].map(TYPES).tolist()
    mutated = {(m, g) for m, g, kind in tables["mutation_and_cn2"].to_numpy() if kind.startswith("Mut")}
    assert set(mutations.stack().loc[lambda cell: cell == 1].index) == mutated


@pytest.mark.parametrize(
    ("table", "damage", "message"),
    [
        ("rnaseq", lambda text: "", "tab-separated header"),
        ("rnaseq", lambda text: text.replace("\t", ","), "tab-separated header"),
        ("rnaseq", lambda text: re.sub(r"(?m)^G\d+", "", text), "no gene symbols"),
        ("rnaseq", lambda text: re.sub(r"(?m)^(G\d+)?\t", "", text), "no gene symbols"),
        ("rnaseq", lambda text: text[:-40], "cells, not 37"),
        ("rnaseq", lambda text: text.replace(".", ","), "is not a number"),
        ("rnaseq", lambda text: text.replace("X-1001", "X.1000"), "two columns for the model X-1000"),
        ("rnaseq", lambda text: text.replace("X-1001", "Total"), "'Total' is not a model id"),
        ("PCT_curve_metrics", lambda text: text.replace("TimeToDouble", "Time"), "needs one column 'TimeToDouble'"),
        ("PCT_curve_metrics", lambda text: text + "X-1000\tBKM120\t3\t50\n", "two rows for one treatment"),
        ("PCT_curve_metrics", lambda text: text + "X-1000\tnew\t\t50\n", "'TimeToDouble' has an empty cell"),
        ("PCT_curve_metrics", lambda text: text + "X-1000\tnew\t0\t50\n", "TimeToDouble of zero"),
        ("PCT_curve_metrics", lambda text: text + "X-9\tnew\t3\t50\n", "X-9 has no tumour type"),
        ("PCT_raw_data", lambda text: text + "X-1000\tnew\tCM\n", "X-1000 two tumour types"),
        ("mutation_and_cn2", lambda text: text.replace("Amp5", "Gain"), "Category 'Gain'"),
    ],
)
def test_a_damaged_table_is_refused_by_name(tmp_path, table, damage, message):
    with pytest.raises(ValueError, match=f"{table}.*{message}"):
        read_all(write(tmp_path, TEXTS | {table: damage(TEXTS[table])}))


def test_a_label_in_an_unknown_encoding_is_refused(tmp_path):
    with pytest.raises(ValueError, match="neither UTF-8 nor UTF-16"):
        read_all(write(tmp_path, TEXTS, lambda text: text.replace("BKM120", "BKM120 5 µg").encode("cp1252")))


def test_a_truncated_gzip_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="damaged gzip"):
        read_all(write(tmp_path, TEXTS, lambda text: gzip.compress(text.encode())[:-20], ".gz"))


def test_a_case_holds_the_right_rows(pdx):
    sites, oracle = pdx.case("bkm120", "BRCA", " cm")
    curves = made_up_tables()["PCT_curve_metrics"]
    y = np.log(curves.set_index(["Treatment", "Model"])["TimeToDouble"]) / np.log(curves["TimeToDouble"]).std()
    assert np.allclose(oracle["y"], y["BKM120"][MODELS[12:24]])
    assert np.allclose(sites.target_control["y"], y["untreated"][MODELS[12:24]])
    assert np.allclose(sites.source_treated["y"], y["BKM120"][MODELS[:12]])
    assert pd.Series(sites.quantile_anchors).str[:2].value_counts().to_dict() == {"rn": 10, "cn": 20, "mu": 10}
    assert len(pdx.cases(12)) == 6 and pdx.cases(13) == []


def test_components_never_see_a_response(pdx, tmp_path):
    curves = made_up_tables()["PCT_curve_metrics"].assign(TimeToDouble=lambda table: 61 - table["TimeToDouble"])
    write(tmp_path, TEXTS | {"PCT_curve_metrics": curves.to_csv(sep="\t", index=False)})
    assert_frame_equal(load_pdx(folder=tmp_path, download=False).features, pdx.features)


def test_continuous_copy_number_serves_the_types_that_have_it(tmp_path):
    copies = made_up_tables()["copy_number"].drop(columns=MODELS[:12])
    write(tmp_path, TEXTS | {"copy_number": copies.to_csv(sep="\t", index=False)})
    pdx = load_pdx("continuous", folder=tmp_path, download=False)
    assert pdx.cases(12) == [("BKM120", "CM", "CRC"), ("BKM120", "CRC", "CM")]
    with pytest.raises(ValueError, match="12 of the 12 BRCA models.*copy_number='calls'"):
        pdx.case("BKM120", "BRCA", "CM")


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (("BKM12", "BRCA", "CM"), "Did you mean 'BKM120'"),
        (("BKM120", "lung", "CM"), "Unknown tumour type 'lung'.*BRCA, CM, CRC"),
        (("rare", "BRCA", "CM"), r"No BRCA model was given rare.*CM \(12\)"),
        (("Untreated", "BRCA", "CM"), "control arm"),
        (("BKM120", "CM", "cm"), "two tumour types"),
    ],
)
def test_an_impossible_case_is_explained(pdx, case, message):
    with pytest.raises(ValueError, match=message):
        pdx.case(*case)


@needs_data
@pytest.mark.parametrize("table", ["PCT_curve_metrics", "PCT_raw_data"])
def test_the_response_tables_on_disk_are_the_published_ones(table):
    path = fetch_pdx(table, download=False)[table]
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    assert _blob_id(content) == pdx_download._BLOB_IDS[table]


@pytest.fixture
def study(pdx, monkeypatch):
    """The study's notebook, on the made-up tables."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    notebook = importlib.import_module("studies.pdx")
    monkeypatch.setattr(notebook, "load_pdx", lambda *_: pdx)
    return notebook


def test_the_study_prints_a_table_in_the_outcomes_units(study, pdx, capsys):
    script = importlib.import_module("pdx_study")
    script.main(["--source", "cm", "--target", "CRC", "--methods", "SourceTreated", "--jobs", "1"])
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.strip().splitlines()}
    source, oracle = pdx.sample("CM", "BKM120")["y"], pdx.sample("CRC", "BKM120")["y"]
    assert rows["Oracle"][:2] == [f"{oracle.mean():.3f}", f"{oracle.std(ddof=0):.3f}"]
    assert rows["SourceTreated"][5] == f"{wasserstein_distance(source, oracle):.3f}"


def test_rerunning_one_method_keeps_the_others_rows(study, pdx, tmp_path):
    table = study.result_tables(tmp_path, pdx, pdx)["seeds"]
    for name in "MeanShift", "NoEffect", "MeanShift":
        table.write(study.score_cases(pdx, [("BKM120", "CM", "CRC")], {name: study.METHODS[name]}, 2, tmp_path, 1))
    saved = table.read()
    assert saved["method"].tolist() == ["MeanShift", "MeanShift", "NoEffect", "NoEffect"]
    expected = wasserstein_distance(pdx.sample("CRC", "untreated")["y"], pdx.sample("CRC", "BKM120")["y"])
    assert saved.eval("w1 * oracle_sd")[2] == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
def test_the_studys_twfe_reads_the_rna_alone_and_keeps_every_component(study, pdx):
    sites, _ = pdx.case("BKM120", "BRCA", "CM")
    rna = [f"rna_{j}" for j in range(1, 11)]
    samples = (rows[[*rna, "y"]] for rows in (sites.source_control, sites.source_treated, sites.target_control))
    expected = study.baselines.TWFE(ridge=0).fit(study.Sites(*samples, outcome="y", quantile_anchors=rna)).synthesize()
    synthetic = study.RnaTWFE(ridge=0).fit(sites).synthesize()
    assert synthetic.shape == (12, 41) and np.allclose(synthetic[[*rna, "y"]], expected)
