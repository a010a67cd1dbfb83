"""Gated networks: a plain HardTanh network whose correction of the LQR is let through where a limit is active."""
