"""The defaults that functions and the command line share. Nothing heavy is imported, so that --help is instant."""

ARCHITECTURE = "auto"
TOLERANCE = 0.01
SEARCH_SECONDS = 200.0
CERTIFY_SECONDS = 60.0
RETEST_SECONDS = 60.0
MAX_REGIONS = 200_000
MAX_MEGABYTES = 1500.0
SIMULATION_STEPS = 100
EXPORT_NAME = "controller"
PRECISION = "float"
