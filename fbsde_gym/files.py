"""Finding the package's data, reading TOML as people save it, and writing files atomically."""

import codecs
import os
import re
import shutil
import tempfile
import tomllib
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from fbsde_gym.checks import MAX_TOML_BYTES, InputError, WriteError

PathLike = str | os.PathLike[str]

# UTF-32's marks come first because they begin with UTF-16's.
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")


def data_path(*parts: str) -> Path:
    """A file of `envs/` or `agents/`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent
    return (package / "data" if (package / "data").is_dir() else package.parent).joinpath(*parts)


def read_bytes(path: PathLike, limit: int) -> bytes:
    if not Path(path).is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    if (size := Path(path).stat().st_size) > limit:
        raise InputError(f"{path} has {size:,} bytes, over the limit of {limit:,}. Is it the right file?")
    return Path(path).read_bytes()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # TOML starts with an ASCII character and never holds NUL
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_toml(path: PathLike) -> dict[str, Any]:
    data = read_bytes(path, MAX_TOML_BYTES)
    # Keys and values are ASCII, so text in a legacy code page can only be a comment.
    text = re.sub(r"\r\n?", "\n", data.decode(_encoding(data), errors="replace"))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else text.strip().split("\n")[-1]
        hint = " Write decimals with a point, as in 0.5." if re.search(r"\d,\d", line) else ""
        raise InputError(f"{path} is not valid TOML: {error}: `{line}`.{hint}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path whose contents become `path` in one step, and only if the block succeeds."""
    check_writable(path)
    with tempfile.TemporaryDirectory() as folder, _naming(path):
        yield (scratch := Path(folder, f"scratch{Path(path).suffix}"))
        write_atomically(path, scratch.read_bytes())


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Through any symbolic link, and with the permissions of the file that it replaces."""
    check_writable(target := Path(os.path.realpath(path)))
    content, stem = content.encode() if isinstance(content, str) else content, zlib.crc32(os.fsencode(target.name))
    scratch = target.with_name(f".{stem}.{os.getpid()}.{uuid.uuid4().hex}.partial")
    with _naming(path):
        for left in target.parent.glob(f".{stem}.[0-9]*.partial"):
            if not psutil.pid_exists(int(left.name.split(".")[2])):
                left.unlink(missing_ok=True)
        if target.exists() and not target.is_file():  # a pipe or a device
            target.write_bytes(content)
            return
        try:
            _write_whole(scratch, content)
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _write_whole(path: Path, content: bytes) -> None:
    """On Linux the file has no name until it is whole, so a process that is killed leaves nothing."""

    def fill(file: BinaryIO) -> None:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())

    try:
        with open(os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:
            fill(file)
            os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except (AttributeError, OSError):
        with path.open("wb") as file:
            fill(file)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror or error}. Any old file is kept. Free space, or choose another."
        raise error if isinstance(error, InputError) else WriteError(reason) from None


def check_writable(path: PathLike) -> None:
    """Make the folder of `path`, or fail now rather than after the work that fills it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path.parent}: {error.strerror}. Choose another.") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write in {path.parent}. Choose another folder.")
