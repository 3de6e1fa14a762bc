"""The limit on how deep the lists and tables of a parsed file may nest."""

MAX_NESTING = 100


def nests_too_deep(value: object) -> bool:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        if not (nested := [each for each in level if isinstance(each, dict | list)]):
            return False
        level = [item for n in nested for item in (n.values() if isinstance(n, dict) else n)]
    return True
