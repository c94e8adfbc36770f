"""Which edits to a study's R files affect one function in them.

R itself parses the files, so comments and layout do not count. A top-level statement that defines a
function affects only the code that can reach that function by name. Any other statement, such as
`library(quantreg)` or `K <- 5`, affects all functions that are loaded with it.

As for Python (see `dependencies.py`), a statement in doubt counts as reached.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

from mcsim.common.spec_files import decode
from mcsim.engine.usercode.r.process import RProcess, vector
from mcsim.engine.usercode.r.serialization import character
from mcsim.engine.usercode.snapshot import SourceFile

# Code that calls one of these can reach a function whose name it computes, or reads from a file.
_REACHES_ANYTHING = {
    *("get", "get0", "mget", "match.fun", "do.call", "call", "eval", "parse", "str2lang"),
    *("as.name", "as.symbol", "sym", "exec", "globalenv", ".GlobalEnv", "getAnywhere"),
    *("getFunction", "ls", "eapply", "getS3method"),
}

# Code that calls one of these may build a name from its strings, for a function such as `sapply`.
_JOINS_STRINGS = {"paste", "paste0", "sprintf", "glue", "str_c"}

_WORD = re.compile(r"[\w.]+")
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')  # R writes all strings in double quotes
MAX_LABEL_LENGTH = 40


class _Statement(NamedTuple):
    """A top-level statement."""

    function: str  # the name of the function that it defines; empty if it does anything else
    text: str  # R's own spelling of that function, or else of the statement


class RChanges:
    """Compares versions of R files. It starts R only to parse a version that it has not seen."""

    def __init__(self) -> None:
        self._statements: dict[str, list[_Statement] | None] = {}  # by digest. None if unparsable

    def affecting(
        self, old: Sequence[SourceFile], new: Sequence[SourceFile], function: str, arguments: str
    ) -> list[str]:
        """Return a line for each file whose edits affect `function`.

        `old` and `new` are the files that are loaded with it. `arguments` has the values that it
        may receive as one string, since one of them may name a function.
        """
        if [file.digest for file in old] == [file.digest for file in new]:
            return []
        self._parse([*old, *new])
        if any(self._statements[file.digest] is None for file in (*old, *new)):
            return [file.name for file in new]
        before = self._reached(old, function, arguments)
        now = self._reached(new, function, arguments)
        if _in_significant_order(before) == _in_significant_order(now):
            return []
        in_both = {statement for _, statement in before} & {statement for _, statement in now}
        labels_by_file: dict[str, dict[str, None]] = {}
        for file, statement in before + now:
            if statement not in in_both:
                label = statement.function or statement.text.partition("\n")[0][:MAX_LABEL_LENGTH]
                labels_by_file.setdefault(file, {})[label] = None
        lines = [f"{file}: {', '.join(labels)}" for file, labels in labels_by_file.items()]
        return lines or [f"{new[0].name}: the order of its statements"]

    def _parse(self, files: list[SourceFile]) -> None:
        unparsed = {
            file.digest: file.content for file in files if file.digest not in self._statements
        }
        if not unparsed:
            return
        with closing(RProcess()) as process:
            for digest, content in unparsed.items():
                self._statements[digest] = None
                if content is None:  # the store has lost its copy
                    continue
                reply = process.request("parse", code=character(decode(content)))
                if "error" not in reply:
                    pairs = filter(None, vector(reply, "statements").elements)
                    self._statements[digest] = [_Statement(*pair.as_texts()) for pair in pairs]

    def _reached(
        self, files: Sequence[SourceFile], function: str, arguments: str
    ) -> list[tuple[str, _Statement]]:
        """Return the statements on which a function may depend, each with its file's name."""
        statements = [
            (file.name, statement)
            for file in files
            for statement in self._statements[file.digest] or ()
        ]
        words = {function, *_WORD.findall(arguments)}
        quoted_words = set(_WORD.findall(arguments))
        while True:
            fragments = tuple(quoted_words) if words & _JOINS_STRINGS else ()
            reached = [item for item in statements if _is_reached(item[1], words, fragments)]
            found = _words_in(statement.text for _, statement in reached)
            strings = (text for _, statement in reached for text in _STRING.findall(statement.text))
            quoted = _words_in(strings)
            if found <= words and quoted <= quoted_words:
                return reached
            words |= found
            quoted_words |= quoted


def _words_in(texts: Iterable[str]) -> set[str]:
    return {word for text in texts for word in _WORD.findall(text)}


def _is_reached(statement: _Statement, words: set[str], fragments: tuple[str, ...]) -> bool:
    """Return whether code with these words, in names or in strings, may depend on a statement.

    `fragments` are the words from which that code may build a name.
    """
    name = statement.function
    if name.startswith(fragments) or name.endswith(fragments):
        return True
    if name in words or not _WORD.fullmatch(name) or words & _REACHES_ANYTHING:
        return True  # the second case is an operator such as `%+%`, or no function at all
    # R calls `predict.myfit` for code that mentions only `predict`, or only the class "myfit".
    dots = [match.start() for match in re.finditer(r"\.", name)]
    return any(name[:dot] in words or name[dot + 1 :] in words for dot in dots)


def _in_significant_order(items: list[tuple[str, _Statement]]) -> list[_Statement]:
    """List the statements, but ignore where a function stands unless it is defined twice."""
    statements = [statement for _, statement in items]
    names = [statement.function for statement in statements]
    movable = {each for each in statements if each.function and names.count(each.function) == 1}
    return sorted(movable) + [statement for statement in statements if statement not in movable]
