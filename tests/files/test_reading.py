import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import mislib

CLEAN = pd.DataFrame(
    {
        "wage": [1210.5, -37.25, 980.0, 2400.75, 15.5, 3100.0, 770.25, 1905.5],
        "snap": ["yes", "no", "no", "yes", "no", "yes", "yes", "no"],
        "town": ["Süd", "Nord", "Süd", "Île, la", "Nord", "Île, la", "Süd", "Nord"],
        "age": [30, 41, 52, 28, 33, 47, 60, 25],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
tiny = pytest.mark.filterwarnings("ignore::mislib.FewUnitsWarning")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def shown(style, **options):
    return CLEAN.assign(wage=CLEAN["wage"].map(style)).to_csv(index=False, **options)


def german(value):
    return f"{value:,.2f} €".translate(str.maketrans(",.", ".,"))


TEXTS = {
    "plain": CSV.encode(),
    **{
        name: CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "windows lines": CSV.replace("\n", "\r\n").encode(),
    "old mac lines": CSV.replace("\n", "\r").encode(),
    "decimal comma": GERMAN.encode(),
    "declared separator": f"sep=;\n{GERMAN}".encode(),
    "tabs": CLEAN.to_csv(index=False, sep="\t", decimal=",").encode("utf-16"),
    "bars": CLEAN.to_csv(index=False, sep="|").encode(),
    "quoted decimal comma": CLEAN.to_csv(index=False, decimal=",").encode(),
    "dollars": shown(lambda v: f"${v:,.2f}" if v > 0 else f"(${-v})").encode(),
    "euros": shown(german, sep=";").encode(),
    "fixed spaces": shown(lambda v: f"{v:,}".replace(",", "\u00a0")).encode(),
    "title": f"Wave 3, 2019\nWeighted; preliminary\n\n{CSV}".encode(),
    "padded title": f"Wave 3;;;\nExported;2019;;\n;;;\n{GERMAN};;;\n".encode(),
    "empty rows": CSV.replace("\n", "\n\n,,,\n").encode(),
    "empty columns": "".join(f",{line},\n" for line in CSV.splitlines()).encode(),
    "spaces": CLEAN.to_csv(index=False, sep=";").replace(";", " ; ").encode(),
    "footnote": f"{CSV}\nSource: the census\n".encode(),
    "case of answers": CSV.replace("yes", "YES", 1).replace("no", " No", 2).encode(),
}


def write(folder, content, name="survey.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False)


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_text_as_people_save_it(tmp_path, content):
    with warnings.catch_warnings(action="error"):
        assert_clean(mislib.read_table(write(tmp_path, content)))


def test_a_guessed_encoding_is_announced(tmp_path):
    path = write(tmp_path, CSV.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        assert_clean(mislib.read_table(path))
    path = write(tmp_path, CSV.encode("mac-roman"))
    assert_clean(mislib.read_table(path, encoding="mac-roman"))


@tiny
def test_a_path_stands_for_a_frame_and_names_may_have_stray_case(tmp_path):
    messy = CSV.replace("wage,snap,town,age", "Wave 3\n Wage,SNAP ,Town,AGE")
    path = write(tmp_path, messy)
    for controls in (["age", "town"], "scale(age) + town", "age"):
        call = dict(y="wage", t="snap", controls=controls)
        expected = mislib.ols(CLEAN, **call).tidy()
        for data in (path, str(path), mislib.read_table(path)):
            pd.testing.assert_frame_equal(mislib.ols(data, **call).tidy(), expected)
    assert "names in row 2" in mislib.ols(path, **call).summary()
    with pytest.raises(mislib.DataError, match="both y and z"):
        mislib.iv(path, y="wage", t="snap", z="WAGE")
    with pytest.raises(mislib.DataError, match="Did you mean 'Wage'"):
        mislib.ols(path, y="wgae", t="snap")


def test_marks_that_could_mean_either(tmp_path):
    path = write(tmp_path, "y;t\n1.250;0\n980;1\n")
    with pytest.raises(mislib.DataError, match=r"'1\.250' in column 'y'.*decimal="):
        mislib.read_table(path)
    assert mislib.read_table(path, decimal=",")["y"].tolist() == [1250, 980]
    assert mislib.read_table(path, decimal=".")["y"].tolist() == [1.25, 980]
    settled = write(tmp_path, "y;w\n1.250;0,5\n980;1\n")
    assert mislib.read_table(settled)["y"].tolist() == [1250, 980]
    with pytest.warns(UserWarning, match="thousands"):
        quoted = mislib.read_table(write(tmp_path, 'y,t\n"1,250",0\n980,1\n'))
    assert quoted["y"].tolist() == [1250, 980]


def test_cells_keep_their_meaning(tmp_path):
    text = (
        "id,share,income,party,flag\n"
        "90071992547409931,12.5%,.,None,TRUE\n"
        "90071992547409932,50%,refused,Left,FALSE\n"
        "90071992547409933,#DIV/0!,-99,NA,\n"
        "90071992547409934,1%,0.1234567890123456789,Left,TRUE\n"
    )
    frame = mislib.read_table(write(tmp_path, text))
    assert frame["id"].nunique() == 4
    np.testing.assert_array_equal(frame["share"], [0.125, 0.5, np.nan, 0.01])
    assert frame["income"][1:].tolist() == ["refused", -99, 0.1234567890123456789]
    assert frame["party"].dropna().tolist() == ["None", "Left", "Left"]
    assert frame["flag"].dropna().tolist() == ["yes", "no", "yes"]
    # A quantity with one stray word must not turn into dummies.
    with pytest.raises(mislib.DataError, match=r"'refused'.*coded"):
        mislib.ols(
            frame,
            y="share",
            t="flag",
            controls="income",
        )


DOUBTFUL = [
    (",wage,snap\nann,low,yes\nbob,high,no\n", "names in row 2.*header="),
    ('y,ticked\n1.250,"1,2"\n2.500,"2,3"\n', "'1,2'.*lists choices"),
    ('y,w\n1.250,"0,5"\n2.500,"2,3"\n', r"'1\.250'.*thousands"),
    ("y,t,z\n1,0,1\n2,1\n3,1,0\n", "fewer than 3 values.*row 3"),
    ("y\tt\n1\t5\t0\n2\t3\t1\n", "row names"),
    ("id,y\n1,5\n2,3\nTotal,8\n", "summary row"),
    ("y,kids\n1,None\n2,1\n3,2\n", "'None' in column 'kids'.*zero"),
    ("y,debt\n1, - \n2,10\n3,20\n", "'-' in column 'debt'.*zero"),
    ('y,size,t\n1,"5,0\n2,b,1\n3,6",1\n4,d,0\n', "row 2.*unmatched quote"),
]


@pytest.mark.parametrize(("content", "doubt"), DOUBTFUL, ids=range(len(DOUBTFUL)))
def test_a_reading_that_may_be_wrong_is_announced(tmp_path, content, doubt):
    with pytest.warns(UserWarning, match=doubt):
        mislib.read_table(write(tmp_path, content))


@pytest.mark.parametrize("row", ["NA,n/a", "$5,12%", '"one, two\nthree",1'])
def test_data_are_not_taken_for_names_or_for_lost_rows(tmp_path, row):
    names = "2019,2020" if row[0] != '"' else "note,t"
    with warnings.catch_warnings(action="error"):
        frame = mislib.read_table(write(tmp_path, f"id,{names}\nann,{row}\nbob,3,4\n"))
    assert frame["id"].tolist() == ["ann", "bob"]


def test_digits_are_never_run_together(tmp_path):
    cells = ["10²", "1€50", "-$3", "$-4", "(5 €)", "\uff11\uff12", "\u22127"]
    frame = mislib.read_table(write(tmp_path, "\n".join(["y", *cells])))
    assert frame["y"].tolist() == ["10²", "1€50", -3, -4, -5, 12, -7]


REFUSED = [
    (b"", {}, "is empty"),
    (",,\n,,\n", {}, "is empty"),
    ("1,0\n2,1\n", {}, "no row of column names"),
    ("y,t\n1,5,0\n2,1\n", {}, "more values in row 2"),
    ('y,t\n"1,0\n2,1\n', {}, "unmatched quote"),
    ("y,t\n" + "1,0\n" * 600 + "1,5,0\n", {}, "row 602"),
    ("<!DOCTYPE html><html>", {}, "web page"),
    (gzip.compress(CSV.encode())[:-9], {}, "cannot be read"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "cannot be read"),
    (b"PK\x03\x04 cut short", {}, "cannot be read"),
    (b"<stata_dta> cut short", {}, "cannot be read"),
    (CSV.encode() + b"\xff,no,a,1\n", {}, "stray byte in line 10"),
    (CSV.encode() + bytes(3) + b"1", {}, "NUL"),
    (CSV.encode("cp1252"), dict(encoding="utf-8"), "not utf-8"),
    (CSV, dict(sheet="a"), "sheet= does not apply"),
    (CSV, dict(header=99), "header=99"),
    (CSV, dict(separator="::"), "one character"),
]


@pytest.mark.parametrize(
    ("content", "options", "cause"), REFUSED, ids=range(len(REFUSED))
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, options, cause):
    with pytest.raises(mislib.DataError, match=f"survey.csv.*{cause}"):
        mislib.read_table(write(tmp_path, content), **options)


def test_paths_that_cannot_be_read(tmp_path):
    for path, cause in (
        (tmp_path, "folder"),
        (tmp_path / "no.csv", "exists"),
        (3, "int"),
    ):
        with pytest.raises(mislib.DataError, match=cause):
            mislib.read_table(path)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(mislib.files.MAX_BYTES + 1)
    with pytest.raises(mislib.DataError, match="the limit is 2"):
        mislib.read_table(tmp_path / "huge.csv")


def test_workbooks(tmp_path):
    path = tmp_path / "survey.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["See the next sheet"]}).to_excel(book, sheet_name="a")
        text = CLEAN.assign(age=CLEAN["age"].astype(str))
        text.to_excel(book, sheet_name="b", index=False, startrow=3, startcol=1)
        book.sheets["b"]["A1"] = "Wave 3"
    assert_clean(mislib.read_table(path))
    assert_clean(mislib.read_table(write(tmp_path, path.read_bytes(), "misnamed.csv")))
    with pytest.raises(mislib.DataError, match="Its sheets are 'a', 'b'"):
        mislib.read_table(path, sheet="c")

    book = openpyxl.load_workbook(path)
    copy = book.copy_worksheet(book["b"])
    for row in range(20_000, 20_020):
        copy[f"XFD{row}"] = "stray"
    book.save(path)
    with pytest.warns(UserWarning, match="'b' was read; for 'b Copy'"):
        assert_clean(mislib.read_table(path))
    with pytest.raises(mislib.DataError, match="stray cells"):
        mislib.read_table(path, sheet="b Copy")


CODES = pd.DataFrame(
    {
        "snap": [1, 2, 2, 1, 9.0],
        "job": [0, 1, 1, 0, 1.0],
        "upside": [0, 1, 1, 0, 1.0],
        "income": [10, 20, -99, 40, 50.0],
        "village": [1, 2, 3, 1, 2.0],
    }
)
LABELS = {
    "snap": {1: "Yes", 2: "No", 9: "Refused"},
    "job": {0: "Control", 1: "Trained"},
    "upside": {0: "Yes", 1: "No"},
    "income": {-99: "Refused"},
    "village": {1: "Newton", 2: "Newton", 3: "Ash"},
}


@pytest.mark.parametrize("kind", ["dta", "sav"])
@tiny
def test_value_labels(tmp_path, kind):
    path = tmp_path / f"survey.{kind}"
    getattr(pyreadstat, f"write_{kind}")(CODES, str(path), variable_value_labels=LABELS)
    frame = mislib.read_table(path)
    assert frame["snap"].tolist() == ["Yes", "No", "No", "Yes", "Refused"]
    assert frame["job"].tolist() == [0, 1, 1, 0, 1]
    assert frame["upside"].tolist() == ["Yes", "No", "No", "Yes", "No"]
    assert frame["village"].nunique() == 3
    with pytest.raises(
        mislib.DataError, match=r"'income' must hold numbers.*'Refused'"
    ):
        mislib.ols(path, y="income", t="job")
    y = mislib.coded("income", missing="refused")
    fit = mislib.ols(
        path, y=y, t=mislib.coded("snap", treated="yes", missing="Refused")
    )
    assert (fit.nobs, fit.params["beta"]) == (3, pytest.approx(5))
    np.testing.assert_array_equal(mislib.read_table(path, labels=False), CODES)


def test_declared_missing_values(tmp_path):
    stata, spss = tmp_path / "a.dta", tmp_path / "a.sav"
    extended = pd.DataFrame({"y": [1.5, "a", 3.0, "z"]}, dtype=object)
    pyreadstat.write_dta(extended, str(stata), missing_user_values={"y": ["a", "z"]})
    coded = pd.DataFrame({"y": [1.5, -9, 3.0, -8]})
    pyreadstat.write_sav(coded, str(spss), missing_ranges={"y": [{"lo": -9, "hi": -1}]})
    for path in (stata, spss):
        np.testing.assert_array_equal(
            mislib.read_table(path)["y"], [1.5, np.nan, 3, np.nan]
        )


WRITERS = {
    "parquet": lambda path: CLEAN.set_index("wage").to_parquet(path),
    "old stata": lambda path: CLEAN.to_stata(path, write_index=False, version=114),
    "stata": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "sas transport": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
}


@pytest.mark.parametrize("save", WRITERS.values(), ids=WRITERS)
def test_other_formats_whatever_their_suffix(tmp_path, save):
    save(tmp_path / "survey.data")
    assert_clean(mislib.read_table(tmp_path / "survey.data"))
