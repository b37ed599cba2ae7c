"""Every limit of docs/reference/limits.md."""
