"""The image's health check: exits 0 if the server in this container is ready."""

import os
import socket
import ssl
import sys
from http.client import HTTPConnection, HTTPSConnection


def main() -> int:
    port = int(os.environ.get("ASSOCD_PORT") or 8000)
    if os.environ.get("ASSOCD_TLS_CLIENT_CA_FILE"):
        HTTPConnection("127.0.0.1", port).connect()  # with no client certificate, this is all that can be seen
        return 0
    connection = HTTPConnection("127.0.0.1", port)
    if path := os.environ.get("ASSOCD_UNIX_SOCKET"):
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(path)
    elif os.environ.get("ASSOCD_TLS_CERT_FILE"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # the certificate is for the outside name
        connection = HTTPSConnection("127.0.0.1", port, context=context)
    connection.request("GET", "/health/ready")
    return int(connection.getresponse().status != 200)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except OSError as error:
        sys.exit(str(error))
