"""One blocking HTTP request, for the schema registry and the token endpoint."""

import ssl
import urllib.error
import urllib.request


def ask(
    request: urllib.request.Request, context: ssl.SSLContext, seconds: float, most_bytes: int | None = None
) -> tuple[int, bytes]:
    """The status and the body, also of a refusal. It follows the proxy variables."""
    opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))
    try:
        response = opener.open(request, timeout=seconds)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read(most_bytes)
