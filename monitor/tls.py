"""TLS contexts from the files that the settings name."""

import ssl
from pathlib import Path

from monitor.errors import InputError


def trusting(ca_file: Path | None, setting: str) -> ssl.SSLContext:
    """A client's. Without a file it trusts the system's authorities."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{setting}: cannot load {ca_file}: {error}") from None


def with_certificate(
    context: ssl.SSLContext, cert_file: Path | None, key_file: Path | None, settings: str, password: str | None = None
) -> ssl.SSLContext:
    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, password or "")
        except OSError as error:
            raise InputError(f"{settings}: cannot load {cert_file}: {error}") from None
    return context
