"""Turns the hive's key into mutual TLS 1.3.

Every holder of the key derives the same Ed25519 key and the same self-signed certificate, and
trusts that certificate alone.
"""

import ssl
from datetime import datetime
from functools import cached_property

from hive.net.key import Key, remembered
from hive.system.private_files import secret_as_path

ALPN = "hive"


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


def identity(key: Key) -> list[bytes]:
    """The certificate and its private key. Those of the stored key are made only once.

    Making them loads 10 MB of library, so `hive key` does it, and spares the long-lived nodes.
    """
    return remembered(key, "tls", _make_identity).split(b"\0")


def _make_identity(key: Key) -> bytes:
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    private = Ed25519PrivateKey.from_private_bytes(key.derive("tls"))
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hive")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=1,
        # The widest span that X.509 can write, so that no clock is wrong enough to matter.
        not_valid_before=datetime(1950, 1, 1),
        not_valid_after=datetime(9999, 12, 31, 23, 59, 59),
    ).sign(private, None)
    secret = private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return certificate.public_bytes(Encoding.PEM) + b"\0" + secret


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
