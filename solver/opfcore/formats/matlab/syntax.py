"""Parses a case file by recursive descent. Blocks of plain numbers go to numpy whole."""

import re

import numpy as np

from opfcore.formats.matlab import tree
from opfcore.formats.matlab.tree import Expression, MatlabError, Operation, Reference, Statement
from opfcore.formats.matpower import NOUNS
from opfcore.formats.size_limits import MAX_BUSES, require_counts

MAX_TERMS = 4_000_000  # parsed one by one, at about 300 bytes each: more than a name for every element

_NAME = r"[A-Za-z]\w*"
_DIGITS = r"(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)"
_SPACE = re.compile(r"(?:[^\S\n]+|\.\.\..*\n?|[%#].*)*+")  # with continuations and comments
_GAP = re.compile(r"(?:[\s;,]+|[%#].*)*+")  # between statements, or between rows
_STATEMENT_END = re.compile(r"[;,\n]|\Z")
_NUMBER = re.compile(rf"{_DIGITS}(?:[eEdD][+-]?[0-9]+)?(?!\w)")
_TEXT = re.compile(r"""'((?:[^'\n]|'')*+)'|"((?:[^"\n]|"")*+)["]""")
_PATH = re.compile(rf"{_NAME}(?:\.{_NAME})*")
_HEADER = re.compile(rf"function\b\s*(\[[^\]]*\]|{_NAME})\s*=\s*[\w.-]+[ \t]*(?:\([^)]*\))?")
_KEYWORD = re.compile(r"(?:if|elseif|else|endif|endfunction|end|return|define_constants|function)\b")
_UNPACKING = re.compile(r"\[((?:[\w\s,~]|\.\.\..*\n)*+)\]\s*=\s*(\w+)(?:\(\))?")
_LONE_COLON = re.compile(r":(?=\s*[,)])")
_PREFIX = re.compile(r"[-+~!]")
_POSTFIX = re.compile(r"\.?'")
_POWER = re.compile(r"\.?\^")
_BINARY = re.compile(r"\|\|?|&&?|[<>=~!]=|[-+<>:]|\.?[*/]")
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")  # loosest first
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}

_COMMENT = re.compile(r"%.*")
_COMMENT_FENCE = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_UP_TO_BRACKET = re.compile(r"(?:[^\][%]++|%.*)*+")
_ROW = re.compile(r"[^\s;][^;\n]*")
_PLAIN_NUMBERS = re.compile(rf"(?:[-+]?{_DIGITS}(?:[eE][+-]?[0-9]+)?(?:[ \t,]++|(?=[;\n])))++(?=[;\n])")
_DECIMAL_COMMA = re.compile(r"(?<![\d,])\d++,\d++(?=[ \t]+-?\d)")  # where spaces part the other cells
_PLAIN_TEXT = re.compile(r"'([^'\n]*)'[ \t]*(?=[;\n])")


class Parser:
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source, self.at = text, source, 0
        self.noun: str | None = None  # what the rows are of the table that is being assigned
        self.terms = 0
        self.in_brackets = False  # where a space parts two cells
        self._counted, self._line = 0, 1

    @property
    def line(self) -> int:
        if self.at < self._counted:
            self._counted, self._line = 0, 1
        self._line += self.text.count("\n", self._counted, self.at)
        self._counted = self.at
        return self._line

    def program(self) -> tuple[list[str], list[Statement]]:
        """The names that the file's function returns, if it is one, and its statements."""
        self.text = _without_block_comments(self.text)
        self.take(_GAP)
        header = self.take(_HEADER)
        statements, closer = self.statements()
        if header and closer in ("end", "endfunction"):
            self.take(_GAP)
        elif closer:
            raise MatlabError(f"`{closer}` is not understood here", self.line)
        if self.at < len(self.text):
            raise self.unexpected("the end of the file")
        return re.findall(_NAME, header[1]) if header else [], statements

    def statements(self) -> tuple[list[Statement], str]:
        """Statements up to a word that closes them, which is also returned, or to the file's end."""
        found: list[Statement] = []
        while self.take(_GAP) and self.at < len(self.text):
            self.count_term()
            line, keyword = self.line, self.take(_KEYWORD)
            if not keyword:
                found.append(self.assignment(line))
            elif keyword[0] == "if":
                found.append(self.choice(line))
            elif keyword[0] == "return":
                found.append(tree.Return(line))
            elif keyword[0] == "define_constants":
                found.append(tree.Unpacking(line, (), keyword[0]))
            else:
                return found, keyword[0]
        return found, ""

    def choice(self, line: int) -> tree.Choice:
        condition = self.expression()
        then, closer = self.statements()
        if closer == "elseif":
            return tree.Choice(line, condition, then, [self.choice(self.line)])
        otherwise, closer = self.statements() if closer == "else" else ([], closer)
        if closer not in ("end", "endif"):
            raise MatlabError("this `if` has no `end`", line)
        return tree.Choice(line, condition, then, otherwise)

    def assignment(self, line: int) -> Statement:
        start = self.at
        if unpacking := self.take(_UNPACKING):
            names = re.findall(r"\w+|~", re.sub(r"\.\.\..*", " ", unpacking[1]))
            statement: Statement = tree.Unpacking(line, tuple(names), unpacking[2])
        elif (path := self.take(_PATH)) and (target := self.reference(path[0])) and self.skip("="):
            self.noun = NOUNS.get(path[0].rpartition(".")[2])
            statement = tree.Assignment(line, target, self.expression())
        else:
            self.at = start
            raise MatlabError(f"{self.excerpt()} is not supported: only assignments and `if` are", line)
        self.take(_SPACE)
        if not self.take(_STATEMENT_END):
            raise self.unexpected("the end of the statement")
        return statement

    def expression(self, lowest: int = 0) -> Expression:
        left = self.signed()
        while symbol := self.operator(lowest):
            operands = [left, self.expression(_PRECEDENCE[symbol] + 1)]
            if symbol == ":" and self.operator(_PRECEDENCE[symbol]):
                operands.append(self.expression(_PRECEDENCE[symbol] + 1))
            left = Operation(symbol, tuple(operands))
        return left

    def operator(self, lowest: int) -> str | None:
        start = self.at
        self.take(_SPACE)
        spaced = self.at > start
        if (match := self.take(_BINARY)) and _PRECEDENCE[match[0]] >= lowest:
            # [1 -2] has two cells, while [1 - 2] and [1-2] have one.
            is_sign = match[0] in "+-" and spaced and not self.text[self.at : self.at + 1].isspace()
            if not (self.in_brackets and is_sign):
                return match[0]
        self.at = start
        return None

    def signed(self, is_exponent: bool = False) -> Expression:
        """A power with its signs: -2^2 is -4, 2^-1 is a half, and 2^3^2 is 64."""
        self.take(_SPACE)
        if sign := self.take(_PREFIX):
            return Operation(sign[0], (self.signed(is_exponent),))
        value = self.operand()
        while not is_exponent:
            start = self.at
            if self.take(_POSTFIX):
                value = Operation("'", (value,))
            elif self.take(_SPACE) and (power := self.take(_POWER)):
                value = Operation(power[0], (value, self.signed(is_exponent=True)))
            else:
                self.at = start
                break
        return value

    def count_term(self) -> None:
        self.terms += 1
        if self.terms > MAX_TERMS:
            raise MatlabError(f"the file has more than {MAX_TERMS:,} terms outside plain tables", self.line)

    def operand(self) -> Expression:
        self.count_term()
        if number := self.take(_NUMBER):
            return tree.Constant(np.array([[float(number[0].lower().replace("d", "e"))]]))
        if text := self.take(_TEXT):
            quote = text[0][0]
            return tree.Constant(text[0][1:-1].replace(quote * 2, quote))
        if path := self.take(_PATH):
            return self.reference(path[0])
        if self.skip("["):
            return self.block() or self.brackets("]")
        if self.skip("{"):
            return self.brackets("}")
        if self.skip("("):
            inside = self.arguments()
            if len(inside) == 1:
                return inside[0]
        raise self.unexpected("a value")

    def reference(self, name: str) -> Reference:
        is_call = self.text.startswith("(", self.at) or not self.in_brackets
        return Reference(name, self.arguments() if is_call and self.skip("(") else None)

    def arguments(self) -> tuple[Expression, ...]:
        outside, self.in_brackets = self.in_brackets, False
        found: list[Expression] = []
        while not self.skip(")"):
            if found and not self.skip(","):
                raise self.unexpected("`,` or `)`")
            self.take(_SPACE)
            found.append(Reference(":") if self.take(_LONE_COLON) else self.expression())
        self.in_brackets = outside
        return tuple(found)

    def block(self) -> tree.Block | None:
        """The fast path: a matrix with nothing in it but numbers and comments."""
        start, first_line = self.at, self.line
        body = _UP_TO_BRACKET.match(self.text, start)
        if not body or not self.text.startswith("]", body.end()):
            return None
        text = _COMMENT.sub("", body[0])
        if self.noun and text.count("\n") + text.count(";") >= MAX_BUSES and "..." not in text:
            require_counts(self.source, **{self.noun: sum(1 for _ in _ROW.finditer(text))})
        # MATLAB would take each half for a cell, and shift all the columns after it.
        if "," in text and "." not in text and (pair := _DECIMAL_COMMA.search(text)):
            raise MatlabError(
                f"{pair[0]!r} is two cells in MATLAB: write a decimal point, or part all cells in one way",
                first_line + text.count("\n", 0, pair.start()),
            )
        text = text.replace(",", " ")
        rows = text.replace(";", "\n")
        if not rows.strip():
            return None
        try:
            value = np.loadtxt(rows.split("\n"), ndmin=2, comments=None)
        except ValueError:
            return None
        self.at = body.end() + 1

        def lines() -> list[int]:
            numbered = enumerate(text.split("\n"), first_line)
            return [number for number, line in numbered for row in line.split(";") if row.strip()]

        return tree.Block(value, lines)

    def brackets(self, closer: str) -> tree.Brackets:
        outside, self.in_brackets = self.in_brackets, True
        opened, found = self.line, tree.Brackets([], [], is_cell=closer == "}")
        while self.take(_GAP) and not self.skip(closer):
            if self.at == len(self.text):
                raise MatlabError(f"the file ends before the `{closer}` that closes this table", opened)
            line = self.line
            if row := self.row(closer, opened):
                found.rows.append(row)
                found.lines.append(line)
        self.in_brackets = outside
        return found

    def row(self, closer: str, opened: int) -> list[Expression]:
        self.count_term()
        if closer == "]" and (plain := self.take(_PLAIN_NUMBERS)):
            return [tree.Constant(np.array([plain[0].replace(",", " ").split()], dtype=float))]
        if plain := self.take(_PLAIN_TEXT):
            return [tree.Constant(plain[1])]
        cells: list[Expression] = []
        while self.take(_SPACE) and self.text[self.at : self.at + 1] not in (";", "\n", closer, ""):
            if self.text.startswith("=", self.at):
                raise MatlabError(f"a `{closer}` is missing: the table of line {opened} is open", self.line)
            cells.append(self.expression())
            end = self.at
            parted = self.skip(",") or (self.take(_SPACE) and self.at > end)
            if not parted and self.text[self.at : self.at + 1] not in (";", "\n", closer, "=", ""):
                raise self.unexpected("the end of the cell")
        return cells

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self.text, self.at):
            self.at = match.end()
        return match

    def skip(self, symbol: str) -> bool:
        """Pass over the symbol if it comes next, and over the space before it."""
        start = self.at
        self.take(_SPACE)
        found = self.text.startswith(symbol, self.at)
        self.at = self.at + 1 if found else start
        return found

    def excerpt(self) -> str:
        words = self.text[self.at : self.at + 40].split("\n")[0].strip()
        return repr(words) if words else "the end of the line"

    def unexpected(self, wanted: str) -> MatlabError:
        return MatlabError(f"expected {wanted}, but found {self.excerpt()}", self.line)


def _without_block_comments(text: str) -> str:
    """The text with what stands between lines of `%{` and `%}` left blank. Such comments nest."""
    if "%{" not in text:
        return text
    pieces, depth, start = [], 0, 0
    for fence in _COMMENT_FENCE.finditer(text):
        if fence[1] == "{":
            if depth == 0:
                pieces.append(text[start : fence.start()])
                start = fence.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * text.count("\n", start, fence.end()))
                start = fence.end()
    if depth:
        raise MatlabError("this `%{` has no `%}`", text.count("\n", 0, start) + 1)
    return "".join([*pieces, text[start:]])
