from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import AudioWarning, UserError
from neurosynth_jax.datasets.labels import find_labels
from neurosynth_jax.io import limits
from neurosynth_jax.io.curves import read_curves
from neurosynth_jax.io.tables import read_text


def read(tmp_path, content):
    path = tmp_path / "curves.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_curves(path, ("a", "b", "pitch", "loudness"))


@given(
    values=st.lists(st.floats(-1e4, 1e4).map(lambda x: round(x, 4)), min_size=1, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "My curves", "sep=;", "time"]),
    header=st.sampled_from([("time", "pitch"), (" Time", "PITCH "), ('"time"', '"pitch"')]),
)
def test_a_spreadsheet_s_file_reads_as_the_clean_one(
    tmp_path, values, encoding, marks, newline, title, header
):
    delimiter, point = marks
    rows = [f"{i / 2}{delimiter}{value}".replace(".", point) for i, value in enumerate(values)]
    text = newline.join([title, delimiter.join(header), *rows, delimiter])
    (curve,) = (curves := read(tmp_path, text.encode(encoding))).values()
    assert list(curves) == ["pitch"]
    assert curve.values.tolist() == values
    assert curve.seconds.tolist() == [i / 2 for i in range(len(values))]


def test_curves_interpolate_hold_and_pass_over_empty_cells(tmp_path):
    curves = read(tmp_path, "time,a,b\n1,10,0\n2,,5\n3,30\n")
    np.testing.assert_allclose(curves["a"].sample(5, frame_rate=1), [10, 10, 20, 30, 30])
    np.testing.assert_allclose(curves["b"].sample(6, frame_rate=2), [0, 0, 0, 2.5, 5, 5])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "header row"),
        ("a,b\n1,2", "header row"),
        ("time,a\n", "no values"),
        ("time,a,A\n0,1,2", "two columns"),
        ("time,a\n0,loud", "line 2: 'loud' is not a number"),
        ("time,a\n0,nan", "not a number"),
        ("time,a\n0,1e999", "not a number"),
        ("time,a\n0,1,5", "line 2: more cells"),
        ('time,a\n0,"1,250"', "ambiguous"),
        ("time;a\n0,5;1.250", "ambiguous"),
        ("time\ta\n0\t1,500", "line 2: '1,500' is ambiguous"),
        ("time;a\n0;900\n1;1.500", "line 3: '1.500' is ambiguous"),
        ("time\ta\n0.5\t1,500", "ambiguous"),
        ('time,a\n"0,5",1.500', "ambiguous"),
        ("time,a,\n0,1,500", "line 2: more cells"),
        ('time,a,comment\n0,1,"soft\n1,2,\n', "line 2: a quote"),
        ('time,a,comment\n0,1,"soft\n1,2,"loud"\n', "line 2: a quote"),
        ("time,a\n2,1\n1,1", "line 3: time 1 is out of order"),
        ("time,a\n1e9,1", "at most 7200"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "text",
    [
        "time,a\n0,1.500",
        "time;a\n0,5;1,500",
        "time\ta\n0.5\t1.500",
        '"My" curves\ntime,a,\n0,"1.5" ,"two\nlines"',
    ],
)
def test_what_the_rest_of_a_file_makes_plain_is_read(tmp_path, text):
    assert read(tmp_path, text)["a"].values.tolist() == [1.5]


@given(
    label=st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_unicode_in_any_script_reads_as_it_was_written(tmp_path, label, encoding):
    (tmp_path / "a.csv").write_text(text := f"file,label\na.wav,{label}\n", encoding, newline="")
    assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize("label", ["雪", "C♯", "Ω", "ÅÄÖ", "−3"])
@pytest.mark.parametrize("rows", [1, 2, 40])
def test_a_short_label_in_utf_8_is_not_taken_for_another_encoding(tmp_path, label, rows):
    text = "file,label\n" + "".join(f"{row}.wav,{label}\n" for row in range(rows))
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize("label", ["niño", "é", "crème", "Straße"])
def test_excel_s_western_encoding_keeps_its_accents(tmp_path, label):
    (tmp_path / "a.csv").write_text(f"file,label\na.wav,{label}", "cp1252")
    with pytest.warns(AudioWarning, match="not UTF-8"):
        assert read_text(tmp_path / "a.csv").endswith(label)


@pytest.mark.parametrize("name", ["labels.csv", "metadata.csv"])
@given(
    rows=st.integers(1, 5), place=st.integers(0, 4), ending=st.sampled_from(["", "\n", '\nx,7"'])
)
def test_a_quote_that_is_never_closed_is_refused_by_its_line(tmp_path, name, rows, place, ending):
    lines = [f"{row}.wav," + '"' * (row == place % rows) + "dog" for row in range(rows)]
    (tmp_path / name).write_text("\n".join(["file,label", *lines]) + ending)
    with pytest.raises(UserError, match=f"line {place % rows + 2}: .*quote"):
        find_labels(tmp_path, [Path(f"{row}.wav") for row in range(rows)])


def test_a_label_may_have_two_lines(tmp_path):
    (tmp_path / "labels.csv").write_text('file,label\na.wav,"wet\nsnow"')
    assert find_labels(tmp_path, [Path("a.wav")]) == {Path("a.wav"): "wet\nsnow"}


def test_remarks_are_ignored_but_a_misspelt_control_is_not(neurosynth, tmp_path):
    text = 'time,pitch,Notes,comment\n0,60,"soft, slow",1\n,,verse two,\n1,62,,\n'
    with pytest.warns(AudioWarning, match="remarks.*'comment', 'notes'"):
        assert read(tmp_path, text).keys() == {"pitch"}
    for body, cause in (
        ("time,pitch,loudnes\n0,60,-20", "did you mean loudness"),
        ("time,pitch,loudnes\n0,60,soft", "not a number"),
        ("time,pitch,volume\n0,60,-20", "unknown control"),
        ("time,lyrics\n0,la", "no column for a control"),
    ):
        (tmp_path / "c.csv").write_text(body)
        status, _, err = neurosynth(
            "render", "flute", tmp_path / "o.wav", "--curves", tmp_path / "c.csv"
        )
        assert status == 2 and cause in err


def test_a_file_past_the_limit_is_refused(tmp_path):
    with pytest.raises(UserError, match="over 32 MB"):
        read(tmp_path, bytes(limits.MAX_TABLE_BYTES + 1))


@pytest.mark.filterwarnings("ignore::neurosynth_jax.AudioWarning")
@given(st.binary(max_size=40) | st.text('0123,;.\n"e-', max_size=30).map(str.encode))
def test_any_body_gives_finite_curves_or_a_user_error(tmp_path, body):
    try:
        curves = read(tmp_path, b"time,a\n" + body)
    except UserError as error:
        assert "curves.csv" in str(error)
    else:
        assert np.isfinite(curves["a"].values).all()
