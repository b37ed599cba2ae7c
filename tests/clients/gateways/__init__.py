"""Third-party SMS gateways, run on loopback."""
