"""The whole controller as one program, which Python interprets and the exports print."""
