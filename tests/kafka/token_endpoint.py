"""An OIDC token endpoint on loopback. Its tokens are unsigned, which Kafka's default validator accepts."""

import base64
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus


def unsigned_token(seconds):
    now = int(time.time())
    parts = [{"alg": "none"}, {"sub": "admin", "iat": now, "exp": now + seconds}]
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        endpoint = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        credentials = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        known = [unquote_plus(part) for part in credentials.split(":")] == ["monitor", endpoint.secret]
        if known and form == {"grant_type": ["client_credentials"], "scope": ["kafka"]}:
            endpoint.issued.append(unsigned_token(endpoint.lifetime))
            self._answer(200, {"access_token": endpoint.issued[-1], "expires_in": endpoint.lifetime})
        else:
            self._answer(401, {"error": "invalid_client"})

    def _answer(self, status, document):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *arguments):
        pass


class TokenEndpoint(ThreadingHTTPServer):
    def __init__(self, secret, lifetime, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.secret = secret
        self.lifetime = lifetime
        self.issued = []
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}/token"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()
