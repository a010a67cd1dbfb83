"""The htmpc desktop app."""
