"""List files with several columns, and lines that must not be passed over."""

from importlib import resources
from pathlib import Path

import pytest

import cutest_runs
from cutest_runs.suites import resolve

VERSION_1 = Path(__file__).parents[2] / "released" / "folders" / "version-1"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "list.csv").write_text(text, encoding="utf-8")
        return [spec.label for spec in resolve([tmp_path / "list.csv"])]

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suite", ["thesis", "large", "hard"])
def test_our_own_suites_are_lists(suite):
    assert resolve([str(resources.files("cutest_runs") / f"data/{suite}.csv")]) == resolve([suite])


def test_our_own_tables_are_lists(read):
    expected = ["HS71", "HS21", "EG3:N=10000"]
    assert read(cutest_runs.table(VERSION_1, format="csv")) == expected
    assert read(cutest_runs.load(VERSION_1).to_csv()) == expected
    assert read(cutest_runs.list_problems("HANGING:NX=4,NY=3").to_csv()) == ["HANGING:NX=4,NY=3"]


@pytest.mark.parametrize(
    "text",
    [
        'note,Name,params\n"easy, #1",HS6,\n\n# an "aside\n"two\nlines",lukvle1,N=20\n',
        "sep=;\nProblem;Parameters;best\nHS6;;0,5\n;;\nProblem;Parameters;best\nLUKVLE1;N=20;\n",
        "problem_name\tseconds\nHS6\t1\nLUKVLE1:N=20\t2",
        "* HS6\n- LUKVLE1:N=20\n",
    ],
)
def test_columns_delimiters_and_bullets(read, text):
    assert read(text) == ["HS6", "LUKVLE1:N=20"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("HS6\n% HS7\n", "line 2: .*begin a comment with #"),
        ("HS6\n* my favourites\n", "line 2: unknown problem or suite 'my'"),
        ("name,n\nHS6,2\n,4\n", "line 3: the column 'name' names no problem"),
        ("name,n\nHANGING:NX=4,NY=3,36\n", "line 2: more cells than headings"),
        ('name,note\nHS6,"open\nHS7,x\n', "line 2: unexpected end"),
        ("HS6 model.py\n", "line 1: "),
    ],
)
def test_no_line_is_dropped_silently(read, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(text)


def test_a_size_that_will_not_be_run_is_pointed_out(read):
    with pytest.warns(UserWarning, match="n = 40 for HS71, which has n = 4"):
        assert read("name,n\nHS71,40\n") == ["HS71"]
