"""An HTTP CONNECT proxy on loopback, which leads to one address whatever it is asked for."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class _Tunnel(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, head = self.server, b""
        while not head.endswith(b"\r\n\r\n") and (byte := self.request.recv(1)):
            head += byte
        proxy.requests.append(head.decode())
        if proxy.status != 200:
            self.request.sendall(b"HTTP/1.1 %d No\r\nContent-Length: 0\r\n\r\n" % proxy.status)
            return
        with suppress(OSError), socket.create_connection(proxy.target) as far:
            self.request.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            other = {self.request: far, far: self.request}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                proxy.carried.append(data)
                other[source].sendall(data)


@contextmanager
def connect_proxy(address, status=200):
    """Yield a proxy with its `address`, the `requests` that it got and the bytes it `carried`."""
    host, port = address.split(":")
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Tunnel) as proxy:
        proxy.daemon_threads, proxy.status, proxy.target = True, status, (host, int(port))
        proxy.requests, proxy.carried = [], []
        proxy.address = f"127.0.0.1:{proxy.server_address[1]}"
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
