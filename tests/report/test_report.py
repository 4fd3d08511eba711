import copy
import io
import subprocess
import sys

import matplotlib
import pandas as pd
import pytest

from pairgee_spark.report.page import coefficient_csv, render_files, render_page
from tests.report.report_document import (
    HOSTILE,
    document,
    estimate,
    page_text,
    window,
    with_wards,
)


@pytest.mark.core
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
def test_the_page_opens_with_the_answer_and_keeps_text_as_text():
    source = with_wards([*HOSTILE, "東京"])
    before = copy.deepcopy(source)
    page = render_files(source)["report"].decode()
    assert source == before
    assert "<script" not in page
    assert page.count('src="data:image/svg+xml;base64,') == page.count("src=") == 4
    for private in ("/secret", "people.csv", "P77"):
        assert private not in page
    text = page_text(source)
    order = [
        "How do event-free days in the next 28 differ with ward?",
        *(f"ward = {name}, against base, goes with 0.50 more" for name in [*HOSTILE, "東京"]),
        "does not show cause and effect",
        "Warnings",
        "Estimates",
        "ward[T.=1+1] 0.500 (0.300 to 0.700) 0.040 0.400 (0.200 to 0.600)",
        *("Restricted mean", "Share at risk", "Calibration", "Balance", "Attrition", "Methods"),
    ]
    positions = [text.index(part) for part in order]
    assert positions == sorted(positions)


def test_a_fit_that_did_not_converge_gives_no_answer_and_no_numbers():
    source = document()
    source["fits"]["weighted"]["converged"] = False
    source["effects"]["contrasts"] = [estimate(0.5, fit="weighted", name="twice")]
    text = page_text(source)
    assert "There is no answer" in text
    assert "0.50" not in text
    assert "0.400 (0.200 to 0.600)" in text


def test_any_number_may_be_null():
    source = with_wards(["a", "b"])
    source["effects"]["predictions"] = [estimate(20.0, fit="weighted", at={"ward": "a"})]
    diagnostics = source["diagnostics"]
    rows = [*source["coefficients"], *source["term_tests"], *source["effects"]["predictions"]]
    for row in [*rows, *diagnostics["windows"], *diagnostics["balance"], diagnostics]:
        row.update({k: None for k, v in row.items() if isinstance(v, float) and k != "t"})
    text = page_text(source)
    assert "goes with" not in text
    assert "mean at ward = a - -" in text
    assert not {"nan", "None,", "None."} & set(text.split())


def test_without_weights_the_page_says_so():
    source = document()
    source["forest"] = None
    text = page_text(source)
    assert "the two fits are the same" in text
    assert "Calibration" not in text


def test_ten_thousand_windows_make_a_small_page():
    source = document()
    source["diagnostics"]["windows"] = [window(t, at_risk=800 + t % 97) for t in range(10_000)]
    assert len(render_page(source)) < 500_000


def test_rendering_leaves_matplotlib_alone():
    settings = dict.copy(matplotlib.rcParams)
    render_page(document())
    assert dict.copy(matplotlib.rcParams) == settings
    script = (
        "import sys; from tests.report.report_document import *; render_page(document()); "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_csv_is_tidy_and_holds_no_formula():
    names = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", 'a"b,c', "é"]
    source = document(terms={"x": dict.fromkeys(names, -0.25)})
    source["coefficients"][0]["p_value"] = None
    content = coefficient_csv(source)
    table = pd.read_csv(io.BytesIO(content))
    assert list(table.columns[:4]) == ["fit", "term", "estimate", "std_error"]
    assert list(table["fit"]) == ["weighted"] * 8 + ["unweighted"] * 8
    assert list(table["term"][:8]) == ["'=1+1", "'+a", "'-a", "'@a", "' =a", "\\t=a", 'a"b,c', "é"]
    assert list(table["p_value"].isna()[:2]) == [True, False]
    assert b",-0.25,0.1," in content
    assert content.startswith(b"\xef\xbb\xbf")
