"""Where a network is trained and tested: a box of input vectors, or the states that the true MPC's loop can reach."""
