import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .wait import eventually


@dataclass
class Hit:
    method: str
    path: str
    headers: dict  # Names are in lower case.
    body: bytes

    def json(self):
        return json.loads(self.body)


class Receiver:
    """Records requests. `answer` takes a hit and gives (status, headers, body)."""

    def __init__(self):
        self.hits = []
        self.answer = lambda hit: (200, {}, b"")
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def serve(self):
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                hit = Hit(self.command, self.path, {k.lower(): v for k, v in self.headers.items()}, body)
                status, headers, body = receiver.answer(hit)
                receiver.hits.append(hit)
                self.send_response(status)
                for name, value in {**headers, "content-length": len(body)}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_POST = do_PUT = serve

            def log_message(self, *_):
                pass

        class Listener(ThreadingHTTPServer):
            request_queue_size = 1024

        self._listener = Listener(("127.0.0.1", 0), Handler)
        self.port = self._listener.server_port
        self.url = f"http://127.0.0.1:{self.port}/hook"
        threading.Thread(target=self._listener.serve_forever, args=(0.05,), daemon=True).start()

    def wait(self, count=1, where=lambda hit: True):
        """The hits that `where` accepts, once there are at least `count`."""

        def enough():
            found = [hit for hit in self.hits if where(hit)]
            return found if len(found) >= count else None

        return eventually(enough, f"{count} requests")

    def close(self):
        self._listener.shutdown()
        self._listener.server_close()
