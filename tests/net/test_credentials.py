from datetime import datetime
from random import Random

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from hive.net.credentials import identity
from hive.net.key import Key


def test_the_certificate_and_key_are_those_that_the_library_would_write():
    for seed in range(20):
        key = Key(Random(seed).randbytes(20))
        private = Ed25519PrivateKey.from_private_bytes(key.derive("tls"))
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hive")])
        certificate = x509.CertificateBuilder(
            issuer_name=name,
            subject_name=name,
            public_key=private.public_key(),
            serial_number=1,
            not_valid_before=datetime(1950, 1, 1),
            not_valid_after=datetime(9999, 12, 31, 23, 59, 59),
        ).sign(private, None)
        assert identity(key) == [
            certificate.public_bytes(Encoding.PEM),
            private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
        ]
