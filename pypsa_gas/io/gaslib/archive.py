"""Finding the network and the nominations in an archive or a folder, without unpacking."""

from __future__ import annotations

import difflib
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.limits import check_max_size, check_size, read_bytes
from pypsa_gas.io.gaslib.elements import Element, parse

# By default, an archive that holds more than this when unpacked is refused.
MAX_SIZE = 1000.0  # MB
_FILE_SHARE = 0.1  # of that, for one file


@dataclass(frozen=True)
class File:
    """A file on disk, or a member of the archive at `path`."""

    path: Path
    inner: PurePosixPath  # below the folder, or inside the archive
    member: zipfile.ZipInfo | None = None

    def __str__(self) -> str:
        return f"{self.path}: {self.inner}" if self.member else str(self.path)

    @property
    def suffix(self) -> str:
        return self.inner.suffix.lower()


class Archive:
    """A `.zip`, a folder, or a `.net` with the files beside it. Use it in a `with` block."""

    def __init__(
        self, path: str | os.PathLike[str], max_size: float = MAX_SIZE, encoding: str | None = None
    ) -> None:
        check_max_size(max_size)
        self.path, self._max_size = Path(path).expanduser(), max_size
        self._encoding = encoding
        self._zip: zipfile.ZipFile | None = None
        self._namesakes: dict[str, File] = {}
        self.notes: list[str] = []

    def __enter__(self) -> Archive:
        try:
            self.files = [file for file in self._list() if not _is_hidden(file.inner)]
            self.net = self._only_net()
        except (OSError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
            self.__exit__()
            raise GasError(
                f"{self.path} cannot be read: {getattr(error, 'strerror', None) or error}. "
                "Give a complete GasLib .zip, a folder or a .net file."
            ) from None
        except GasError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        if self._zip is not None:
            self._zip.close()

    def _list(self) -> list[File]:
        """Return all files in the archive or folder, or beside the network."""
        if self.path.is_dir():
            return [_file_in_folder(self.path, path) for path in _walk(self.path)]
        if self.path.suffix.lower() == ".net":
            self.path.stat()
            return [
                _file_in_folder(self.path.parent, path)
                for path in [self.path, *_files_beside(self.path)]
            ]
        check_size(self.path, self.path.stat().st_size, self._max_size)
        self._zip = zipfile.ZipFile(self.path)
        members = [member for member in self._zip.infolist() if not member.is_dir()]
        check_size(self.path, sum(m.file_size for m in members), self._max_size, " unpacked")
        # Adding to a zip keeps the old entry of a path, which unpacking would overwrite.
        if len(last := {member.filename: member for member in members}) < len(members):
            stale = {m.filename for m in members if last[m.filename] is not m}
            self.notes.append(
                f"The archive holds {listed(sorted(stale))} twice: the later is used."
            )
            members = list(last.values())
        return [File(self.path, PurePosixPath(m.filename.replace("\\", "/")), m) for m in members]

    def _only_net(self) -> File:
        """Return the `.net` file, and refuse none or several."""
        nets = [file for file in self.files if file.suffix == ".net"]
        if not nets:
            raise GasError(f"{self.path} holds no .net file. Give the one with the network.")
        if len(nets) > 1:
            names = listed(sorted(str(file.inner) for file in nets))
            raise GasError(f"{self.path} holds several networks: {names}. Give one .net file.")
        return nets[0]

    def read(self, file: File) -> bytes:
        """Return the content of a file, within the limit on its size."""
        limit = _FILE_SHARE * self._max_size
        try:
            if file.member is None or self._zip is None:
                return read_bytes(file.path, limit)
            check_size(file, file.member.file_size, limit, " unpacked")
            # The other methods cannot be stopped at the size that the archive declares.
            if file.member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise GasError(f"{file} is not packed with deflate. Unpack it and give the folder.")
            with self._zip.open(file.member) as stream:
                return stream.read(file.member.file_size + 1)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise GasError(f"{file} cannot be read: {error}. Get an intact copy.") from None

    def parse(self, file: File, root: str) -> Element:
        """Return the root element of an XML file, whose tag must be `root`."""
        return parse(self.read(file), str(file), root, _FILE_SHARE * self._max_size, self._encoding)

    def beside_the_network(self, suffix: str) -> list[File]:
        """Return the files of one type: those named like the network, or else all."""
        files = [file for file in self.files if file.suffix == suffix]
        return [file for file in files if file.inner.stem == self.net.inner.stem] or files

    def nominations(self) -> dict[str, File]:
        """Return the nomination files by name.

        Of two with one name, the one beside the network is kept, or else the one in the folder
        that is named most like the network.
        """

        @cache
        def distance(folder: str) -> tuple[bool, float]:
            likeness = difflib.SequenceMatcher(None, folder, self.net.inner.stem).ratio()
            return folder != str(self.net.inner.parent), -likeness

        found: dict[str, File] = {}
        files = [file for file in self.files if file.suffix == ".scn"]
        for file in sorted(files, key=lambda f: (distance(str(f.inner.parent)), str(f.inner))):
            if found.setdefault(name := file.inner.stem, file) is not file:
                self._namesakes[name] = file
        return dict(sorted(found.items()))

    def choose(self, wanted: list[str] | None) -> list[File]:
        """Return the nominations with the `wanted` names or paths, and note each real choice.

        The default is the one named like the network, or else the first, with those beside the
        network before the others.
        """
        named = self.nominations()
        if wanted is not None:
            chosen = [self._find(one, named) for one in wanted]
        elif named:
            beside = [file for file in named.values() if file.inner.parent == self.net.inner.parent]
            chosen = [named.get(self.net.inner.stem) or [*beside, *named.values()][0]]
            name = chosen[0].inner.stem
            if len(named) > 1:
                self.notes.append(f"Of {len(named):,} nominations, {name!r} is used (scenario).")
            elif name != self.net.inner.stem:
                self.notes.append(f"The only nomination, {name!r}, is used (scenario).")
        else:
            self.notes.append(
                "There is no nomination, so nothing is supplied or demanded (scenario)."
            )
            return []
        names = [file.inner.stem for file in chosen if named.get(file.inner.stem) is file]
        if twice := [name for name in names if name in self._namesakes]:
            self.notes.append(
                f"More than one nomination is named {listed(twice)}: {named[twice[0]].inner} is "
                f"used, and not {self._namesakes[twice[0]].inner}. A path chooses (scenario)."
            )
        return chosen

    def _find(self, wanted: str, named: dict[str, File]) -> File:
        """Return a nomination. A file on disk comes before one of that path in the archive."""
        inner = PurePosixPath(wanted.replace("\\", "/"))
        path, packed = Path(os.path.expanduser(wanted)), self._packed(wanted, inner, named)
        if os.path.isfile(path) and (packed is None or inner.suffix.lower() == ".scn"):
            if packed is not None and not _is_file(packed, path):
                self.notes.append(f"The nomination is {path.resolve()}, and not {packed}.")
            return File(path, PurePosixPath(inner.name))
        if packed is None:
            raise GasError(
                f"scenario {wanted!r} is neither a nomination in {self.path} nor a .scn file. "
                + (suggest(wanted, named) or "Give the path of one.")
            )
        # A mistyped path, or a name, must not pass for the user's own copy.
        own = Path(f"{path}.scn")
        if wanted.startswith(("./", ".\\")):
            self.notes.append(f"There is no file {wanted} here, so the nomination is {packed}.")
        elif os.path.isfile(own) and not _is_file(packed, own):
            self.notes.append(f"The nomination is {packed}, and not {own.resolve()} (scenario).")
        return packed

    def _packed(self, wanted: str, inner: PurePosixPath, named: dict[str, File]) -> File | None:
        """Return the nomination of that name or path inside the archive, or None."""
        if wanted in named:
            return named[wanted]
        if len(inner.parts) == 1 and inner.suffix.lower() == ".scn" and inner.stem in named:
            return named[inner.stem]
        for file in self.files:
            if file.suffix == ".scn" and inner in (file.inner, file.inner.with_suffix("")):
                return file
        return None


def _is_file(file: File, path: Path) -> bool:
    return file.member is None and file.path.samefile(path)


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder. Linked folders are followed, each once."""
    seen = {folder.resolve()}
    for parent, folders, names in os.walk(folder, followlinks=True):
        for name in sorted(folders):
            if (real := Path(parent, name).resolve()) in seen or folder.resolve().is_relative_to(
                real
            ):
                folders.remove(name)
            seen.add(real)
        yield from (Path(parent, name) for name in names)


def _file_in_folder(folder: Path, path: Path) -> File:
    return File(path, PurePosixPath(path.relative_to(folder).as_posix()))


def _files_beside(net: Path) -> list[Path]:
    """Return the files beside a network. Nominations may be one folder down."""
    found = [p for p in net.parent.glob("*.*") if p.suffix.lower() in (".scn", ".cs", ".cdf")]
    others = {path.parent for path in net.parent.glob("*/*.[nN][eE][tT]")}
    return found + [p for p in net.parent.glob("*/*.[sS][cC][nN]") if p.parent not in others]


def _is_hidden(inner: PurePosixPath) -> bool:
    """Tell whether a path is hidden, or was added to the archive by macOS."""
    return any(part.startswith(".") or part == "__MACOSX" for part in inner.parts)


def gaslib_scenarios(path: str | os.PathLike[str], *, max_size: float = MAX_SIZE) -> list[str]:
    """Return the names that `read_gaslib` takes as `scenario`, sorted, each once.

    Args:
        path: A GasLib `.zip`, a folder, or a `.net` file with its nominations beside it.
        max_size: The most MB that an archive may hold unpacked.
    """
    with Archive(path, max_size) as archive:
        return list(archive.nominations())
