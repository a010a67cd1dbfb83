"""Proofs that the closed loop converges."""
