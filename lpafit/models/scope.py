"""The names of a model file, as its expressions are read one after another."""

import ast
from collections.abc import Collection, Iterable

from lpafit.common.errors import LpafitError
from lpafit.engine.expressions import names_in, parse, parts_of, unshifted, value_of

MAX_PARTS = 2_000  # of one equation, with its [let] terms written out
MAX_NESTED_TERMS = 20


class Scope:
    """The names declared so far: what each term reads, and its size and depth once written out."""

    def __init__(
        self, stages: Collection[str], parameters: Collection[str], covariates: Collection[str]
    ) -> None:
        self.terms: dict[str, ast.expr] = {}
        self._names = [*stages, *parameters, *covariates, "t"]
        # A covariate may be read on the row that the step reaches.
        self._latest = dict.fromkeys(stages, 0) | dict.fromkeys(covariates, 1)
        self._seen: set[str] = set()
        self._reads: dict[str, frozenset[str]] = {}
        self._parts: dict[str, int] = {}
        self._depth: dict[str, int] = {}

    def reads(self, tree: ast.expr) -> frozenset[str]:
        """The states and inputs that the tree reads, at first hand or through terms."""
        return frozenset().union(*(self._reads.get(name, [name]) for name in names_in(tree)))

    def shifts(self, name: str) -> list[int]:
        """The shifts in time at which a name has been read so far, the nearest first."""
        found = [shift for base, shift in map(unshifted, self._seen) if base == name]
        return sorted(found, key=lambda shift: (abs(shift), shift))

    def alias(self, tree: ast.expr) -> str | None:
        """The state or input that the tree merely names, if it does."""
        while isinstance(tree, ast.Name) and tree.id in self.terms:
            tree = self.terms[tree.id]
        return tree.id if isinstance(tree, ast.Name) else None

    def constant(self, tree: ast.expr) -> float | None:
        """The tree's value, if it holds numbers only."""
        return None if names_in(tree) else value_of(tree, {})

    def switching(self, trees: Iterable[ast.expr]) -> frozenset[str]:
        found = frozenset[str]()
        for node in (node for tree in trees for node in ast.walk(tree)):
            match node:
                case ast.Compare() | ast.Call(func=ast.Name(id="min" | "max" | "abs")):
                    found |= self.reads(node)
        return found

    def _measure(self, tree: ast.expr) -> tuple[int, int]:
        names = names_in(tree)
        depth = 1 + max((self._depth.get(name, 0) for name in names), default=0)
        return parts_of(tree) + sum(self._parts.get(name, 0) for name in names), depth

    def parse(self, text: object, place: str) -> ast.expr:
        tree = parse(text, [*self._names, *self.terms], place, self._latest)
        parts, depth = self._measure(tree)
        if parts > MAX_PARTS or depth > MAX_NESTED_TERMS:
            raise LpafitError(
                f"{place}: too large. Written out, an equation may have {MAX_PARTS:,} parts, from "
                f"terms nested {MAX_NESTED_TERMS} deep. Simplify it."
            )
        self._seen.update(names_in(tree))
        return tree

    def add(self, name: str, text: object, place: str) -> None:
        tree = self.terms[name] = self.parse(text, place)
        self._reads[name] = self.reads(tree)
        self._parts[name], self._depth[name] = self._measure(tree)
