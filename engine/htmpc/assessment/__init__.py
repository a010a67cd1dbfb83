"""Tests of a finished network. They measure, and the review judges."""
