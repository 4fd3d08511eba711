import io
import subprocess
import sys

import matplotlib
import pandas as pd
import pytest

from pairgee_spark.report.comparison import variation_blocks
from pairgee_spark.report.page import as_text, coefficient_csv, render_files, render_page
from pairgee_spark.report.summary import summarise
from tests.report.report_document import (
    HOSTILE,
    document,
    estimate,
    page_text,
    record,
    window,
    with_wards,
)


@pytest.mark.core
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
def test_the_page_opens_with_the_answer_and_keeps_text_as_text():
    source = with_wards([*HOSTILE, "東京"])
    words = {"title": HOSTILE[0], "episode": "<script>$x^$", "labels": {"trt": HOSTILE[0]}}
    hostile = document(report={**words, "levels": {"trt": {0: HOSTILE[0], 1: HOSTILE[2]}}})
    point = {"t": 0, "at_risk": 400, "events": 50, "weight": 500, "estimate": 25, "std_error": 1}
    hostile["curves"] = {"by": "trt", "points": [{**point, "value": value} for value in "01"]}
    assert "<script" not in render_page(record(hostile))
    assert f"{HOSTILE[0]}: $x^$ against {HOSTILE[0]}. Subjects went" in page_text(hostile)
    page = render_files(record(source))["report"].decode()
    assert "<script" not in page
    assert page.count('src="data:image/svg+xml;base64,') == page.count("src=") == 4
    for private in ("/secret", "people.csv", "P77"):
        assert private not in page
    text = page_text(source)
    order = [
        "How does the time until the next episode differ with ward?",
        *(
            f"ward: {name} against base. Subjects went 0.50 days longer"
            for name in [*HOSTILE, "東京"]
        ),
        "does not show cause and effect",
        "None of the checks raised a warning",
        "Time zero is",
        "Follow-up in days, mean (SD) 80.00 (5.00)",
        "Estimates",
        "ward: =1+1 against base 0.500 (0.300 to 0.700) 0.040 0.550 (0.350 to 0.750) 0.400 (0.2",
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
    assert "Subjects went" not in text
    assert "Mean at ward = a - - -" in text
    assert not {"nan", "None,", "None."} & set(text.split())


def test_without_weights_the_page_says_so():
    source = document()
    source["forest"] = None
    text = page_text(source)
    assert "all fits are the same" in text
    assert "Calibration" not in text


def test_ten_thousand_windows_make_a_small_page():
    source = document()
    source["diagnostics"]["windows"] = [window(t, at_risk=800 + t % 97) for t in range(10_000)]
    assert len(render_page(record(source))) < 500_000


def test_rendering_leaves_matplotlib_alone():
    settings = dict.copy(matplotlib.rcParams)
    page_text(document())
    assert dict.copy(matplotlib.rcParams) == settings
    script = (
        "import sys; from tests.report.report_document import *; page_text(document()); "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_csv_is_tidy_and_holds_no_formula():
    names = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", 'a"b,c', "é"]
    source = document(terms={"x": dict.fromkeys(names, -0.25)})
    source["coefficients"][0]["p_value"] = None
    content = coefficient_csv(record(source))
    table = pd.read_csv(io.BytesIO(content))
    assert list(table.columns[:4]) == ["fit", "term", "estimate", "std_error"]
    assert list(table["fit"]) == ["weighted"] * 8 + ["doubly_robust"] * 8 + ["unweighted"] * 8
    assert list(table["term"][:8]) == ["'=1+1", "'+a", "'-a", "'@a", "' =a", "\\t=a", 'a"b,c', "é"]
    assert list(table["p_value"].isna()[:2]) == [True, False]
    assert b",-0.25,0.1," in content
    assert content.startswith(b"\xef\xbb\xbf")


def test_the_doubly_robust_fit_can_lead():
    source = document(estimator="doubly_robust")
    source["coefficients"] = source["doubly_robust"]
    text = page_text(source)
    assert "Subjects went 0.55 days longer" in text
    assert "◆ Doubly robust p ● Weighted □ Unweighted" in text
    assert summarise(record(source)).split("\n\n")[1].startswith("Doubly robust")


def test_the_summary_and_the_page_say_which_memory_was_used():
    source = document()
    assert "Memory: whole" in summarise(record(source))
    assert "memory is whole" in page_text(source)
    parts = [{"rate": "shrunk", "half_life": life, "weight": 0.5} for life in (28, 7)]
    source["memory"] = {"recent": True, "mixture": parts}
    assert "Memory: recent" in summarise(record(source))
    assert "half-lives of 7 and 28 days at risk" in page_text(source)


def test_a_line_never_breaks_inside_a_number():
    assert as_text("aged 65-74 <b>") == 'aged <span class="whole">65-74</span> &lt;b&gt;'


def test_variations_are_shown_only_where_their_coefficient_means_the_same():
    source = document()
    about = {"run_id": "r", "folder": "f", "outcome": "days until x", "formula": "trt"}
    about |= {"unit": "days", "link": "identity", "estimator": "weighted", "converged": True}
    about |= {"withheld": [], "warnings": [], "coefficients": [estimate(0.25, term="trt")]}
    crossed = [estimate(0.77, term="trt"), estimate(0.1, term="trt:age")]
    source["variations"] = [
        {**about, "name": "short", "warnings": ["few_events"]},
        {**about, "name": "ratio", "link": "log", "coefficients": [estimate(30, term="trt")]},
        {**about, "name": "crossed", "coefficients": crossed},
        {**about, "name": "rare", "withheld": ["trt"]},
        {**about, "name": "failed", "converged": False},
    ]
    ((label, lines),) = variation_blocks(record(source))
    assert label == "trt: 1 against 0"
    assert [(n.label, n.scale) for n in lines] == [
        ("main analysis", pytest.approx(0.7)),
        ("short", pytest.approx(0.7)),
        ("ratio", 50),
    ]
    text = page_text(source)
    assert "short: Days until x. Its own warnings: too few events" in text
    assert "0.250 (0.050 to 0.450)" in text
    assert "0.77" not in text
