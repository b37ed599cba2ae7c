"""Other people's SMS gateways, run on loopback."""
