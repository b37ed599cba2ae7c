"""Publishes and receives while everything fails, then accounts for every message. Run by scripts/chaos."""
