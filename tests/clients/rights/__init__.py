"""Every route of every API, against every kind of caller."""
