"""Rebuilding expressions with some of their nodes replaced. CasADi itself substitutes only for symbols."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca

from ocp.runtime.calls import checkpoint

# (a node, its operands as rebuilt) → what takes its place, or None to keep the operation
Rule = Callable[[ca.SX, list[ca.SX]], ca.SX | None]


def rewritten(expressions: Sequence[ca.SX], rule: Rule) -> list[ca.SX]:
    """Dense columns, rebuilt from the leaves up. The rule sees each operation once, and what it leaves alone stays
    shared with the original."""
    done: dict[int, ca.SX] = {}
    for root in (entry for expression in expressions for entry in ca.vertsplit(expression)):
        pending = [root]
        while pending:
            node = pending[-1]
            source = node.dep(0) if node.is_output() else node  # a call's result stands for the call
            operands = [source.dep(i) for i in range(0 if source.is_leaf() else source.n_dep())]
            if waiting := [operand for operand in operands if operand.element_hash() not in done]:
                pending += waiting
            elif (key := pending.pop().element_hash()) not in done:
                checkpoint()
                new = [done[operand.element_hash()] for operand in operands]
                replacement = rule(node, new) if operands else None
                done[key] = _rebuilt(node, operands, new) if replacement is None else replacement
    return [
        ca.vertcat(*(done[entry.element_hash()] for entry in ca.vertsplit(expression)))
        if expression.numel()
        else expression
        for expression in expressions
    ]


def _rebuilt(node: ca.SX, old: list[ca.SX], new: list[ca.SX]) -> ca.SX:
    if all(a.element_hash() == b.element_hash() for a, b in zip(old, new)):
        return node
    if node.is_output():
        function, flat = node.dep(0).which_function(), iter(new)
        patterns = [function.sparsity_in(i) for i in range(function.n_in())]
        arguments = [ca.SX(s, ca.vertcat(ca.SX(0, 1), *(next(flat) for _ in range(s.nnz())))) for s in patterns]
        return [entry for result in function.call(arguments) for entry in result.nonzeros()][node.which_output()]
    return ca.SX.unary(node.op(), *new) if len(new) == 1 else ca.SX.binary(node.op(), *new)
