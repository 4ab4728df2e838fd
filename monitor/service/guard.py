"""Decides who may answer an alert over HTTP."""

from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web

from monitor.settings.daemon import Http

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP")


def may_answer(request: web.Request, options: Http) -> bool:
    """Whoever has given the password, or without one, only a user of this machine.

    The names must be loopback's too: any site could point its own name at this address, and a proxy lets others in.
    """
    if options.username:
        return True
    names = [f"//{request.host}", *request.headers.getall("Origin", [])]
    is_proxied = any(header in request.headers for header in _PROXY_HEADERS)
    return not is_proxied and all(map(_is_loopback, [request.remote, *map(_host_of, names)]))


def is_from_another_site(request: web.Request) -> bool:
    """As a browser tells it. A request with neither header comes from a program, which no site can direct."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.host


def _host_of(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ip_address((host or "").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return False
