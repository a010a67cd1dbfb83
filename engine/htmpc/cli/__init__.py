"""The `htmpc` command. It is the only part of the engine that prints."""
