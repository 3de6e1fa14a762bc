"""Make reading a variable that has no value an error, as in Python. Numba would read a zero."""

from typing import Any

from numba.core import analysis, ir, ir_utils

from pdes.compiler.backend.overloads.builtin_functions import require_bound
from pdes.compiler.generators.support import is_bound, no_value, unchecked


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


def guard_unbound_variables(blocks: dict[int, Any], only: set[str] | None) -> None:
    """A process's step names the doubtful ones, since most paths through it cannot be taken."""
    entry = blocks[min(blocks)]
    scope, definitions = entry.scope, ir_utils.build_definitions(blocks)

    def callee(statement: Any) -> Any:
        call = statement.value if isinstance(statement, ir.Assign) else None
        made = (
            definitions[call.func.name][0]
            if isinstance(call, ir.Expr) and call.op == "call"
            else None
        )
        return made.value if isinstance(made, ir.FreeVar) else None

    for block in blocks.values() if only is not None else ():
        block.body = [statement for statement in block.body if callee(statement) is not no_value]
    names = [name for name in _doubtful(blocks) if only is None or name.partition(".")[0] in only]
    flags = {name: scope.redefine(f"$bound_{name}", entry.loc) for name in names}

    def assign(value: Any, loc: Any, target: Any = None) -> Any:
        return ir.Assign(value, target or scope.make_temp(loc), loc)

    for block in blocks.values() if flags or only else ():
        body = [
            assign(ir.Const(False, entry.loc), entry.loc, f)
            for f in flags.values()
            if block is entry
        ]
        for statement in block.body:
            loc = statement.loc
            if callee(statement) is is_bound:
                statement.value = flags.get(statement.value.args[0].name) or ir.Const(True, loc)
            read = set() if callee(statement) is unchecked else _reads(statement)
            for name in sorted(read & flags.keys()):
                check = assign(ir.Global("require_bound", require_bound, loc), loc)
                title = assign(ir.Const(name.partition(".")[0], loc), loc)
                call = ir.Expr.call(check.target, [flags[name], title.target], (), loc)
                body += [check, title, assign(call, loc)]
            body.append(statement)
            if isinstance(statement, ir.Assign) and statement.target.name in flags:
                body.append(assign(ir.Const(True, loc), loc, flags[statement.target.name]))
        block.body = body
