"""Finding the names that a parsed expression reads, such as `estimate` and `std.error`."""

import ast
from collections.abc import Iterator


def names_in(tree: ast.AST) -> Iterator[str]:
    """Yield the names that an expression may read, except functions and comprehension variables."""
    return (name for readings in readings_of_names(tree) for name in readings)


def readings_of_names(tree: ast.AST) -> Iterator[list[str]]:
    """Yield the possible readings of each name in an expression.

    `std.error` is either a result of that name, as R's tables have it, or a key of the table `std`.
    """
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    attribute_after = {node.value: node for node in nodes if isinstance(node, ast.Attribute)}
    for name in names:
        if name not in called and name.id not in bound:
            dotted: ast.expr = name
            while dotted in attribute_after and attribute_after[dotted] not in called:
                dotted = attribute_after[dotted]
            yield list(dict.fromkeys([ast.unparse(dotted), name.id]))
