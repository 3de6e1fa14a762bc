import csv
import math

import pytest

from pdes import InputError
from pdes.files.csv import read_table, write_table


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "f.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "name,time\nÅse,1.5\nBo,1200\n",
        "name;time\nÅse;1,5\nBo;1200",
        "name;time\nÅse;1.5\nBo;1200",
        "name;time\nÅse;1,5\nBo;1.200",
        "name;time\nÅse;1,5\nBo;1\u202f200,0",
        "name\ttime\nÅse\t1,5\nBo\t1,2E+03",
        "name|time\nÅse|1.5\nBo|1,200",
        'name,time\nÅse,"1,5"\nBo,1200',
        '"name", "time"\n "Åse" , 1.5 \nBo,"1,200.00"',
        "sep=;\nname;time\nÅse;1,5\nBo;1200",
        "\n\nname,time\n,\nÅse,1.5\n  \nBo,1200\n,\n\n",
        "Service times\nname,time\nÅse,1.5\nBo,1200",
        "Service times;\nMarch;\n;\nname;time\nÅse;1,5\nBo;1200",
        "Times, in seconds\n\nname;time\nÅse;1,5\nBo;1200",
        "Times; all of them\nname,time\nÅse,1.5\nBo,1200",
        "Exported,2024\n\nname,time\nÅse,1.5\nBo,1200",
        "Times, in seconds\n\nname,time\nÅse,1.5\nBo,1200",
        "Times, in seconds, March\nname,time\nÅse,1.5\nBo,1200",
        "# by the logger, version 2\nname,time\nÅse,1.5\nBo,1200",
        ",name,time,\n,Åse,1.5,\n,Bo,1200,",
        "name,time\nÅse,1.5,\nBo,1200,",
    ],
)
def test_files_as_people_save_them_give_the_same_table(read, text):
    table = read(text)
    assert table.columns == ["name", "time"]
    assert table.texts("name") == ["Åse", "Bo"]
    assert table.numbers("Time") == [1.5, 1200]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("time\n1.5\n2\n2.25", "time"),
        ("time\n1,5\n2\n2,25", "time"),
        ("time\n1,5\n2,0\n2,25", "time"),
        ("time,\n1.5,\n2,\n2.25,", "time"),
        ("Times, in seconds\n\ntime\n1,5\n2,0\n2,25", "time"),
        ("# Title\ntime\n1.5\n2\n2.25", "time"),
        ("\ntime\n1.5\n2\n2.25\n\n\n", "time"),
        ("time\r\r\n1.5\r\r\n2\r\r\n2.25\r\r\n", "time"),
        ("\n1.5\n2\n2.25", "1"),
        ("1.5\n2\n2.25", "1"),
        ("1,5\n2\n2,25", "1"),
    ],
)
def test_one_column(read, text, column):
    table = read(text)
    assert table.columns == [column]
    assert table.numbers(column) == [1.5, 2, 2.25]


def test_naming_the_one_column_settles_that_the_row_above_is_a_title(read):
    assert read("Title\ntime\n1.5\n2", expect=["time"]).numbers("time") == [1.5, 2]


@pytest.mark.parametrize(("blank", "ending"), [("", "\n"), ('""', "\n"), (" ", "\n"), ("", ",\n")])
def test_a_blank_row_in_one_column_is_an_empty_cell(read, blank, ending):
    table = read(ending.join(["a", blank, "1.5", blank, blank, "2.5", blank, ""]))
    assert table.numbers("a", blank=-1) == [-1, 1.5, -1, -1, 2.5]
    assert table.lines == [2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1252", ["Åse", "Œuf"]), ("cp850", ["Jürg", "Jörg"]), ("cp1251", ["Аня", "Оля"])],
)
def test_a_legacy_code_page_gives_its_numbers_but_no_guessed_text(tmp_path, encoding, names):
    (tmp_path / "f.csv").write_text("name;time\n{};1,5\n{};1200".format(*names), encoding)
    table = read_table(tmp_path / "f.csv")
    assert table.numbers("time") == [1.5, 1200]
    assert table.values("time") == ["1.5", "1200"]
    assert len(set(table.texts("name"))) == 2
    with pytest.raises(InputError, match=r"line 2: column 'name' .* Save it as UTF-8"):
        table.values("name")


def test_windows_1252_names_its_columns_and_groups_its_digits(tmp_path):
    (tmp_path / "f.csv").write_text("n°;Coût (€)\n1;1\u00a0200,5", "cp1252")
    assert read_table(tmp_path / "f.csv").numbers("coût (€)") == [1200.5]


def test_two_encodings_in_one_file_are_refused(tmp_path):
    (tmp_path / "f.csv").write_bytes("a,b\nZürich,1\n".encode() + "Zürich,2".encode("cp1252"))
    with pytest.raises(InputError, match="line 3: byte 0xFC"):
        read_table(tmp_path / "f.csv")


def test_two_columns_of_whole_numbers_are_not_decimals(read):
    assert read("a,b\n1,5\n2,25").rows == [["1", "5"], ["2", "25"]]


def test_a_header_with_an_unnamed_index_column_is_no_title(read):
    assert read(",time\n0,1.5\n1,2.5").numbers("time") == [1.5, 2.5]


def test_rows_of_text_are_never_taken_for_titles(read):
    assert read("rule\nfcfs\nps").rows == [["fcfs"], ["ps"]]
    assert read("a,b\n\nx,y\n\nz,1\n").rows == [["x", "y"], ["z", "1"]]
    assert read("a,b\nx,\ny,\nz,\n").columns == ["a", "b"]


def test_expected_columns_settle_which_row_is_the_header(read):
    assert read("Links, March\nsource,target\na,b", expect=["source"]).rows == [["a", "b"]]


def test_another_column_can_settle_the_decimal_mark(read):
    assert read("a;b\n1,250;0,5").numbers("a") == [1.25]
    assert read("a;b\n1,250;0.5").numbers("a") == [1250]
    assert read("a,b\n1.250,2").numbers("a") == [1.25]


def test_values_respell_numbers_only(read):
    assert read("a;b\n0,5;1\nf(1, 2);2\n;3").values("a") == ["0.5", "f(1, 2)", ""]


def test_blank_cells_can_have_a_value(read):
    assert read("a,b\n1,\n2\n3,inf").numbers("b", blank=0) == [0, 0, math.inf]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "line 1: there are no rows"),
        ("a,a\n1,2", "two columns are named 'a'"),
        ("a,b\n1,2\n\n1,5,2\n3,4", "line 4: 3 cells, but line 1 has 2"),
        ("a,b\n1,5,2,5\n3,5,4,5", "line 2: 4 cells, but line 1 has 2"),
        ("1,5\n2,25", "two columns or one number"),
        ("a;b\n1.250;2", r"line 2: '1.250' could mean 1250 or 1.250"),
        ("a\n1,250\n2,500", r"line 2: '1,250' could mean 1250 or 1.250"),
        ("a;b\n1.5;1\n2,5;1", "line 3: .* different decimal marks"),
        ("a,b\n1,2\n,3", "line 3: column 'a' is empty"),
        ("a\n1\n\n2", "line 3: column 'a' is empty"),
        ("a\nabsent\n1\n2", "line 2: 'absent' is either a value that is not a number"),
        ("a,note\nabsent,\n1,\n2,", "line 2: 'absent' is either"),
        ("Title\n\na\nabsent\n1\n2", "line 4: 'absent' is either"),
        ("a\nN/A\n1\n2", "line 2: .*'N/A', which is not a number"),
        ("a\n1.5 s\n1\n2", "line 2: .*'1.5 s', which is not a number"),
        ("a\n#DIV/0!\n1\n2", "line 2: .*not a number"),
        ("a\nabout 3\n1\n2", "line 2: .*not a number"),
        ("a\n1\nnan", "line 3: .*not a number"),
        ('a,b\n1,"x\n2,y\n3,z', "line 2: a quotation mark opens here"),
        ("aa,b\n1,2", "no column 'a'. Did you mean 'aa'"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).numbers("a")


def test_lines_count_blank_rows_and_cells_of_several_lines(read):
    table = read('a,b\n\n1,"two,\nlines, really"\n2,x')
    assert table.lines == [3, 5]


def test_written_text_is_never_a_formula_and_reads_back(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "é"]
    write_table(tmp_path / "f.csv", ["=name", "x"], [(name, -1.5) for name in names])
    with open(tmp_path / "f.csv", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.reader(stream))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "'+a", "'-b", "'@c", "é"]
    assert rows[1][1] == "-1.5"
    assert read_table(tmp_path / "f.csv").texts("=name") == names
