"""The secret that makes a set of machines one hive: its text form, and where it is kept."""

import base64
import hashlib
import hmac
import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hive import settings
from hive.errors import HiveError, InputError
from hive.locks import FileLock
from hive.system import files
from hive.system.private_files import create_private

_PREFIX = "hive1-"
_SECRET_BYTES = 20
_CHECKSUM_BYTES = 5
_FILE_BYTES = 4096
"""A key file is one short line, so a wrong file is not read to its end."""
_ADVICE = "run `hive key` on a machine of the hive and copy the whole line"


class Key:
    """A hive's secret. Its `repr` does not show it."""

    __slots__ = ("_secret",)

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    @classmethod
    def generate(cls) -> "Key":
        return cls(os.urandom(_SECRET_BYTES))

    @classmethod
    def parse(cls, text: str) -> "Key":
        """No error repeats the text, which may be a real key with one slip in it."""
        text = text.strip().lower()
        if not text.startswith(_PREFIX):
            if re.match(r"hive[0-9]+-[a-z2-7]{32}", text):
                raise InputError("the key was made by a newer Hive: upgrade this machine")
            raise InputError(
                f"that is not a Hive key, which starts with {_PREFIX} "
                f"(a passphrase could be guessed, so none is accepted): {_ADVICE}"
            )
        digits = text.removeprefix(_PREFIX)
        if re.fullmatch(r"[a-z2-7]{40}", digits):
            key = cls(base64.b32decode(digits, casefold=True)[:_SECRET_BYTES])
            if key.text == text:
                return key
        raise InputError(f"the key is mistyped or incomplete: {_ADVICE}")

    @property
    def text(self) -> str:
        checksum = hashlib.sha256(_PREFIX.encode() + self._secret).digest()[:_CHECKSUM_BYTES]
        return _PREFIX + base64.b32encode(self._secret + checksum).decode().lower()

    def derive(self, purpose: str) -> bytes:
        """32 bytes that reveal nothing of the key, nor of what other purposes get."""
        return hmac.digest(self._secret, f"hive1 {purpose}".encode(), "sha256")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._secret, other._secret)

    def __hash__(self) -> int:
        return hash(self.derive("hash"))

    def __repr__(self) -> str:
        return "Key(hidden)"


def key_path() -> Path:
    return settings.folders().config / "key"


def load_key() -> Key | None:
    """The key in HIVE_KEY, or else the stored one."""
    if text := os.environ.get("HIVE_KEY"):
        try:
            return Key.parse(text)
        except InputError as error:
            raise InputError(f"HIVE_KEY: {error}") from None
    path = key_path()
    try:
        stored = _read(path)
    except OSError as error:
        raise HiveError(f"cannot read the key in {path}: {error.strerror}") from None
    if stored is None:
        return None
    encoding = "utf-16" if stored[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig"
    try:
        return Key.parse(stored.decode(encoding, "replace"))
    except InputError as error:
        raise InputError(f"{path}: {error}, then store it with `hive key --set KEY`") from None


def store_key(key: Key) -> Path | None:
    """Returns the file that now holds the key it replaced, if it replaced one."""
    with _locked() as path:
        old, new = _read(path), f"{key.text}\n".encode()
        backup = None
        if old is not None and old.strip() != new.strip():
            backup = _unused_backup(path)
            _write(backup, path.read_bytes())
        _write(path, new)
        return backup


def ensure_key() -> tuple[Key, bool]:
    """This machine's key, and whether this call had to make it."""
    if key := load_key():
        return key, False
    with _locked() as path:
        if key := load_key():
            return key, False
        key = Key.generate()
        _write(path, f"{key.text}\n".encode())
        return key, True


def remembered(key: Key, name: str, derive: Callable[[Key], bytes]) -> bytes:
    """`derive(key)`, kept beside the stored key. Nothing of any other key goes to the disk."""
    path, secret = key_path().with_name(f"key.{name}"), key.derive(f"remembered {name}")
    with suppress(OSError):
        content = path.read_bytes()
        if hmac.compare_digest(content[:32], hmac.digest(secret, content[32:], "sha256")):
            return content[32:]
    derived = derive(key)
    with suppress(OSError, HiveError):
        if (_read(key_path()) or b"").strip() == key.text.encode():
            with _locked():
                _write(path, hmac.digest(secret, derived, "sha256") + derived)
    return derived


@contextmanager
def _locked() -> Iterator[Path]:
    path = key_path()
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = FileLock.take(path.with_name(".key.lock"), wait=True)
        assert lock is not None
        with lock:
            yield path
    except OSError as error:
        raise HiveError(
            f"cannot store the key in {path}: {error.strerror}. "
            "Set HIVE_HOME to a folder that you can write to, or pass the key in HIVE_KEY"
        ) from None


def _unused_backup(path: Path) -> Path:
    number = 1
    while (backup := path.with_name(f"key.old.{number}")).exists():
        number += 1
    return backup


def _read(path: Path) -> bytes | None:
    try:
        with files.patiently(lambda: path.open("rb")) as file:
            return file.read(_FILE_BYTES)
    except FileNotFoundError:
        return None


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(".key.new")
    draft.unlink(missing_ok=True)
    with create_private(draft) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    files.replace(draft, path)
    files.sync_folder(path.parent)
