"""Make reading a variable that has no value an error, as in Python. Numba would read a zero."""

from typing import Any

from numba.core import analysis, ir

from pdes.compiler.backend.overloads.builtin_functions import require_bound


def _reads(statement: Any) -> set[str]:
    target = statement.target if isinstance(statement, ir.Assign) else None
    return {variable.name for variable in statement.list_vars() if variable is not target}


def _doubtful(blocks: dict[int, Any]) -> list[str]:
    """Return the named variables that some path from the start reads before it sets them."""
    uses = analysis.compute_use_defs(blocks)
    live, grew = {label: set(names) for label, names in uses.usemap.items()}, True
    while grew:
        grew = False
        for label, block in blocks.items():
            for following in block.terminator.get_targets():
                if more := live[following] - uses.defmap[label] - live[label]:
                    live[label] |= more
                    grew = True
    return sorted(name for name in live[min(blocks)] if not name.startswith("$"))


def guard_unbound_variables(blocks: dict[int, Any]) -> None:
    entry = blocks[min(blocks)]
    scope = entry.scope
    flags = {name: scope.redefine(f"$bound_{name}", entry.loc) for name in _doubtful(blocks)}

    def assign(value: Any, loc: Any, target: Any = None) -> Any:
        return ir.Assign(value, target or scope.make_temp(loc), loc)

    for block in blocks.values() if flags else ():
        body = [
            assign(ir.Const(False, entry.loc), entry.loc, f)
            for f in flags.values()
            if block is entry
        ]
        for statement in block.body:
            loc = statement.loc
            for name in sorted(_reads(statement) & flags.keys()):
                check = assign(ir.Global("require_bound", require_bound, loc), loc)
                title = assign(ir.Const(name.partition(".")[0], loc), loc)
                call = ir.Expr.call(check.target, [flags[name], title.target], (), loc)
                body += [check, title, assign(call, loc)]
            body.append(statement)
            if isinstance(statement, ir.Assign) and statement.target.name in flags:
                body.append(assign(ir.Const(True, loc), loc, flags[statement.target.name]))
        block.body = body
