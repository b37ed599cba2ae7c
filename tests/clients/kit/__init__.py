"""The real server and the peers that it talks to, all on loopback."""

from .receiver import Hit, Receiver
from .server import ADMIN_KEY, Client, Server
from .wait import eventually, links

__all__ = ["ADMIN_KEY", "Client", "Hit", "Receiver", "Server", "eventually", "links"]
