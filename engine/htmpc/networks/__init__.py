"""The one representation of a controller, and what can be read off it."""
