"""The quadratic program behind the MPC law, and its solvers."""
