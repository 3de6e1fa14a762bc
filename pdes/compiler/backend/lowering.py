"""From typed IR to LLVM: Numba's lowering, with our calls, source lines and a guard on loops."""

import operator
from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, ir, lowering, types
from numba.core.analysis import compute_cfg_from_blocks

from pdes.compiler.backend.numba_types import WORD_TYPE, Static, has_truth
from pdes.compiler.backend.overloads.operators import attribute
from pdes.compiler.backend.overloads.primitives import note, raise_if
from pdes.compiler.backend.typed_calls import resolve

MAX_TURNS = 10**9
"""A speculative state may loop for ever, and nothing can interrupt native code from outside."""


class Lower(lowering.Lower):  # type: ignore[misc]
    """`guarded` is set for the modeller's functions, and not for the kernel's."""

    guarded = False
    hints: list[str]

    def pre_lower(self) -> None:
        super().pre_lower()
        for hint in self.hints:
            self.function.attributes.add(hint)
        loops = compute_cfg_from_blocks(self.func_ir.blocks).loops() if self.guarded else {}
        self.loop_heads = {id(self.func_ir.blocks[label].terminator) for label in loops}
        self.turns = cgutils.alloca_once_value(self.builder, WORD_TYPE(0))

    def lower_inst(self, inst: Any) -> None:
        first, count = self.builder.block, len(self.function.blocks)
        if id(inst) in self.loop_heads:
            self._count_turn()
        super().lower_inst(inst)
        if self.guarded and not isinstance(inst, ir.Return):
            # Any return that this instruction made is an exception's way out. It alone pays.
            for block in (first, *self.function.blocks[count:]):
                if isinstance(block.terminator, llvm.Ret):
                    builder = llvm.IRBuilder(block)
                    builder.position_before(block.terminator)
                    note(builder, "site", f"{inst.loc.filename}:{inst.loc.line}")

    def _count_turn(self) -> None:
        turns = self.builder.add(self.builder.load(self.turns), WORD_TYPE(1))
        self.builder.store(turns, self.turns)
        endless = self.builder.icmp_signed(">", turns, WORD_TYPE(MAX_TURNS))
        text = f"this loop seems endless: it turned {MAX_TURNS:,} times in one call"
        raise_if(self.context, self.builder, endless, "RuntimeError", text)

    def lower_static_raise(self, inst: Any) -> None:
        self.call_conv.return_exc(self.builder)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getattr" and (found := attribute(self.typeof(expr.value.name), expr.attr)):
            return self._emit(found, [self.loadvar(expr.value.name)], resty)
        if expr.op == "unary" and expr.fn is operator.not_ and (truth := self._truth(expr.value)):
            return self.builder.not_(truth)
        if expr.op == "binop" and expr.fn in (operator.eq, operator.ne) and resty == types.boolean:
            kinds = [self.typeof(variable.name) for variable in (expr.lhs, expr.rhs)]
            if types.none not in kinds and any(isinstance(k, types.Optional) for k in kinds):
                return self._compare_optional(expr)
        return super().lower_expr(resty, expr)

    def _compare_optional(self, expr: Any) -> Any:
        """None equals only None. Numba would raise an error."""
        builder = self.builder
        left, right = (
            self.context.make_helper(builder, kind, self.loadvar(variable.name)).valid
            if isinstance(kind := self.typeof(variable.name), types.Optional)
            else cgutils.true_bit
            for variable in (expr.lhs, expr.rhs)
        )
        relation = "==" if expr.fn is operator.eq else "!="
        result = cgutils.alloca_once_value(builder, builder.icmp_unsigned(relation, left, right))
        with builder.if_then(builder.and_(left, right)):
            builder.store(super().lower_expr(types.boolean, expr), result)
        return builder.load(result)

    def _truth(self, variable: Any) -> Any:
        """Call a record's own `__bool__`, if it has one."""
        kind = self.typeof(variable.name)
        if not has_truth(kind):
            return None
        call = resolve(kind.instance_class.__bool__, (kind,))
        return self._emit(call, [self.loadvar(variable.name)], types.boolean)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        callee = self.typeof(expr.func.name)
        tests = getattr(callee, "typing_key", None) is bool and expr.args
        if tests and (truth := self._truth(expr.args[0])):
            return truth
        if not isinstance(callee, Static):
            return super().lower_call(resty, expr)
        given = [self.typeof(variable.name) for variable in expr.args]
        values = [self.loadvar(variable.name) for variable in expr.args]
        if expr.vararg:
            given += self.typeof(expr.vararg.name)
            values += cgutils.unpack_tuple(self.builder, self.loadvar(expr.vararg.name))
        if callee.receiver is not None:
            values.insert(0, self.builder.extract_value(self.loadvar(expr.func.name), 0))
        keywords = {name: self.typeof(variable.name) for name, variable in expr.kws}
        values += [self.loadvar(variable.name) for _, variable in expr.kws]
        return self._emit(callee.call(given, keywords), values, resty)

    def _emit(self, call: Any, values: list[Any], wanted: Any) -> Any:
        result = call.emit(self.context, self.builder, values)
        if call.result == types.none:
            result = self.context.get_dummy_value()
        return self.context.cast(self.builder, result, call.result, wanted)
