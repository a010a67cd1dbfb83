"""Closed loops: roll-outs, scenarios, settling, equilibria and curves."""
