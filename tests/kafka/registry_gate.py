"""A proxy on loopback in front of the real registry. It counts requests, asks for a password, and can misbehave."""

import base64
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support import program
from tools.daemon import http_get

USERNAME = "monitor"
PASSWORD = "correct horse"
TOKEN = "battery.staple"


class Gate(ThreadingHTTPServer):
    """With a ``directory`` it speaks TLS, under the certificate in ``ca_file``."""

    def __init__(self, registry_url, directory=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.registry_url = registry_url
        self.requests = 0
        self.failing_with = None  # a status
        self.unknown_as = 404  # the status for a schema that the registry lacks
        self.aliases = {}  # paths that stand for others
        self.delay = 0
        self.needed_headers = {}
        self.url = f"{'https' if directory else 'http'}://127.0.0.1:{self.server_port}"
        self.settings = {"registry_url": self.url, "registry_username": USERNAME, "registry_password": PASSWORD}
        if directory:
            command = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=gate -keyout gate.key -out gate.pem"
            command += " -addext subjectAltName=IP:127.0.0.1 -addext keyUsage=keyCertSign,digitalSignature"
            subprocess.run([program("openssl"), *command.split()], cwd=directory, check=True, capture_output=True)
            self.ca_file = directory / "gate.pem"
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.ca_file, directory / "gate.key")
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        gate = self.server
        gate.requests += 1
        time.sleep(gate.delay)
        expected = "Basic " + base64.b64encode(f"{USERNAME}:{PASSWORD}".encode()).decode()
        if gate.failing_with:
            status, body = gate.failing_with, "<html>no backend</html>"
        elif self.headers["Authorization"] not in (expected, f"Bearer {TOKEN}"):
            status, body = 401, ""
        elif any(self.headers[name] != value for name, value in gate.needed_headers.items()):
            status, body = 400, ""
        else:
            status, body = http_get(gate.registry_url + gate.aliases.get(self.path, self.path))
            status = gate.unknown_as if status == 404 else status
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *arguments):
        pass
