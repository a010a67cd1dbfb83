"""The state of a session, and the work that changes it. Nothing here imports Qt."""
