"""The defaults that functions and the command line share. Nothing heavy is imported, so that --help is instant."""

ARCHITECTURE = "auto"
GOAL = "error"
GOALS = ("error", "loop")
TOLERANCE = 0.01
COST_TOLERANCE = 0.005
SEARCH_SECONDS = 200.0
CERTIFY_SECONDS = 60.0
RETEST_SECONDS = 60.0
MAX_REGIONS = 200_000
MAX_MEGABYTES = 1500.0
SIMULATION_STEPS = 100
EXPORT_NAME = "controller"
PRECISION = "float"
