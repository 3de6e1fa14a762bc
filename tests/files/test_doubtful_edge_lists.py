"""What could be misread without a word: stray rows, comments that name columns, names and units."""

import itertools
import random

import pytest

import pdes
from pdes.files.graphs import graph_of, open_graph
from pdes.files.graphs.graph import Ends


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "net.txt").write_text(text, encoding="utf-8")
        return path

    return write


def read(path, *ends):
    graph = graph_of(open_graph(path), Ends(*ends))
    names = graph.node_names()
    return [(names[a], names[b]) for a, b in zip(graph.source, graph.target, strict=True)], graph


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize("row", ["- - ms", "id id ms", "(name) (city) [µs]", "--- --- ---"])
def test_a_row_of_units_or_a_rule_is_refused(write, row, delimiter):
    text = f"source target delay\n{row}\na b 1\nb c 2\n".replace(" ", delimiter)
    with pytest.raises(pdes.InputError, match="line 2: this row is no edge"):
        pdes.load(write(text))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("source,target\nint,int64\n1,2\n2,3\n", "Line 2 is taken as a link from 'int'"),
        ("source,target,km\na,b,3\nb,c,4\nTotal,2 links,7\n", "Line 4 is taken as a link"),
        ("this that\na b\nb c\n", "Line 1 is taken as a link"),
        ("1 2\n// why\n2 3\n", "Line 2 is taken as a link"),
        ("a -> b\nb -> c\n", "Line 1 has a node '->'"),
        ("source,target\na,b\nb,c # why\n", "Line 3 has a node 'c # why'"),
        ("source,target\n1,2\n2,NA\n3,NA\n", "Line 3 has a node 'NA'"),
        ("e 1 2\ne 2 3\ne 3 1\n", "column 1 is always 'e'"),
        ("0.5 1 2\n0.25 2 3\n", "column 1 has fractions"),
        ("# time src dst\n5 1 2 3\n6 2 3 3\n", "line 1 names them in other places"),
        ("# each line is: target source, and no more\n1 2\n2 3\n", "names them in other places"),
    ],
)
def test_a_row_or_column_that_may_be_no_edge_is_warned_of(write, text, warning):
    assert warning in " ".join(read(write(text))[1].warnings)


@pytest.mark.parametrize(
    "twin",
    ["Milan.", "\uff2dilan", "'Milan'", "Mílan", "Mi\u200blan", "MILAN", "Milan:", "Mi\xadlan"],
)
def test_names_that_are_nearly_alike_are_warned_of(write, tmp_path, twin):
    nodes = f'node [ id "Milan" ] node [ id "{twin}" ]'
    (gml := tmp_path / "net.gml").write_text(f"graph [ {nodes} ]", encoding="utf-8")
    for path in write(f"source,target\nMilan,Rome\nRome,{twin}\n"), gml:
        (warning,) = read(path)[1].warnings
        assert f"'Milan' and {twin!r}" in warning


@pytest.mark.parametrize("pair", [("7", "007"), ("1000", "1,000"), ("a b", "a\xa0 b"), ("3", "+3")])
def test_so_are_numbers_and_spaces_written_in_two_ways(write, pair):
    text = 'source,target\n"{}",x\nx,y\ny,"{}"\n'.format(*pair)
    assert "are nearly alike" in read(write(text))[1].warnings[0]


@pytest.mark.parametrize(
    "names",
    [
        [str(n) for n in range(-3, 9)],
        ["10.0.1.11", "10.0.11.1", "10.0.1.1", "1.0.1.11"],
        ["r1-11", "r11-1", "r111", "Router #1", "NA", "東京", "大阪", "कल", "काल"],
        ["core", *map(str, range(8))],
    ],
)
def test_a_sound_graph_gets_no_warning(write, names):
    edges = list(itertools.combinations(names, 2))
    for seed in range(5):
        random.Random(seed).shuffle(edges)
        found, graph = read(write("source,target,km\n" + "".join(f"{a},{b},3\n" for a, b in edges)))
        assert (found, graph.warnings) == (edges, [])


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize(
    "form", ["{} {} {}", "Columns: {} {} {}", "{}, {}, {}", "<{}>\t<{}>\t<{}>"]
)
@pytest.mark.parametrize("ends", [("source", "target"), ("FromNodeId", "ToNodeId"), ("u", "v")])
def test_a_comment_names_the_columns_in_any_order(write, ends, form, delimiter):
    rows = [("1", "2", "5"), ("2", "3", "6")]
    for order in itertools.permutations(range(3)):
        titles, *cells = ([row[n] for n in order] for row in [(*ends, "delay"), *rows])
        text = f"# {form.format(*titles)}\n" + "".join(delimiter.join(c) + "\n" for c in cells)
        found, graph = read(write(text))
        assert (found, graph.warnings) == ([row[:2] for row in rows], [])
        assert graph.edges.numbers("delay").tolist() == [5, 6]


@pytest.mark.parametrize("comment", ["source to target", "source -> target", "from A to"])
def test_a_sentence_is_no_header(write, comment):
    found, graph = read(write(f"# {comment}\n1 2 5\n2 3 5\n"))
    assert (found, graph.warnings) == ([("1", "2"), ("2", "3")], [])


def test_a_comment_may_give_units_and_its_columns_may_be_chosen_by_number(write):
    found, graph = read(write("# source target delay (ms)\n1 2 5\n"), "2", "1")
    assert (found, graph.edges.names) == ([("2", "1")], ["delay (ms)"])


@pytest.mark.parametrize(
    ("quantity", "column", "unit"),
    [
        ("delay", "latency_ms", "ms"),
        ("delay", "Delay (µs)", "us"),
        ("length", "lengthMiles", "mi"),
        ("bandwidth", "rate_MBps", "MBps"),
        ("bandwidth", "capacity [Gbit/s]", "Gbit/s"),
        ("bandwidth", "bw_mbit", "Mbit/s"),
    ],
)
def test_a_unit_in_a_columns_name_is_not_passed_over(write, quantity, column, unit):
    path, choice = write(f"source,target,{column}\na,b,5\n"), {f"{quantity}_from": column}
    assert f"--set {quantity}_unit={unit}" in " ".join(pdes.load(path).notes)
    with pytest.raises(pdes.InputError, match=f"may be in {unit}"):
        pdes.load(path, **choice)
    assert f"in {unit}." in " ".join(pdes.load(path, **choice, **{f"{quantity}_unit": unit}).notes)


def test_the_notes_tell_of_unlikely_values_and_of_settings_that_do_nothing(write):
    path = write("# Directed graph\n# source target delay bandwidth\na b 5 100\n")
    notes = " ".join(pdes.load(path, delay=0.1, bandwidth=1e6).notes)
    for part in "give delay_unit", "give bandwidth_unit", "`delay` has no", "`bandwidth` has no":
        assert part in notes
    assert "its links are one-way" in notes
    assert "its links are one-way" not in " ".join(pdes.load(path, directed=False).notes)
