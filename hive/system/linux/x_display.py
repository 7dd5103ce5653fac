"""Asks an X server how long it has had no input, through its screen saver extension.

This uses libxcb, which every X desktop has. Xlib would end the process when the user logs out.
"""

import ctypes
import os
import struct
from functools import cache

_QUERY_INFO = 1
_IDLE_MILLISECONDS = struct.Struct("=16xI")
"""In the reply to QueryInfo."""
_CHECKED = 1
"""XCB_REQUEST_CHECKED: an error comes in place of the reply, and is not queued as an event."""


class _Extension(ctypes.Structure):
    """xcb_extension_t"""

    _fields_ = (("name", ctypes.c_char_p), ("global_id", ctypes.c_int))


class _RequestKind(ctypes.Structure):
    """xcb_protocol_request_t"""

    _fields_ = (
        ("parts", ctypes.c_size_t),
        ("extension", ctypes.POINTER(_Extension)),
        ("opcode", ctypes.c_uint8),
        ("has_no_reply", ctypes.c_uint8),
    )


class _RequestPart(ctypes.Structure):
    """struct iovec"""

    _fields_ = (("start", ctypes.c_void_p), ("size", ctypes.c_size_t))


class _ScreenIterator(ctypes.Structure):
    """xcb_screen_iterator_t. A screen begins with its root window."""

    _fields_ = (
        ("root", ctypes.POINTER(ctypes.c_uint32)),
        ("left", ctypes.c_int),
        ("index", ctypes.c_int),
    )


_SCREEN_SAVER = _Extension(b"MIT-SCREEN-SAVER")


class XDisplay:
    """One display of this machine. The connection stays open, or an empty server would reset."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._socket = f"/tmp/.X11-unix/X{name[1:].partition('.')[0]}"
        self._tried: int | None = None
        self._connection: ctypes.c_void_p | None = None

    def seconds_since_input(self) -> float | None:
        """None if there is no such display, or if this user may not connect to it."""
        if not (xcb := _library()):
            return None
        self._connection = self._connection or self._connect(xcb)
        if not self._connection:
            return None
        seconds = None if xcb.xcb_connection_has_error(self._connection) else self._ask(xcb)
        if seconds is None:
            xcb.xcb_disconnect(self._connection)
            self._connection = None
        else:
            self._tried = None
        return seconds

    def _connect(self, xcb: ctypes.CDLL) -> ctypes.c_void_p | None:
        """A server that refuses is not asked again, as each refusal is printed and logged."""
        try:
            made = os.stat(self._socket).st_ctime_ns
        except OSError:
            return None
        tried, self._tried = self._tried, made
        return None if tried == made else ctypes.c_void_p(xcb.xcb_connect(self.name.encode(), None))

    def _ask(self, xcb: ctypes.CDLL) -> float | None:
        screens = xcb.xcb_setup_roots_iterator(ctypes.c_void_p(xcb.xcb_get_setup(self._connection)))
        body = (ctypes.c_uint32 * 2)(0, screens.root[0])  # libxcb fills in the header
        parts = (_RequestPart * 3)()  # and uses the two parts before the first
        parts[2] = _RequestPart(ctypes.addressof(body), ctypes.sizeof(body))
        kind = _RequestKind(1, ctypes.pointer(_SCREEN_SAVER), _QUERY_INFO, 0)
        number = xcb.xcb_send_request(
            self._connection, _CHECKED, ctypes.byref(parts[2]), ctypes.byref(kind)
        )
        if not (reply := xcb.xcb_wait_for_reply(self._connection, number, None)):
            return None
        data = ctypes.string_at(reply, _IDLE_MILLISECONDS.size)
        ctypes.CDLL(None).free(ctypes.c_void_p(reply))
        return float(_IDLE_MILLISECONDS.unpack(data)[0] / 1000)


@cache
def _library() -> ctypes.CDLL | None:
    try:
        xcb = ctypes.CDLL("libxcb.so.1")
    except OSError:
        return None
    for function in (xcb.xcb_connect, xcb.xcb_get_setup, xcb.xcb_wait_for_reply):
        function.restype = ctypes.c_void_p
    xcb.xcb_setup_roots_iterator.restype = _ScreenIterator
    return xcb
