"""Translates PTX to C: each instruction becomes a statement of the `step` of machine.h."""

from tests.gpusim.ptx import FLOATS, bits, ctype, members

INSTRUCTIONS = {}
"""For each opcode, a function of an `Instruction` that returns C."""
OPERATORS = {"add": "+", "sub": "-", "and": "&", "or": "|", "xor": "^", "div": "/", "rem": "%"}
FOLDS = {name: f"{{a}} {OPERATORS[name]} {{b}}" for name in ("add", "and", "or", "xor")}
FOLDS |= {"min": "{a} < {b} ? {a} : {b}", "max": "{a} > {b} ? {a} : {b}"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
HALVES = {
    ("f32", "bf16"): "({0} & 0xffff) << 16",
    ("bf16", "f32"): "({0} & 0x7fffffff) > 0x7f800000 ? 0x7fff"
    " : ({0} + 0x7fff + ({0} >> 16 & 1)) >> 16 & 0xffff",
    ("f32", "f16"): "(union {{ float x; unsigned bits; }})"
    "{{ (union {{ unsigned short bits; _Float16 x; }}){{ {0} }}.x }}.bits",
    ("f16", "f32"): "(union {{ _Float16 x; unsigned short bits; }})"
    "{{ (union {{ unsigned bits; float x; }}){{ {0} }}.x }}.bits",
}
"""From one type's bits to the other's. `_Float16` needs gcc 12 on x86."""
MOVES = {"mov", "ld", "st", "selp", "atom", "red"}
"""These use no float64 unit, whatever their type."""


def translate(kernel):
    """The C source of a `Kernel`. Instructions are counted a basic block at a time."""
    code, block = [], []

    def end_block():
        doubles = sum("f64" in x.kinds and x.name not in MOVES for x in block)
        code.append(f"t->executed += {len(block)}; t->doubles += {doubles};")
        code.extend(map(_statement, block))
        block.clear()

    for x in kernel.statements:
        if isinstance(x, str):
            end_block()
            code.append(f"{x}:;")
        else:
            block.append(x)
            if x.name in ("bra", "ret", "exit"):
                end_block()
    end_block()
    head = '#include "machine.h"\nint step(Launch *l, Block *b, register Thread *t) {'
    body = "register Register *r = t->r; switch (t->pc) { case 0:", *code, "} return DONE; }"
    return "\n".join([head, *body])


def _statement(x):
    half = any("f16" in kind for kind in x.kinds) and x.name != "cvt"
    if x.name not in INSTRUCTIONS or half or any("x2" in kind for kind in x.kinds):
        raise x.unsupported()
    code = INSTRUCTIONS[x.name](x)
    return f"if ({x.raw(x.guard)}) {{ {code} }}" if x.guard else code


def handles(*names):
    return lambda function: INSTRUCTIONS.update(dict.fromkeys(names, function)) or function


@handles(*OPERATORS)
def binary(x):
    a, b = x.sources()
    sign = OPERATORS[x.name]
    if x.name in ("div", "rem") and not x.real:
        return x.write(f"{b} == 0 ? -1 : {a} {sign} {b}")
    return x.write(f"{'rough' * bool(x.pick(('full', 'approx')))}({a} {sign} {b})")


@handles("mul", "mad", "fma")
def multiply(x):
    a, b = x.read(1), x.read(2)
    if x.real:
        if x.name == "mul":
            return x.write(f"{a} * {b}")
        if x.pick(("rm", "rz", "rp")):
            raise x.unsupported()
        return x.write(f"fma{'f' * (x.kind != 'f64')}({a}, {b}, {x.read(3)})")
    kind = f"{x.kind[0]}{2 * bits(x.kind)}" if "wide" in x.flags else x.kind
    product = f"((__int128){a} * {b} >> {bits(x.kind) * ('hi' in x.flags)})"
    return x.write(product if x.name == "mul" else f"{product} + {x.read(3, kind)}", kind)


@handles("min", "max")
def extreme(x):
    a, *others = x.sources()
    for b in others:
        if x.real:
            best = f"f{x.name}({a}, {b})"
            a = f"({a} != {a} || {b} != {b} ? NAN : {best})" if "NaN" in x.flags else best
        else:
            a = f"({a} {'<' if x.name == 'min' else '>'} {b} ? {a} : {b})"
    return x.write(f"{a} < 0 ? 0 : {a}" if "relu" in x.flags else a)


UNARY = {
    "neg": "-@",
    "not": "~@",
    "ex2": "exp2(@)",
    "lg2": "log2(@)",
    "rcp": "1 / @",
    "sqrt": "sqrt(@)",
    "rsqrt": "1 / sqrt(@)",
    "tanh": "tanh(@)",
    "sin": "sin(@)",
    "cos": "cos(@)",
    "cvta": "@",
}


@handles(*UNARY, "abs", "popc", "clz")
def unary(x):
    a = x.read(1)
    if x.name in ("popc", "clz"):
        zeros = f"{a} ? __builtin_clzll({a}) - {64 - bits(x.kind)} : {bits(x.kind)}"
        return x.write(zeros if x.name == "clz" else f"__builtin_popcountll({a})", "u32")
    value = UNARY.get(x.name, "fabs(@)" if x.real else "@ < 0 ? -@ : @").replace("@", a)
    if "approx" in x.flags:
        value = f"F64(of_F64({value}) >> 32 << 32)" if x.kind == "f64" else f"rough({value})"
    return x.write(value)


@handles("shl", "shr", "shf", "bfe", "bfi", "prmt", "copysign", "selp")
def bitwise(x):
    a, width = x.read(1), bits(x.kind)
    if x.name == "selp":
        to, yes, no = map(x.raw, x.operands[:3])
        return f"{to} = {x.read(3, 'pred')} ? {yes} : {no};"
    if x.name == "copysign":
        return x.write(f"copysign({x.read(2)}, {a})")
    if x.name == "bfi":
        at = x.read(3, "u8")
        mask = f"(field(~0ULL, 0, {x.read(4, 'u8')}, 64, 0) << {at})"
        return x.write(f"{x.read(2)} & ~{mask} | (u64){a} << {at} & {mask}")
    b = x.read(2, "u32")
    if x.name in ("shl", "shr"):
        past = f"{a} >> {width - 1}" if x.kind[0] == "s" and x.name == "shr" else 0
        return x.write(f"{b} >= {width} ? {past} : {a} {'<<' if x.name == 'shl' else '>>'} {b}")
    c = x.read(3, "u32")
    if x.name == "shf":
        both, by = (
            f"((u64){b} << 32 | {a})",
            f"({c} & 31)" if "wrap" in x.flags else f"({c} > 32 ? 32 : {c})",
        )
        return x.write(f"{both} << {by} >> 32" if "l" in x.flags else f"{both} >> {by}")
    if x.name == "prmt":
        return x.write(f"permute({a}, {b}, {c})")
    return x.write(f"field({a}, {b}, {c}, {width}, {int(x.kind[0] == 's')})")


@handles("setp")
def compare(x):
    a, b, test = x.read(1), x.read(2), x.flags[0]
    unordered = f"({a} != {a} || {b} != {b})" if x.real else "0"
    if test in ("nan", "num"):
        value = "!" * (test == "num") + unordered
    else:
        value = f"({unordered} ? {int(len(test) == 3)} : {a} {COMPARISONS[test[:2]]} {b})"
    if join := x.pick(("and", "or", "xor")):
        value += f" {OPERATORS[join]} {x.read(3, 'pred')}"
    return x.write(value, "pred")


@handles("mov")
def move(x):
    targets, sources = map(members, x.operands)
    if len(targets) == len(sources) == 1:
        kind = x.kind if x.kind == "pred" else ctype(x.kind)
        return x.write(x.read(sources[0], kind), kind)
    piece, part = bits(x.kind) // len(sources), bits(x.kind) // len(targets)
    whole = " | ".join(f"(u64)(u{piece}){x.raw(s)} << {k * piece}" for k, s in enumerate(sources))
    parts = "".join(f"{x.raw(d)} = (u{part})(v >> {k * part});" for k, d in enumerate(targets))
    return f"{{ u64 v = {whole}; {parts} }}"


@handles("cvt")
def convert(x):
    to, source = x.kinds
    if "f16" in to + source:
        if (to, source) not in HALVES or (to != "f32" and "rn" not in x.flags):
            raise x.unsupported()
        return f"{x.raw(x.operands[0])} = {HALVES[to, source].format(x.raw(x.operands[1]))};"
    value = x.read(1, source)
    if rounding := x.pick(ROUNDINGS):
        value = f"{ROUNDINGS[rounding]}({value})"
    if source in FLOATS and to not in FLOATS:
        low, high = (
            (-(2 ** (bits(to) - 1)), 2 ** (bits(to) - 1) - 1)
            if to[0] == "s"
            else (0, 2 ** bits(to) - 1)
        )
        value = f"{value} != {value} ? 0 : fminl(fmaxl({value}, {low}.0L), {high}.0L)"
    return x.write(value, to)


@handles("ld", "st")
def access(x):
    values, place = x.operands[:2] if x.name == "ld" else x.operands[1::-1]
    if "param" in x.flags:
        index = list(x.kernel.parameters).index(place[1:-1].strip())
        return x.write(f"l->params[{index}]", ctype(x.kind))
    values, kind = members(values), ctype(x.kind)
    size, ordered = len(values) * bits(x.kind) // 8, x.pick(("relaxed", "acquire", "volatile"))
    moves = [
        f"{x.raw(v)} = p[{k}];" if x.name == "ld" else f"p[{k}] = {x.raw(v)};"
        for k, v in enumerate(values)
    ]
    count = f"l->{'loaded' if x.name == 'ld' else 'stored'} += {size};" * (
        "global" in x.flags and not ordered
    )
    pause = f"YIELD(READY, {x.label})" * bool(ordered)
    pointer = f"{kind} *p = ({kind} *){x.address(place, size)};"
    return f"{pause} {{ {pointer} {''.join(moves)} {count} }}"


@handles("atom", "red")
def atomic(x):
    """One that changes memory counts as a store."""
    place, value, *others = x.operands[x.name == "atom" :]
    operation, kind = x.pick(("exch", "cas", *FOLDS)), ctype(x.kind)
    a, b = f"{FLOATS[x.kind]}(was)" if x.real else "was", x.read(members(value)[0])
    if len(members(value)) > 1:
        raise x.unsupported()
    if operation == "cas":
        new = f"{a} == {b} ? {x.read(others[0])} : {a}"
    else:
        new = b if operation == "exch" else FOLDS[operation].format(a=a, b=b)
    if x.real:  # atomic sums in float32 flush subnormals
        new = f"of_{FLOATS[x.kind]}({'flush' * (x.kind == 'f32')}({new}))"
    code = f"{kind} *p = ({kind} *){x.address(place, bits(x.kind) // 8)}, was = *p; *p = {new};"
    code += "l->stored += (*p != was) * sizeof was; l->atomics++;"
    if x.name == "atom":
        code += f"{x.raw(members(x.operands[0])[0])} = was;"
    return f"YIELD(READY, {x.label}) {{ {code} }}"


@handles("shfl")
def shuffle(x):
    b, c = f"(int)({x.read(2, 'u32')} & 31)", x.read(3, "u32")
    mode = x.pick(("idx", "bfly", "up", "down"))
    source = {
        "idx": f"LANE & segment | {b} & ~segment",
        "bfly": f"LANE ^ {b}",
        "up": f"LANE - {b}",
        "down": f"LANE + {b}",
    }[mode]
    value, *valid = x.operands[0].split("|")
    then = (
        f"int segment = {c} >> 8 & 31, edge = LANE & segment | {c} & 31 & ~segment;"
        f"int j = {source}, ok = j {'>=' if mode == 'up' else '<='} edge;"
        f"{x.raw(value)} = (u32)POSTED[ok ? j : LANE];"
    )
    return x.exchange(x.read(1), then + "".join(f"{x.raw(p)} = ok;" for p in valid))


@handles("redux")
def reduce(x):
    operation, kind = x.pick(FOLDS), ctype(x.kind)
    fold = FOLDS[operation].format(a="v", b=f"({kind})POSTED[j]")
    first = "0" if operation in ("add", "xor") else "POSTED[LANE]"
    loop = f"for (int j = 0; j < 32; j++) if ({x.read(2, 'u32')} >> j & 1) v = {fold};"
    return x.exchange(x.read(1), f"{kind} v = {first}; {loop} {x.write('v')}")


@handles("ldmatrix", "stmatrix")
def matrix(x):
    values, place = x.operands if x.name == "ldmatrix" else x.operands[::-1]
    code = ""
    for k, value in enumerate(map(x.raw, members(values))):
        spots = [("LANE / 4", f"LANE % 4 * 2 + {h}") for h in (0, 1)]
        low, high = (
            f"((u16 *)l->shared(l, b, t, POSTED[{8 * k} + {i}], 16, {x.line}))[{j}]"
            for i, j in (spot[:: -1 if "trans" in x.flags else 1] for spot in spots)
        )
        if x.name == "ldmatrix":
            code += f"{value} = {low} | (u32){high} << 16;"
        else:
            code += f"{low} = {value}; {high} = {value} >> 16;"
    return x.exchange(x.sum_of(place), code) + f"YIELD(AT_WARP, {x.label + 1})"


@handles("bar", "barrier", "bra", "ret", "exit", "trap", "fence", "membar", "nanosleep")
def control(x):
    if x.name in ("bar", "barrier"):
        if "sync" not in x.flags:
            raise x.unsupported()
        return f"YIELD({'AT_WARP' if 'warp' in x.flags else 'AT_BLOCK'}, {x.label})"
    if x.name == "bra":
        return f"goto {x.operands[0].replace('$', '_')};"
    if x.name == "trap":
        return f'return l->fail(l, b, t, "trap", {x.line});'
    return "return DONE;" if x.name in ("ret", "exit") else ";"
