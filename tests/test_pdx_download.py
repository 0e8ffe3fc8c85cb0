"""The PDX tables in their published layout, from a local server that may fail, through to `load_pdx`."""

import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import repeat
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import requests
from pandas.testing import assert_frame_equal

from otsynth_nb.datasets.pdx import cases, download
from otsynth_nb.datasets.pdx.download import _blob_id, _file_name, fetch_pdx
from otsynth_nb.datasets.pdx.features import genomic_components
from otsynth_nb.datasets.pdx.tables import read_calls, read_gene_matrix

MODELS = pd.Index([f"X-{1004 + i}" for i in range(24)], name="model")
GENES = pd.Index(sorted(["61E3.4", "DEC1", "HLA-A", "SEP15", "SEPT9", *(f"G{i}" for i in range(23))]), name="gene")
DATES = ["41699", "41699.0", "X41699", "1-Mar", "X1.Mar", "01. Mär", "1-Mar-14", "Mar-01", "3/1/2014", "2014-03-01"]

# The right answers, as models by genes. The files are written from them.
rng = np.random.default_rng(0)
FPKM, COPIES, MUTATED, CALLED = (
    pd.DataFrame(values, MODELS, GENES)
    for values in (
        rng.integers(8, 800, (24, 28)) / 4,
        rng.integers(4, 24, (24, 28)) / 4,
        rng.choice([0.0, 0, 1], (24, 28)),
        rng.choice([-1.0, 0, 0, 0, 1, 2], (24, 28)),
    )
)
MUTATED.iloc[5] = CALLED.iloc[7] = 0  # one model has calls alone, and one mutations alone
DAYS = pd.DataFrame(rng.integers(2, 60, (24, 2)), MODELS, ["untreated", "BKM120"])


def text(*rows):
    """Tab-separated, with spaces around some cells."""
    lines = (
        [f" {cell} " if (i + j) % 3 == 1 else str(cell) for j, cell in enumerate(row)] for i, row in enumerate(rows)
    )
    return "".join("\t".join(cells) + "\r\n" for cells in lines).encode()


def matrix_file(table, mark, summaries=()):
    """Genes by models, the models in reverse order. One gene comes twice, either side of its value."""
    table = table[::-1]
    rows = [[gene, *table[gene]] for gene in GENES[:-1]] + [[GENES[-1], *table[GENES[-1]] + by] for by in (-0.5, 0.5)]
    before, after = ([[name, *range(900, 924)] for name in names] for names in (summaries, DATES))
    return text(["", *table.index.str.replace("-", mark)], *before, *rows, *after)


def calls_file():
    kinds, mutations = {-1: "Del0.8", 1: "Amp5", 2: "Amp8"}, ["MutNovel", "MutKnownFunctional", "MutLikelyFunctional"]
    rows = [(*cell, kinds[value]) for cell, value in CALLED.stack().items() if value]
    rows += [(*cell, mutations[i % 3]) for i, (cell, value) in enumerate(MUTATED.stack().items()) if value]
    rows += [(model.replace("-", "."), gene, kind) for model, gene, kind in rows[::7]]
    rows += [(model, gene, "MutNovel") for model, gene, kind in rows if kind == "MutKnownFunctional"]
    rows += [(model, date, kind) for date in DATES for model in MODELS[:9] for kind in ("Amp8", "MutNovel")]
    header = ["Sample", "Gene", "Entrez", "Category", "Details"]
    return text(header, *([model, gene, 24, kind, "K1831N,0.550"] for model, gene, kind in rows))


FILES = {
    "PCT_curve_metrics": text(
        ["Model", "Treatment", "TimeToDouble", "Day_Last"], *([*arm, days, 50] for arm, days in DAYS.stack().items())
    ),
    "PCT_raw_data": text(["Model", "Tumor Type"], *zip(MODELS, ["BRCA"] * 13 + ["CM"] * 11, strict=True)),
    "rnaseq": matrix_file(FPKM, "."),
    "mutation_and_cn2": calls_file(),
    "copy_number": matrix_file(COPIES, "-", ["ArmLevelCNScore", "FocalCNScore"]),
}


class Handler(BaseHTTPRequestHandler):
    """Answers each request with the server's next fault, or properly once there is none."""

    def do_GET(self):
        self.server.requests += 1
        fault = next(self.server.faults, None)
        body = next(content for name, content in FILES.items() if self.path == "/" + _file_name(name))
        if fault == "hangs up":
            return
        self.send_response(fault if isinstance(fault, int) else 200)
        if fault != "drops, no length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        spoilt = dict.fromkeys(["drops", "drops, no length", "stalls"], body[: len(body) // 2]) | {"alters": body[::-1]}
        self.wfile.write(spoilt.get(fault, body))
        if fault == "stalls":
            self.rfile.read()  # until the client gives up

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Its `fetch` downloads into a new folder. Pauses are recorded, not waited for."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        http.requests, http.faults, http.pauses = 0, iter([]), []
        http.fetch = partial(fetch_pdx, folder=tmp_path, url=f"http://127.0.0.1:{http.server_port}", progress=False)
        monkeypatch.setattr(download, "_BLOB_IDS", {name: _blob_id(content) for name, content in FILES.items()})
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=http.pauses.append))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        yield http
        http.shutdown()


@pytest.mark.parametrize("fault", ["drops", "drops, no length", "hangs up", "alters", 429, 503])
def test_a_fault_that_passes_is_retried(server, tmp_path, fault):
    server.faults = repeat(fault, 3)
    path = server.fetch("rnaseq")["rnaseq"]
    assert path.read_bytes() == FILES["rnaseq"] and list((tmp_path / "pdx").iterdir()) == [path]
    assert server.requests == 4 and 0 < server.pauses[0] < server.pauses[1] < server.pauses[2]


def test_a_stalled_download_is_retried(server, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUTS", (10, 0.3))
    server.faults = iter(["stalls"])
    assert server.fetch("rnaseq")["rnaseq"].read_bytes() == FILES["rnaseq"]


def test_a_server_that_never_recovers_is_given_up(server, tmp_path):
    server.faults = repeat("drops")
    with pytest.raises(FileNotFoundError, match=r"(?s)4 attempts.*IncompleteRead.*OTSYNTH_DATA.*rnaseq"):
        server.fetch()
    assert server.requests == 4 and len(server.pauses) == 3 and not list((tmp_path / "pdx").iterdir())


@pytest.mark.parametrize("status", [403, 404])
def test_a_refusal_is_not_retried(server, status):
    server.faults = repeat(status)
    with pytest.raises(FileNotFoundError, match=f"{status} Client Error"):
        server.fetch()
    assert server.requests == 1 and not server.pauses


def test_a_folder_that_cannot_be_written_is_not_retried(server, tmp_path):
    (tmp_path / "pdx").touch()
    with pytest.raises(FileNotFoundError, match="download failed"):
        server.fetch()
    assert server.requests == 0 and not server.pauses


def test_a_bad_certificate_is_not_retried(server, monkeypatch):
    def get(*_, **__):
        raise requests.exceptions.SSLError("[SSL: CERTIFICATE_VERIFY_FAILED] certificate verify failed")

    monkeypatch.setattr(requests, "get", get)
    with pytest.raises(FileNotFoundError, match="certificate verify failed"):
        server.fetch()
    assert not server.pauses


def test_the_published_layout_gives_the_right_tables(server):
    paths = server.fetch()
    found = read_gene_matrix(paths["rnaseq"]), read_gene_matrix(paths["copy_number"])
    for table, right in zip(
        found + read_calls(paths["mutation_and_cn2"]), (FPKM, COPIES, MUTATED, CALLED), strict=True
    ):
        assert_frame_equal(table, right, check_exact=True)


@pytest.mark.parametrize(("copy_number", "copies"), [("calls", CALLED), ("continuous", COPIES)])
def test_load_pdx_downloads_and_gives_the_right_case(server, tmp_path, monkeypatch, copy_number, copies):
    monkeypatch.setattr(cases, "fetch_pdx", server.fetch)
    server.faults = iter([None, None, "drops"])
    pdx = cases.load_pdx(copy_number, folder=tmp_path, progress=False)
    scores, loadings = genomic_components(FPKM, copies, MUTATED, continuous=copy_number == "continuous")
    assert_frame_equal(pdx.loadings, loadings)
    y = np.log(DAYS["BKM120"]) / np.log(DAYS.stack()).std()
    assert_frame_equal(pdx.case("BKM120", "BRCA", "CM")[1], scores.assign(y=y)[13:])


@pytest.mark.parametrize("label", ["Total", "focalcnscore", "ArmLevelCNScore\x00", "2014-03-01 00:00:00"])
def test_a_row_that_names_no_gene_is_left_out(tmp_path, label):
    (path := tmp_path / "table").write_bytes(FILES["rnaseq"] + text([label, *range(24)]))
    assert_frame_equal(read_gene_matrix(path), FPKM)


@pytest.mark.parametrize("spelling", ["hla-a", "ＨＬＡ-Ａ", "HLA-A."])
def test_another_spelling_is_the_same_gene(tmp_path, spelling):
    (path := tmp_path / "table").write_bytes(FILES["mutation_and_cn2"].replace(b"HLA-A", spelling.encode(), 3))
    assert_frame_equal(read_calls(path)[1], CALLED)


@pytest.mark.parametrize(("gene", "message"), [("<b>KRAS</b>", "is not a gene symbol"), ("", "no gene symbols")])
def test_calls_without_proper_genes_are_refused(tmp_path, gene, message):
    (path := tmp_path / "table").write_bytes(text(["Sample", "Gene", "Category"], ["X-1004", gene, "Amp5"]))
    with pytest.raises(ValueError, match=message):
        read_calls(path)
