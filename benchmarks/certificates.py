"""The brackets that `htmpc certify` reaches. Name examples, or leave them out for all."""

import sys

from threadpoolctl import threadpool_limits

import htmpc
from _common import CACHE, best_time, command, default_design, heading, row
from htmpc.descriptions import rounded


def report(name, path, time_limit):
    found, _, seconds, megabytes = command("certify", path, "--time-limit", time_limit)
    result, slope, error = htmpc.load_design(path).result, found["lipschitz"], found["error"]
    with threadpool_limits(1):
        fast = 1000 * best_time(lambda: htmpc.fast_lipschitz_bound(result.network))
    brackets = [f"{rounded(b['lower'], 'down')} to {rounded(b['upper'], 'up')}" for b in (slope, error)]
    domain = slope["domain_upper"] and rounded(slope["domain_upper"], "up")
    row(name, result.name, time_limit, brackets[0], domain, slope["fast_upper"], fast, brackets[1], seconds, megabytes)


if __name__ == "__main__":
    columns = ("problem", "network", "limit, s", "Lipschitz", "on the domain", "fast bound", "its ms", "error")
    heading("Certificates", *columns, "s", "MB")
    for name in sys.argv[1:] or htmpc.example_names():
        for layers in (3, 7) if name == "masses2" else ():
            command("design", name, "--arch", "u-htnn", "--layers", layers, "--out", CACHE / "unfolded")
            report(name, CACHE / "unfolded" / "design.htmpc", 8)
        report(name, default_design(name), 60)
