"""All that leans on the internals of FFCx: signatures, quadratures, and a kernel language.

In that language, a kernel computes several cells at once. It is FFCx's C, with one of the
processor's vectors for every number that is not in a table, and with fewer products in the loop
over the element matrix. So its results differ from the plain kernel's by rounding.

FFCx finds this module by its name, and looks for `integral`, `form`, `expression` and `file` in it.
"""

from __future__ import annotations

import itertools
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from ffcx import get_options
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import C, lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C import integral_template
from ffcx.codegeneration.C.formatter import math_table
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.naming import compute_signature

from ..linalg.jit import processor
from .species import has_quadrature_data

# The cells of one call. GCC passes vectors that are longer than the processor's through memory.
CELLS_AT_ONCE = 8 if "+avx512f" in processor() else 4
_PRELUDE = f"""
#define LANES {CELLS_AT_ONCE}
typedef double wide __attribute__((vector_size(8 * LANES)));
typedef long long flags __attribute__((vector_size(8 * LANES)));
#define WIDE(x) ((x) - (wide){{0}})
#define CHOOSE(c, x, y) ((wide)(((c) & (flags)WIDE(x)) | (~(c) & (flags)WIDE(y))))

// With these, GCC calls the C library's functions for whole vectors.
#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
__attribute__((simd("notinbranch"))) double sin(double), cos(double), exp(double), log(double);
#endif

// SUPG's parameter has a tanh, for which older C libraries have no vectors. Near zero, where the
// formula with exp cancels, Lambert's continued fraction is exact to rounding.
static inline wide wide_tanh(wide x)
{{
  wide s = x * x, e, bounded = CHOOSE((flags)(s > 400), CHOOSE((flags)(x > 0), 20., -20.), x);
  _Pragma("omp simd") for (int l = 0; l < LANES; ++l) e[l] = exp(2 * bounded[l]);
  wide above = x * (2027025 + s * (270270 + s * (6930 + s * 36)));
  wide below = 2027025 + s * (945945 + s * (51975 + s * (630 + s)));
  return CHOOSE((flags)(s < 0.25), above, e - 1) / CHOOSE((flags)(s < 0.25), below, e + 1);
}}
"""
_LOGIC = {lnodes.And: "&", lnodes.Or: "|"}
_COMPARISONS = lnodes.EQ, lnodes.NE, lnodes.LT, lnodes.LE, lnodes.GT, lnodes.GE
_EXTREMES = {"max_value": ">", "min_value": "<"}


class _Formatter(C.Formatter):
    """Writes what C spells otherwise for vectors. The rest is left to FFCx."""

    def __call__(self, node: Any) -> str:  # type: ignore[override]
        match node:
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.BOOL:
                return f"flags {node.symbol.name} = {self(node.value)};\n"
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.INT:
                whole = self(lnodes.MathFunction("trunc", [node.value]))  # as C's `int` would be
                return f"wide {node.symbol.name} = {whole};\n"
            case lnodes.VariableDecl():
                return f"wide {node.symbol.name} = WIDE({self(node.value)});\n"
            case lnodes.ArrayDecl() if not node.const:
                return self._array(node)
            case lnodes.Assign():
                return f"{self(node.lhs)} = WIDE({self(node.rhs)});\n"
            case lnodes.Conditional():
                return f"CHOOSE({self(node.condition)}, {self(node.true)}, {self(node.false)})"
            case lnodes.Not():
                return f"(~({self(node.arg)}))"
            case lnodes.And() | lnodes.Or():
                return f"(({self(node.lhs)}) {_LOGIC[type(node)]} ({self(node.rhs)}))"
            case lnodes.MathFunction():
                return self._function(node)
        if isinstance(node, _COMPARISONS):
            return f"(flags)(WIDE({self(node.lhs)}) {node.op} WIDE({self(node.rhs)}))"
        return super().__call__(node)

    def _array(self, node: Any) -> str:
        if node.values is not None and np.any(node.values):
            raise NotImplementedError("An array that is no table must start from zero.")
        sizes = "".join(f"[{size}]" for size in node.sizes)
        return f"wide {node.symbol.name}{sizes} = {{0}};\n"

    def _function(self, node: Any) -> str:
        """Return a call for each lane, in a loop that the compiler can vectorize."""
        if node.function == "tanh":
            return f"wide_tanh(WIDE({self(node.args[0])}))"
        names = [f"x{j}_" for j in range(len(node.args))]
        pairs = list(zip(names, node.args, strict=True))
        given = ", ".join(f"{name} = WIDE({self(each)})" for name, each in pairs)
        if node.function in _EXTREMES:  # like C's functions, these pass over a NaN
            first = f"(flags)(x0_ {_EXTREMES[node.function]} x1_) | (flags)(x1_ != x1_)"
            return f"({{ wide {given}; CHOOSE({first}, x0_, x1_); }})"
        literals = lnodes.LiteralInt, lnodes.LiteralFloat  # they let `pow` become a product
        arguments = (self(a) if isinstance(a, literals) else f"{name}[l_]" for name, a in pairs)
        call = f"{math_table['float64'].get(node.function, node.function)}({', '.join(arguments)})"
        loop = f'_Pragma("omp simd") for (int l_ = 0; l_ < LANES; ++l_) y_[l_] = {call};'
        return f"({{ wide {given}, y_; {loop} y_; }})"


class _Generator(IntegralGenerator):
    """Factors the test functions out of the terms of an element matrix.

    For each entry FFCx adds one product for each pair of derivatives, which are 30 with SUPG of
    degree 2 in 3-D. Summed over the trial functions' derivatives first, 4 are left.
    """

    def generate_block_parts(self, *arguments: Any) -> Any:
        sections, intermediates = super().generate_block_parts(*arguments)
        for section in sections:
            match section.statements:
                case [
                    lnodes.ForRange(
                        body=lnodes.StatementList(statements=[lnodes.ForRange() as inner])
                    ) as outer
                ]:
                    if body := _factored(inner):
                        outer.body = lnodes.StatementList(body)
                        section.annotations = []
        return sections, intermediates


def module_signature(item: Any, form_options: Any, jit_options: Any) -> str:
    """Return a text that is equal for forms or expressions to which FFCx gives one module."""
    return compute_signature([item], repr((get_options(form_options), jit_options)))


def _factored(loop: Any) -> list[Any]:
    """Return statements that replace a loop over sums of products, or none if it has more loops."""
    (body,) = loop.body.statements
    text = C.Formatter(np.float64)
    entries: dict[str, tuple[Any, dict[str, tuple[Any, list[Any]]]]] = {}
    for statement in getattr(body, "statements", [body]):
        if isinstance(statement, lnodes.ForRange):
            return []
        entry = statement.expr.lhs
        term = statement.expr.rhs
        factors = term.args if isinstance(term, lnodes.Product) else [term]
        varies = [f"[{loop.index.name}]" in text(each) for each in factors]
        test = lnodes.float_product(list(itertools.compress(factors, varies)))
        rest = lnodes.float_product(
            [each for each, v in zip(factors, varies, strict=True) if not v]
        )
        by_test = entries.setdefault(text(entry), (entry, {}))[1]
        by_test.setdefault(text(test), (test, []))[1].append(rest)
    sums: list[Any] = []
    updates = []
    for entry, by_test in entries.values():
        products = []
        for test, rests in by_test.values():
            name = lnodes.Symbol(f"trial_{len(sums)}", lnodes.DataType.SCALAR)
            sums.append(lnodes.VariableDecl(name, lnodes.Sum(rests)))
            products.append(test * name)
        updates.append(lnodes.AssignAdd(entry, lnodes.Sum(products)))
    return [*sums, lnodes.ForRange(loop.index, loop.begin, loop.end, updates)]


def _integral(ir: Any, domain: Any, options: dict[str, Any]) -> tuple[str, str]:
    """Return the declaration and the code of a kernel. Only one over cells has a body."""
    name = f"{ir.expression.name}_{domain.name}"
    body = ""
    if ir.expression.integral_type == "cell":
        tree = _Generator(ir, FFCXBackend(ir, options)).generate(domain)
        body = _Formatter(np.float64)(tree)
    parameters = "wide* restrict A, const wide* w, const wide* c, const wide* coordinate_dofs"
    code = (
        f"static void wide_{name}({parameters})\n{{\n{body}}}\n"
        f"ufcx_integral {name} = {{.tabulate_tensor_float64 = (void*)wide_{name}}};\n"
    )
    return integral_template.declaration.format(factory_name=name), code


def _file(options: dict[str, Any]) -> tuple[tuple[str, str], tuple[str, str]]:
    (declarations, code), ending = C.file.generator(options)
    return (declarations, code + _PRELUDE), ending


integral = SimpleNamespace(generator=_integral)
file = SimpleNamespace(generator=_file, suffixes=C.file.suffixes)
form = C.form
expression = C.expression


def chosen_quadrature(integrals: list[ufl.Integral]) -> dict[str, Any]:
    """Return the metadata with which FFCx integrates the sum of integrals over one measure."""
    metadata = integrals[0].metadata()
    is_stated = metadata.get("quadrature_degree", -1) >= 0
    if is_stated and not any(has_quadrature_data(each.integrand()) for each in integrals):
        return metadata
    for data in analyze_ufl_objects([ufl.Form(integrals)], np.float64).form_data[0].integral_data:
        for integral in data.integrals:  # there is one, unless the sum vanishes
            metadata = dict(integral.metadata())
            del metadata["estimated_polynomial_degree"]
    if metadata.get("quadrature_rule") == "default":  # so that it joins those with a stated degree
        del metadata["quadrature_rule"]
    return metadata
