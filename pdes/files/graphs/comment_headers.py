"""What the comments above an edge list say about its columns."""

import re
from collections.abc import Iterable, Iterator

from pdes.files.csv_layout import SAMPLE_ROWS
from pdes.files.graphs.arrow_columns import ArrowColumns, end_columns, plain_name
from pdes.files.graphs.graph import Ends
from pdes.files.graphs.row_splitting import SPACES, cells_of
from pdes.files.numerals import is_number

_LABEL = re.compile(r"\w+( \w+){0,2} ?[:=]\s+")  # As in "Columns: source target".
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_JOINING_WORDS = ("", "to", "and")  # Without punctuation, as an arrow is.
# Too short to tell a header from an edge, but a comment is no edge.
_LETTERS = ({"u": "source", "v": "target"}, {"i": "source", "j": "target"})


def _readings(comment: str, delimiter: str) -> Iterator[tuple[list[str], str]]:
    """Yield each way to cut a comment into titles, and what divides them."""
    text = comment.lstrip().lstrip("#%").lstrip(" ")
    if label := _LABEL.match(text):
        text = text[label.end() :]
    for way in dict.fromkeys((delimiter.strip(SPACES) or ",", *",\t|;", SPACES)):
        yield [re.sub(r"^<(.+)>$", r"\1", cell) for cell in cells_of(text, way)], way
    with_units: list[str] = []
    for title in cells_of(text, SPACES):
        is_unit = with_units and _UNIT.fullmatch(title)
        with_units.append(f"{with_units.pop()} {title}" if is_unit else title)
    yield with_units, SPACES


def _ends_in(titles: list[str], way: str, ends: Ends) -> tuple[int, int] | None:
    """Return the positions of the source and the target, unless the words are a sentence."""
    for _, source, target in end_columns(titles, ends):
        between = titles[min(source, target) + 1 : max(source, target)]
        is_prose = between and (
            plain_name(titles[source]) == "from"
            or any(plain_name(word) in _JOINING_WORDS for word in between)
        )
        if way != SPACES or not is_prose:
            return source, target
    return None


def titles_in(comment: str, delimiter: str, width: int, ends: Ends) -> list[str] | None:
    """Return the titles, if a comment names both ends and has one for each of `width` columns."""
    for titles, way in _readings(comment, delimiter):
        if len(titles) != width:
            continue
        usual = (each for each in _LETTERS if ends == Ends() and each.keys() <= {*titles})
        for letters in ({}, *usual):
            if _ends_in(renamed := [letters.get(each, each) for each in titles], way, ends):
                return renamed
    return None


def doubts_about_ends(comments: Iterable[tuple[int, str]], table: ArrowColumns) -> list[str]:
    """Warn of a sign that the first two columns of a list with no header are not its ends."""
    signs = []
    for number, comment in comments:
        for titles, way in _readings(comment, table.delimiter):
            source, target = _ends_in(titles, way, Ends()) or (0, 1)
            if source == target + 1 or (len(titles) <= len(table.names) and source + target > 1):
                signs.append(f"line {number} names them in other places")
    for column in "12":
        cells = [cell.strip() for cell in table.sample(column, SAMPLE_ROWS)]
        if any(re.fullmatch(r"0\.\d*[1-9]\d*", cell) for cell in cells):
            signs.append(f"column {column} has fractions")
        elif len(table.names) > 2 and len(cells) > 2 and not is_number(cells[0]):
            is_fixed = len({*cells[1:]}) == 1  # The first row may state the graph's size.
            signs += [f"column {column} is always {cells[1]!r:.40}"] * is_fixed
    return [
        f"Columns 1 and 2 are taken as each link's source and target, although {sign}. Choose "
        "them with --set source_from=NUMBER --set target_from=NUMBER."
        for sign in signs[:1]
    ]
