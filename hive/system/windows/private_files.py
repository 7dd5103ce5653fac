"""Private files by an access control list that names this user alone, and inherits nothing."""

import msvcrt
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedWriter
from pathlib import Path
from typing import TYPE_CHECKING

import pywintypes
import win32api
import win32file
import win32security

from . import files

assert sys.platform == "win32" or not TYPE_CHECKING


def create_private(path: os.PathLike[str]) -> BufferedWriter:
    name = os.fspath(path)
    try:
        handle = win32file.CreateFile(
            name,
            win32file.GENERIC_WRITE,
            win32file.FILE_SHARE_READ,
            _for_this_user_only(),
            win32file.CREATE_NEW,
            win32file.FILE_ATTRIBUTE_NORMAL,
            None,
        )
    except pywintypes.error as error:
        raise OSError(0, error.strerror, name, error.winerror) from None
    return open(msvcrt.open_osfhandle(handle.Detach(), os.O_WRONLY | os.O_NOINHERIT), "wb")


@contextmanager
def secret_as_path(content: bytes) -> Iterator[str]:
    """Windows has no path for a descriptor, so the secret is in a private file for a moment."""
    path = Path(tempfile.gettempdir(), f"hive-{os.urandom(12).hex()}")
    try:
        with create_private(path) as file:
            file.write(content)
        yield str(path)
    finally:
        files.patiently(lambda: path.unlink(missing_ok=True))


def _for_this_user_only() -> object:
    token = win32security.OpenProcessToken(win32api.GetCurrentProcess(), win32security.TOKEN_QUERY)
    try:
        user, _ = win32security.GetTokenInformation(token, win32security.TokenUser)
    finally:
        token.Close()
    rule = f"D:P(A;;FA;;;{win32security.ConvertSidToStringSid(user)})"
    attributes = pywintypes.SECURITY_ATTRIBUTES()
    attributes.bInheritHandle = False
    attributes.SECURITY_DESCRIPTOR = (
        win32security.ConvertStringSecurityDescriptorToSecurityDescriptor(
            rule, win32security.SDDL_REVISION_1
        )
    )
    return attributes
