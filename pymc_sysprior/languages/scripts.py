"""The syntax that MATLAB's expressions and Dynare's macro expressions add to those of a model."""

from pymc_sysprior.languages.description import Node
from pymc_sysprior.languages.expressions import MAX_NESTING, Parser
from pymc_sysprior.languages.source import Token


class ScriptParser(Parser):
    """Reads expressions whose names are looked up only when they are evaluated.

    Its further kinds of node are "text", "name", and "call" with the name as its value; "not",
    "transpose", "field" and "index", which apply to their first operand; and "(", "[" and "{",
    whose operands are the "row"s between the brackets.
    """

    def __init__(self, precedence: dict[str, int], casts: tuple[str, ...] = ()) -> None:
        super().__init__({})
        self.precedence, self.casts = precedence, casts

    def _signed(self, with_power: bool) -> Node:
        token, ahead = self.next, [x.text for x in self.tokens[self.position : self.position + 3]]
        if token.text in ("!", "~", "not"):
            return Node("not", self._take(), (self._signed(with_power),))
        if token.text == "(" and ahead[1] in self.casts and ahead[2] == ")":
            self.position += 3
            return Node("call", token, (self._signed(with_power),), ahead[1])
        if token.text in ("+", "-"):
            zero = Node("number", self._take(), value=0.0)
            return Node(token.text, token, (zero, self._signed(with_power)))
        node = self._operand()
        while with_power and self.next.text in ("^", ".^", "**"):
            node = Node(self.next.text, self._take(), (node, self._signed(with_power=False)))
        return node

    def _operand(self) -> Node:
        token = self.next
        if token.kind == "label":
            node = Node("text", self._take(), value=token.text[1:-1])
        elif token.text == ":":
            return Node("name", self._take(), value=":")
        elif token.text in ("(", "[", "{"):
            node = Node(token.text, token, self._rows())
            if token.text == "(" and [len(row.operands) for row in node.operands] == [1]:
                node = node.operands[0].operands[0]
        else:
            node = super()._operand()
        while self.next.text in ("'", ".'", "[", "{", "."):
            token = self.next
            if token.text in "[{":
                node = Node("index", token, (node, *self._bracket()))
            elif self._take().text != ".":
                node = Node("transpose", token, (node,))
            elif self.next.kind == "name":
                node = Node("field", token, (node,), self._take().text)
            else:
                raise self._unexpected(complete=False)
        return node

    def _named(self, token: Token) -> Node:
        if self.next.text != "(":
            return Node("name", token, value=token.text)
        arguments = tuple(x for row in self._rows() for x in row.operands)
        return Node("call", token, arguments, token.text)

    def _rows(self) -> tuple[Node, ...]:
        opener = self._take()
        closer, self.depth = ")]}"["([{".index(opener.text)], self.depth + 1
        if self.depth > MAX_NESTING:
            raise opener.error(f"Brackets may be nested at most {MAX_NESTING} deep.")
        rows: list[list[Node]] = [[]]
        while self.next.text != closer:
            if self.next.kind == "end":
                raise opener.error(f"This `{opener.text}` is never closed.")
            if self.next.text in (",", ";"):
                rows += [[]] * (self._take().text == ";")
                continue
            rows[-1].append(self._binary(1))
            if self.next.text not in (",", ";", closer, ""):
                raise self._unexpected(complete=True)
        self._take()
        self.depth -= 1
        return tuple(Node("row", opener, tuple(row)) for row in rows if row)
