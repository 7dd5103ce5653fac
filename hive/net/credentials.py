"""Turns the hive's key into mutual TLS 1.3.

Every holder of the key derives the same Ed25519 key and the same self-signed certificate, and
trusts that certificate alone.
"""

import ssl
from base64 import b64encode
from functools import cached_property, lru_cache

from hive.net.key import Key, remembered
from hive.system.private_files import secret_as_path

ALPN = "hive"

# The parts of the certificate that are the same for every hive, in DER. Every release must make
# the same bytes, and the library that could write them takes a tenth of an embedded hive's start.
_ED25519 = "300506032b6570"
_NAME = "300f310d300b06035504030c04" + b"hive".hex()
# The widest span that X.509 can write, so that no clock is wrong enough to matter.
_VALIDITY = "3020170d" + b"500101000000Z".hex() + "180f" + b"99991231235959Z".hex()
_BEFORE_SIGNED_PART = bytes.fromhex("3081cb")
_BEFORE_PUBLIC_KEY = bytes.fromhex(
    f"307f a003020102 020101 {_ED25519} {_NAME} {_VALIDITY} {_NAME} 302a {_ED25519} 032100"
)
_BEFORE_SIGNATURE = bytes.fromhex(f"{_ED25519} 034100")
_BEFORE_PRIVATE_KEY = bytes.fromhex(f"302e 020100 {_ED25519} 0422 0420")


class Credentials:
    """The TLS contexts with which a node dials and accepts connections."""

    def __init__(self, key: Key) -> None:
        self._identity = identity(key)
        self.client = _context(ssl.PROTOCOL_TLS_CLIENT, *self._identity)

    @cached_property
    def server(self) -> ssl.SSLContext:
        """A client never needs it."""
        context = _context(ssl.PROTOCOL_TLS_SERVER, *self._identity)
        context.num_tickets = 0
        return context


@lru_cache(maxsize=1)
def credentials_of(key: Key) -> Credentials:
    """The nodes of one process, such as those of an embedded hive, share them."""
    return Credentials(key)


def identity(key: Key) -> list[bytes]:
    """The certificate and its private key. Those of the stored key are made only once.

    Making them loads 10 MB of library, so `hive key` does it, and spares the long-lived nodes.
    """
    return remembered(key, "tls", _make_identity).split(b"\0")


def _make_identity(key: Key) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    seed = key.derive("tls")
    private = Ed25519PrivateKey.from_private_bytes(seed)
    signed = _BEFORE_PUBLIC_KEY + private.public_key().public_bytes_raw()
    certificate = _BEFORE_SIGNED_PART + signed + _BEFORE_SIGNATURE + private.sign(signed)
    secret = b64encode(_BEFORE_PRIVATE_KEY + seed)
    secret = b"-----BEGIN PRIVATE KEY-----\n%s\n-----END PRIVATE KEY-----\n" % secret
    return ssl.DER_cert_to_PEM_cert(certificate).encode() + b"\0" + secret


def _context(side: int, certificate: bytes, private_key: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.set_alpn_protocols([ALPN])
    context.load_verify_locations(cadata=certificate.decode())
    # The ssl module loads keys from paths only.
    with secret_as_path(certificate) as certificate_path, secret_as_path(private_key) as key_path:
        context.load_cert_chain(certificate_path, key_path)
    return context
