"""The explicit MPC law, its min-max form, and the network that equals it."""
