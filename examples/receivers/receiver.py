"""A webhook that verifies, confirms and decrypts.

pip install 'standardwebhooks>=1.4.2' jwcrypto
belfry subscribe orders http://127.0.0.1:8000/ --encrypted
SIGNING_SECRET=whsec_… ENCRYPTION_KEY=… python receiver.py
"""

import json
import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from jwcrypto.jwe import JWE
from jwcrypto.jwk import JWK
from standardwebhooks import Webhook, WebhookVerificationError

LARGEST_BODY = 16 << 20
webhook = Webhook(os.environ["SIGNING_SECRET"])


def decrypt(compact: str) -> dict[str, Any]:
    jwe = JWE()
    jwe.deserialize(compact, JWK(kty="oct", k=os.environ["ENCRYPTION_KEY"]))
    return json.loads(jwe.payload)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        length = int(self.headers.get("content-length", 0))
        if not 0 <= length <= LARGEST_BODY:
            return self.send_error(413)
        try:
            envelope = webhook.verify(self.rfile.read(length), dict(self.headers))
        except WebhookVerificationError:
            return self.send_error(401)

        challenge = self.headers.get("webhook-challenge")
        if not challenge:
            if "jwe" in envelope:
                envelope = decrypt(envelope["jwe"])
            # Do the work before answering. A message can come twice, with the same id.
            print(envelope["id"], envelope["type"], json.dumps(envelope.get("data")), flush=True)
        self.send_response(204)
        if challenge:
            self.send_header("webhook-challenge-response", webhook.endpoint_verification_response(challenge))
        self.end_headers()


server = ThreadingHTTPServer(("127.0.0.1", int(os.environ.get("PORT", 8000))), Receiver)
print("Listening on port", server.server_port, flush=True)
server.serve_forever()
