"""The console's web server: the one place where a member listens for connections."""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cheroot.server import HeaderReader, HTTPConnection, HTTPRequest
from cheroot.ssl.builtin import BuiltinSSLAdapter
from cheroot.wsgi import Server

from audit.member import accounts
from audit.member.folder import Member
from disah.console.app import LARGEST_FORM, create_app
from disah.console.settings import FILE, ConsoleSettings, read_settings
from protocol.basics.diagnostics import diagnostics
from protocol.basics.errors import DisahError, InputError, debugging

LARGEST_HEADERS = 32 << 10


class _Headers(HeaderReader):
    """WSGI spells X_User and X-User alike, and a proxy may strip only the second. cheroot's own
    class for this fails on every request, in version 11.1."""

    def _allow_header(self, key_name: bytes) -> bool:
        return b"_" not in key_name


class _Request(HTTPRequest):
    header_reader = _Headers()


class _Connection(HTTPConnection):
    RequestHandlerClass = _Request


class _Server(Server):
    ConnectionClass = _Connection
    max_request_header_size = LARGEST_HEADERS
    max_request_body_size = LARGEST_FORM

    def error_log(self, msg: str = "", level: int = 20, traceback: bool = False) -> None:
        """Its messages can quote a request, so they are not repeated."""
        if debugging():
            diagnostics.warning("a connection to the console failed")


def _tls(member: Member, settings: ConsoleSettings) -> BuiltinSSLAdapter | None:
    if not (settings.certificate_file and settings.key_file):
        return None
    files = str(member.home / settings.certificate_file), str(member.home / settings.key_file)
    try:
        adapter = BuiltinSSLAdapter(*files)
    except OSError:
        raise InputError(
            f"'certificate_file' and 'key_file' in {FILE} must be readable PEM files that belong "
            "together. Correct them."
        ) from None
    adapter.context.minimum_version = ssl.TLSVersion.TLSv1_2
    return adapter


@contextmanager
def listening(
    member: Member, host: str | None = None, port: int | None = None
) -> Iterator[tuple[Callable[[], None], str]]:
    """Open the port. Gives a function that serves until the block ends, and the address to type."""
    settings = read_settings(member.home, host, port)
    if not accounts.listed(member):
        raise InputError(
            "Nobody could sign in. First run `disah account add NAME --role steward`, with the "
            "same --home."
        )
    server = _Server((settings.host, settings.port), create_app(member, settings), 4, "disah")
    server.request_queue_size, server.ssl_adapter = 64, _tls(member, settings)
    try:
        server.prepare()
    except OSError:
        raise DisahError(
            f"Cannot listen on {settings.host}, port {settings.port}: it is in use, or not "
            "allowed, or not this machine's address. Choose another with --port or --host."
        ) from None
    name = f"[{settings.host}]" if ":" in settings.host else settings.host
    own = f"{'https' if server.ssl_adapter else 'http'}://{name}:{server.bind_addr[1]}"
    try:
        yield server.serve, f"{settings.origin or own}/"
    finally:
        server.stop()
