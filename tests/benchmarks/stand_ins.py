"""How far a large panel's approximate leverages and rank move the standard errors, on panels that allow both ways."""

import numpy as np

import srb_cli
from srb_cli.absorb import projection
from tests.benchmarks.measuring import print_header, print_row
from tests.glm.test_absorb import panel
from tests.support import column

MODELS = {"linear": {}, "poisson": {"family": "poisson", "exposure": "years"}}


def gaps(frame, response, robust):
    found = []
    for projection.MOST_OTHER_LEVELS in (1000, -1):
        formula = f"{response} ~ x + kind | worker + firm + year"
        result = srb_cli.fit(frame, formula=formula, robust=robust, resamples=200, **MODELS[response])
        found.append((column(result, "analytic_std_error"), result.model.residual_df))
    return np.abs(found[1][0] / found[0][0] - 1).max(), abs(found[1][1] - found[0][1])


def main():
    print_header("Rows a worker", "Guarded errors, %", "Robust errors, %", "Degrees of freedom")
    for rows in (3, 10):
        frames = [panel(seed, 4000 * rows, 4000, 800) for seed in range(5)]
        guarded, robust = ([gaps(each, name, flag) for each in frames for name in MODELS] for flag in (False, True))
        (guarded, degrees), (robust, _) = np.max(guarded, axis=0), np.max(robust, axis=0)
        print_row(rows, f"{100 * guarded:.2f}", f"{100 * robust:.2f}", int(degrees))


if __name__ == "__main__":
    main()
