"""Finding the network and the nominations in an archive or a folder, without unpacking."""

from __future__ import annotations

import difflib
import os
import zipfile
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

from pypsa_gas.errors import GasError, listed, suggest

# By default, an archive that holds more than this when unpacked is refused.
MAX_SIZE = 1000.0  # MB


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

    def __init__(self, path: str | os.PathLike[str], max_size: float = MAX_SIZE) -> None:
        self.path, self._max_size = Path(path).expanduser(), max_size
        self._zip: zipfile.ZipFile | None = None

    def __enter__(self) -> Archive:
        try:
            self.files = [file for file in self._list() if not _is_clutter(file.inner)]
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
        if self.path.is_dir():
            return [_below(self.path, path) for path in self.path.rglob("*.*") if path.is_file()]
        if self.path.suffix.lower() == ".net":
            self.path.stat()
            return [_below(self.path.parent, path) for path in [self.path, *_beside(self.path)]]
        self._zip = zipfile.ZipFile(self.path)
        members = [member for member in self._zip.infolist() if not member.is_dir()]
        self._check_size(self.path, sum(member.file_size for member in members), 1.0)
        return [File(self.path, PurePosixPath(m.filename.replace("\\", "/")), m) for m in members]

    def _check_size(self, what: object, size: int, share: float) -> None:
        if size > share * self._max_size * 1e6:
            raise GasError(
                f"{what} holds {size / 1e6:,.1f} MB unpacked, and the limit is "
                f"{share * self._max_size:,g} MB. If you trust it, raise max_size."
            )

    def _only_net(self) -> File:
        nets = [file for file in self.files if file.suffix == ".net"]
        if not nets:
            raise GasError(f"{self.path} holds no .net file. Give the one with the network.")
        if len(nets) > 1:
            names = listed(sorted(str(file.inner) for file in nets))
            raise GasError(f"{self.path} holds several networks: {names}. Give one .net file.")
        return nets[0]

    def read(self, file: File) -> bytes:
        # Parsed XML takes about ten times its size in memory.
        try:
            if file.member is None or self._zip is None:
                self._check_size(file, file.path.stat().st_size, 0.1)
                return file.path.read_bytes()
            self._check_size(file, file.member.file_size, 0.1)
            # The other methods cannot be stopped at the size that the archive declares.
            if file.member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise GasError(f"{file} is not packed with deflate. Unpack it and give the folder.")
            with self._zip.open(file.member) as stream:
                return stream.read(file.member.file_size + 1)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise GasError(f"{file} cannot be read: {error}. Get an intact copy.") from None

    def nominations(self) -> dict[str, File]:
        """Return the nomination files by name.

        Of two with one name, the one in the folder that is named most like the network is kept.
        """

        @cache
        def unlike(folder: str) -> float:
            return -difflib.SequenceMatcher(None, folder, self.net.inner.stem).ratio()

        found: dict[str, File] = {}
        files = [file for file in self.files if file.suffix == ".scn"]
        for file in sorted(files, key=lambda f: (unlike(str(f.inner.parent)), str(f.inner))):
            found.setdefault(file.inner.stem, file)
        return dict(sorted(found.items()))

    def choose(self, wanted: list[str] | None) -> list[File]:
        """Return the nominations with the `wanted` names or paths.

        The default is the one named like the network, or else the first.
        """
        named = self.nominations()
        if wanted is None:
            own = named.get(self.net.inner.stem)
            return [own] if own else list(named.values())[:1]
        return [self._find(one, named) for one in wanted]

    def _find(self, wanted: str, named: dict[str, File]) -> File:
        if wanted in named:
            return named[wanted]
        inner = PurePosixPath(wanted.replace("\\", "/"))
        if len(inner.parts) == 1 and inner.suffix.lower() == ".scn" and inner.stem in named:
            return named[inner.stem]
        for file in self.files:
            if file.suffix == ".scn" and inner in (file.inner, file.inner.with_suffix("")):
                return file
        if os.path.isfile(path := os.path.expanduser(wanted)):
            return File(Path(path), PurePosixPath(inner.name))
        raise GasError(
            f"scenario {wanted!r} is neither a nomination in {self.path} nor a .scn file. "
            + (suggest(wanted, named) or "Give the path of one.")
        )


def _below(folder: Path, path: Path) -> File:
    return File(path, PurePosixPath(path.relative_to(folder).as_posix()))


def _beside(net: Path) -> list[Path]:
    """Return the files beside a network. Nominations may be one folder down."""
    found = [p for p in net.parent.glob("*.*") if p.suffix.lower() in (".scn", ".cs", ".cdf")]
    if any(path.suffix.lower() == ".scn" for path in found):
        return found
    others = {path.parent for path in net.parent.glob("*/*.net")}
    return found + [path for path in net.parent.glob("*/*.scn") if path.parent not in others]


def _is_clutter(inner: PurePosixPath) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in inner.parts)


def gaslib_scenarios(path: str | os.PathLike[str], *, max_size: float = MAX_SIZE) -> list[str]:
    """Return the names that `read_gaslib` takes as `scenario`, sorted, each once.

    Args:
        path: A GasLib `.zip`, a folder, or a `.net` file with its nominations beside it.
        max_size: The most MB that an archive may hold unpacked.
    """
    with Archive(path, max_size) as archive:
        return list(archive.nominations())
