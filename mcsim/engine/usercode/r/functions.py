"""`RFunction`, which calls a function in an R file, and `RSessions`, which keeps R running.

R runs the *snapshot*'s copy of each R file, so an edit during a run changes nothing. R reports each
file that it opens. A file that ends in .R counts as the study's code, and any other as its data.

A store's pickle may hold an `RFunction`, so do not move the class or rename its fields.
docs/glossary.md defines study, step, snapshot and store.
"""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mcsim.common.spec_files import decode, suggestion
from mcsim.common.stopwatch import untimed
from mcsim.common.types import UserValue, Versions
from mcsim.engine.study.binding import NO_DEFAULT, Argument, ArgumentKind
from mcsim.engine.usercode.file_watcher import FileWatcher
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import claim_folder, is_r_file, is_user_file
from mcsim.engine.usercode.r.arguments import to_r
from mcsim.engine.usercode.r.process import Message, RError, RProcess, texts, vector
from mcsim.engine.usercode.r.serialization import RType, RVector, character, integer, named_list
from mcsim.engine.usercode.r.values import RValue, as_data
from mcsim.engine.usercode.r_generator import DEFAULT_KIND, seed_of, state_of
from mcsim.engine.usercode.snapshot import FileRole
from mcsim.errors import InputError

_active: list["RSessions"] = []  # a stack, of which only the last is used


class RWarning(UserWarning):
    """A warning that R has raised."""


@dataclass(frozen=True, eq=False)
class RFunction:
    """A function in an R file. It can be called only while some `RSessions` are active."""

    path: str  # of the file, and absolute
    name: str
    foreign_signature: list[Argument]
    files: list[str]  # the snapshot's names of the file, and of the files that loading it reads

    @classmethod
    def load(cls, path: str, name: str) -> "RFunction":
        """Load a file into R, and return its function. Raises `InputError` if either fails."""
        file_name = os.path.basename(path)
        try:
            session = _active[-1].session(path)
            reply = session.request("describe", name=character(name))
        except RError as error:
            calls = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
            raise InputError(f"{file_name} fails when R loads it: {error}{calls}") from None
        if "functions" in reply:
            hint = suggestion(name, texts(reply, "functions"))
            raise InputError(f"{file_name} has no function {name!r}. {hint}")
        names = texts(reply, "arguments")
        if "rng" in names:
            raise InputError(
                f"{name}() takes `rng`, which R cannot receive. Remove that argument: mcsim seeds "
                "R's own generator, which rnorm() and sample() use"
            )
        defaults = {
            key: as_data(value) for key, value in vector(reply, "defaults").by_name().items()
        }
        signature = [
            Argument(key, ArgumentKind.DOTS)
            if key == "..."
            else Argument(key, default=defaults.get(key, NO_DEFAULT))
            for key in names
        ]
        return cls(path, name, signature, session.loaded_files)

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, /, *data: UserValue, **arguments: UserValue) -> RValue:
        """Call the function. R's errors are raised as `RError`, and its warnings as `RWarning`."""
        sessions = _active[-1]
        session = sessions.session(self.path)
        reply = session.request(
            "call",
            name=character(self.name),
            data=RVector(RType.LIST, elements=[to_r(item, "data") for item in data]),
            arguments=named_list({key: to_r(value, key) for key, value in arguments.items()}),
            **_seed_fields(sessions.bits_for_call(), session.generator_kind),
        )
        return RValue(reply["value"], reply["exact"])

    def parameters_in(self, returned: RValue) -> UserValue:
        """Convert what this function has returned as `prepare`: a named list becomes a dict.

        An element that has a class or attributes keeps them for the steps in R.
        """
        data = returned.as_data()
        if not isinstance(data, dict):
            return data
        reply = _active[-1].session(self.path).request("split", exact=returned.exact)
        return returned.as_parameters(vector(reply, "parts"))


def _seed_fields(bits: bytes, kind: int) -> Message:
    """Return the fields of a request that seed R's generator from `bits`."""
    state = state_of(bits, kind)
    return {"seed": integer([seed_of(bits)]), "state": None if state is None else integer(state)}


class RSessions:
    """The R processes of one user-code context, with one for each R file that the study names.

    `bits_for_call` returns new random bits for the present step each time. `bits_for_load` returns
    those for the top level of a file, given the file's name.
    """

    def __init__(
        self,
        watcher: FileWatcher,
        bits_for_call: Callable[[], bytes],
        bits_for_load: Callable[[str], bytes],
    ) -> None:
        self.bits_for_call = bits_for_call
        self.versions: Versions = {}  # of R, and of the packages that it has loaded
        self._watcher = watcher
        self._bits_for_load = bits_for_load
        self._sessions: dict[str, _Session] = {}  # by the file's path

    @contextmanager
    def active(self) -> Iterator[None]:
        """Serve each `RFunction` that is called within this block, and end R afterwards."""
        _active.append(self)
        try:
            yield
        finally:
            _active.pop()
            while self._sessions:
                self._sessions.popitem()[1].process.close()

    def session(self, path: str) -> "_Session":
        """Return the process that has loaded a file. Start it if need be, as after a crash."""
        if path not in self._sessions or self._sessions[path].process.is_closed:
            claim_folder(os.path.dirname(path))
            if not (self._watcher.snapshot.find(path) or os.path.isfile(path)):
                raise InputError(f"there is no file {path}. Check the path")
            with untimed():  # like an import, loading counts against no timeout
                session = _Session(path, self._watcher, self.versions)
                session.load(self._bits_for_load(os.path.basename(path)))
            self._sessions[path] = session
        return self._sessions[path]


class _Session:
    """One R process with one file loaded. It adds the versions that R reports to `versions`."""

    def __init__(self, path: str, watcher: FileWatcher, versions: Versions) -> None:
        self.generator_kind = DEFAULT_KIND  # a call of `RNGkind` at the file's top level holds
        self.loaded_files: list[str] = []
        self._path = path
        self._watcher = watcher
        self._versions = versions
        self._read_files: dict[str, None] = {}  # the snapshot's names, in order
        self._copies: dict[str, str] = {}  # by the path of the file that each stands in for
        with watcher.watched(
            False
        ):  # else the watcher would take R for a program that it cannot see
            self.process = RProcess(self._path_to_open)

    def load(self, bits: bytes) -> None:
        """Run the file's top level."""
        try:
            reply = self.request(
                "load", path=character(self._path), **_seed_fields(bits, DEFAULT_KIND)
            )
        except RError:
            self.process.close()
            raise
        self.generator_kind = int(vector(reply, "kind").numbers[0])
        self.loaded_files = list(self._read_files)

    def request(self, command: str, **fields: RVector | None) -> Message:
        """Send a request, and raise any warnings and error that R reports."""
        reply = self.process.request(command, **fields)
        if versions := reply.get("versions"):
            self._versions.update(
                zip(versions.texts("names") or (), versions.as_texts(), strict=True)
            )
        for message in texts(reply, "warnings"):
            warnings.warn(message, RWarning, stacklevel=1)
        if "error" in reply:
            (message,) = texts(reply, "error")
            for path, copy in self._copies.items():
                message = message.replace(copy, path)
            error = RError(message)
            if calls := texts(reply, "calls"):
                error.add_note("\n  ".join(["Calls in R, with the innermost last:", *calls]))
            raise error
        return reply

    def _path_to_open(self, written_path: str, folder: str, writes: bool) -> str:
        """Record a file that R is about to open, and return its path or that of a copy."""
        watcher = self._watcher
        path = os.path.normpath(os.path.join(folder, written_path))
        if is_r_file(path) and not writes:
            return self._code_to_open(path, written_path)
        # The watcher notes whether a path is relative, to find the file again in a moved folder.
        target = written_path if folder == os.getcwd() else path
        # A late file is never reported as new, so adding an R method outdates no other method.
        with patched(watcher, "role", FileRole.DATA), patched(watcher, "is_late", True):
            copy = None if writes else watcher.copy_for(target)
            if copy is None:
                watcher.handle_event("open", (target, "", os.O_WRONLY if writes else os.O_RDONLY))
        file = watcher.snapshot.files.get(path)
        if file and file.is_input:
            self._read_files[file.name] = None
        if copy is None:
            return written_path
        copy.seek(0)
        return self._write_copy(path, copy.read())

    def _code_to_open(self, path: str, written_path: str) -> str:
        """Record an R file as code. It is in the working folder, or else beside the loaded file."""
        watcher = self._watcher
        beside = os.path.normpath(os.path.join(os.path.dirname(self._path), written_path))
        for possible_path in (path, beside):
            if not is_user_file(possible_path) and os.path.isfile(possible_path):
                return possible_path
            file = watcher.use(possible_path, FileRole.CODE)
            if file and file.content is not None:
                self._read_files[file.name] = None
                # R would stumble over a byte order mark, or a file in another encoding.
                return self._write_copy(possible_path, decode(file.content).encode())
            if file:
                return possible_path
        return written_path

    def _write_copy(self, path: str, content: bytes) -> str:
        if path not in self._copies:
            with self._watcher.watched(False):
                copy = os.path.join(
                    tempfile.mkdtemp(dir=self.process.folder), os.path.basename(path)
                )
                with open(copy, "wb") as file:
                    file.write(content)
            self._copies[path] = copy
        return self._copies[path]
