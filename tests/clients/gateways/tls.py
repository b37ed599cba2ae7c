import contextlib
import select
import socket
import socketserver
import threading


class TlsFront(socketserver.ThreadingTCPServer):
    """Ends TLS on a loopback port, and passes the bytes on to another."""

    daemon_threads = True

    def __init__(self, context, behind):
        super().__init__(("127.0.0.1", 0), None)
        self.context, self.behind, self.port = context, behind, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, request, _):
        with (
            contextlib.suppress(OSError),
            self.context.wrap_socket(request, server_side=True) as client,
            socket.create_connection(("127.0.0.1", self.behind)) as centre,
        ):
            while True:
                source = select.select([client, centre], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                (centre if source is client else client).sendall(data)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
