"""Keeps a server busy for a long time, and watches what it holds. Run by scripts/soak."""
