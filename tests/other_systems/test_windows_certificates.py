"""Outside servers are checked against Windows's own certificate store."""

import asyncio
import ctypes
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from sidehop.demo.processes import Process
from tests.support.internet import certified, http, scripted
from tests.support.systems import needs_wine

pytestmark = needs_wine


@contextmanager
def among_the_users_roots(file):
    der = x509.load_pem_x509_certificate(Path(file).read_bytes()).public_bytes(Encoding.DER)
    crypt32, added = ctypes.WinDLL("crypt32"), ctypes.c_void_p()
    x509_encoding, always, commit = 1, 4, 3
    crypt32.CertOpenSystemStoreW.restype = ctypes.c_void_p
    store = ctypes.c_void_p(crypt32.CertOpenSystemStoreW(None, "ROOT"))
    assert crypt32.CertAddEncodedCertificateToStore(
        store, x509_encoding, der, len(der), always, ctypes.byref(added)
    )
    crypt32.CertControlStore(store, 0, commit, None)
    try:
        yield
    finally:
        crypt32.CertDeleteCertificateFromStore(added)
        crypt32.CertCloseStore(store, 0)


async def test_a_server_is_trusted_once_the_system_trusts_it(tmp_path, cli):
    async def publish(context):
        async with scripted(http(200, b"film"), context) as server:
            url = f"https://localhost:{server.port}/film"
            return await asyncio.to_thread(cli, "publish", "--dir", coordinator.folder, url)

    trusted, file = certified(tmp_path, "localhost")
    stranger, _ = certified(tmp_path, "stranger", "localhost")
    # Wine reads the store once in each process.
    with among_the_users_roots(file):
        async with Process("coordinator", tmp_path / "coordinator") as coordinator:
            assert "certificate is not trusted" in (await publish(stranger)).err
            assert (await publish(trusted)).code == 0
