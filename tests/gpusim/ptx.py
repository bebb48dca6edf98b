"""Parses PTX, and gives each instruction the means to write itself as C."""

import re

FLOATS = {"f32": "F32", "f64": "F64"}
TYPE = re.compile(r"(?:[busf]|bf)\d+(?:x2)?$|pred$")
SPECIAL = {"%tid.x": "t->tid", "%laneid": "LANE", "%warpid": "(t->tid >> 5)"}
SPECIAL |= {"%ntid.x": "l->threads", "global_smem": "0"}
for _k, _axis in enumerate("xyz"):
    SPECIAL |= {f"%ctaid.{_axis}": f"b->id[{_k}]", f"%nctaid.{_axis}": f"l->grid[{_k}]"}
STATEMENT = re.compile(r"(\$\w+):|(?:@(!?%?\w+)\s+)?([.a-z][^;]*);")


def bits(kind):
    return 8 if kind == "pred" else int(re.search(r"\d+", kind)[0])


def ctype(kind):
    return f"{'s' if kind[0] == 's' else 'u'}{bits(kind)}"


def split(text):
    return re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+", text)


def members(operand):
    return split(operand[1:-1]) if operand[0] == "{" else [operand]


class Kernel:
    """The entry point of a PTX module: its parameters, and its labels and instructions in order."""

    def __init__(self, ptx):
        ptx = re.sub(r"//.*|^[ \t]*\.(loc|file|pragma)\b.*", "", ptx, flags=re.M)
        ptx = ptx.split(".section")[0]
        head = re.search(r"\.entry \w+\((.*?)\)[^{]*\{", ptx, re.S)
        declared = re.findall(r"\.param \.(\w+).*?(\w+)\s*(?:,|\Z)", head[1].strip())
        self.parameters = {name: kind for kind, name in declared}
        self.registers, self.statements = {}, []
        line, at = 1, 0
        for found in STATEMENT.finditer(ptx, head.end()):
            line, at = line + ptx.count("\n", at, found.start()), found.start()
            label, guard, text = found.groups()
            if label:
                self.statements.append(label.replace("$", "_"))
            elif text[0] != ".":
                self.statements.append(Instruction(self, " ".join(text.split()), guard, line))


class Instruction:
    """Its methods return C. A register is 64 raw bits."""

    def __init__(self, kernel, text, guard, line):
        opcode, *rest = text.split(None, 1)
        self.name, *self.flags = [x.split("::")[0] for x in opcode.split(".")]
        self.kinds = [x for x in self.flags if TYPE.match(x)]
        self.kind = self.kinds[-1] if self.kinds else None
        self.real = self.kind in FLOATS
        self.operands = split(rest[0]) if rest else []
        self.kernel, self.text, self.guard, self.line = kernel, text, guard, line
        self.label = 2 * len(kernel.statements) + 2
        """Where its thread resumes after giving way. The next number is free too."""

    def unsupported(self):
        return NotImplementedError(
            f"the simulator does not know `{self.text}` (PTX line {self.line})"
        )

    def pick(self, options, default=None):
        return next((x for x in self.flags if x in options), default)

    def raw(self, operand):
        if operand[0] == "!":
            return f"!{self.raw(operand[1:])}"
        if operand in SPECIAL:
            return SPECIAL[operand]
        if re.match(r"0[fdFD]", operand):
            return f"0x{operand[2:]}ULL"
        if re.match(r"-?\d", operand):
            return f"{int(operand.rstrip('U'), 0) % 2**64}ULL"
        unknown = operand.startswith(("%lanemask", "%clock", "%smid"))
        if unknown or not re.fullmatch(r"%?\w+", operand):
            raise self.unsupported()
        registers = self.kernel.registers
        return f"r[{registers.setdefault(operand, len(registers))}].bits"

    def read(self, operand, kind=None):
        kind = kind or self.kind
        raw = self.raw(self.operands[operand] if isinstance(operand, int) else operand)
        if kind not in FLOATS:
            return f"({raw} != 0)" if kind == "pred" else f"({ctype(kind)}){raw}"
        value = raw.replace("bits", kind) if raw[0] == "r" else f"{FLOATS[kind]}({raw})"
        return self._flushed(value, kind)

    def sources(self):
        return [self.read(k) for k in range(1, len(self.operands))]

    def write(self, value, kind=None):
        kind, to = kind or self.kind, self.raw(members(self.operands[0])[0])
        if kind not in FLOATS:
            return (
                f"{to} = ({value}) & 1;" if kind == "pred" else f"{to} = ({ctype(kind)})({value});"
            )
        if "sat" in self.flags:
            value = f"fmin(fmax({value}, 0), 1)"
        return f"{to} = of_{FLOATS[kind]}({self._flushed(value, kind)});"

    def sum_of(self, address):
        return " + ".join(self.raw(x.strip()) for x in address[1:-1].split("+"))

    def address(self, operand, size):
        if not (space := self.pick(("global", "shared"))):
            raise self.unsupported()
        return f"l->{space}(l, b, t, {self.sum_of(operand)}, {size}, {self.line})"

    def exchange(self, value, then):
        """Post a value to the warp, wait for its other lanes, and go on with what all posted."""
        return f"POSTED[LANE] = {value}; YIELD(AT_WARP, {self.label}) {{ {then} }} t->turn ^= 1;"

    def _flushed(self, value, kind):
        return f"flush({value})" if "ftz" in self.flags and kind == "f32" else value
