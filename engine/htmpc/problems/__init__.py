"""The control problem: its definition, checks and files."""
