"""The TLS context for brokers, and the reason when one's certificate is refused."""

import asyncio
import ssl

from aiokafka.conn import collect_hosts

from monitor.kafka.tasks import within
from monitor.settings import Kafka
from monitor.text import read_secret
from monitor.tls import trusting, with_certificate

_HANDSHAKE_SECONDS = 5


def tls_context(kafka: Kafka) -> ssl.SSLContext:
    context = trusting(kafka.ca_file, "kafka.ca_file")
    password = read_secret(kafka.key_password, kafka.key_password_file)
    keys = "kafka.cert_file, key_file or key_password"
    return with_certificate(context, kafka.cert_file, kafka.key_file, keys, password)


async def why_refused(kafka: Kafka, context: ssl.SSLContext) -> str | None:
    """Why ``context`` refuses a bootstrap server's certificate, if it does. aiokafka only says that it failed."""
    for host, port, _ in collect_hosts(kafka.bootstrap_servers, randomize=False):
        reason = await _handshake(host, port, context)
        if reason is None:
            continue
        refusal = f"the certificate of {host}:{port} is refused ({reason})"
        lenient = tls_context(kafka)
        lenient.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if await _handshake(host, port, lenient) is None:
            return (
                f"{refusal}. Since 3.13, Python holds certificates strictly to RFC 5280, and 3.12 would accept this "
                "one. Issue the authority's certificate again with a critical basicConstraints, keyUsage=keyCertSign "
                "and a subjectKeyIdentifier, and the broker's with an authorityKeyIdentifier, or run on Python 3.12"
            )
        return f"{refusal}. kafka.ca_file must hold its authority, and it must name {host}"
    return None


async def _handshake(host: str, port: int, context: ssl.SSLContext) -> str | None:
    """OpenSSL's reason for refusing the certificate. None if it is accepted, or was never seen."""
    try:
        _, writer = await within(_HANDSHAKE_SECONDS, asyncio.open_connection(host, port, ssl=context))
    except ssl.SSLCertVerificationError as error:
        return error.verify_message
    except OSError:
        return None
    writer.transport.abort()
    return None
