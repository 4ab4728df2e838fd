"""The HTTP server's certificate and password, which follow their files while it runs."""

import base64
import logging
import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from monitor.errors import InputError
from monitor.settings.daemon import Http
from monitor.text import read_secret
from monitor.tls import with_certificate

log = logging.getLogger(__name__)

T = TypeVar("T")


class Renewed(Generic[T]):
    """What ``load`` makes of some files. While they are unusable, as during a renewal, the last result stays."""

    def __init__(self, paths: Sequence[Path | None], load: Callable[[], T]) -> None:
        self._paths = [path for path in paths if path]
        self._load = load
        self._contents = self._read()
        self._value = load()

    def _read(self) -> list[bytes] | None:
        try:
            return [path.read_bytes() for path in self._paths]
        except OSError:
            return None

    def current(self) -> T:
        if (contents := self._read()) != self._contents:
            self._contents = contents
            try:
                self._value = self._load()
                log.info("%s has changed, and is used from now on", self._paths[0])
            except InputError as error:
                log.warning("What was loaded before stays in use. %s", error)
        return self._value


def expected_authorization(options: Http) -> Renewed[bytes]:
    """What follows "Basic" in the right header."""

    def load() -> bytes:
        password = read_secret(options.password, options.password_file)
        if not password:
            raise InputError(f"http.password_file: {options.password_file} is empty.")
        return base64.b64encode(f"{options.username}:{password}".encode())

    return Renewed([options.password_file], load)


def server_context(options: Http) -> ssl.SSLContext:
    """Each new connection gets the certificate that is in the files then."""

    def load() -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        return with_certificate(context, options.cert_file, options.key_file, "http.cert_file or key_file")

    renewed = Renewed([options.cert_file, options.key_file], load)

    def on_hello(connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, context: object) -> None:
        connection.context = renewed.current()

    listening = load()
    listening.sni_callback = on_hello  # OpenSSL calls it even if the client names no server
    return listening
