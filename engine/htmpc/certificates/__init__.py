"""What can be proved, or found by search, about a Network."""
