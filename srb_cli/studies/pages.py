"""A comparison or a simulation, for people."""

from srb_cli.report.fit_page import describe_model
from srb_cli.report.page import Page, number, percent
from srb_cli.studies.compare import Comparison
from srb_cli.studies.simulate import Simulation, SimulationRow


def write_comparison(page: Page, comparison: Comparison) -> None:
    describe_model(page, comparison.data, comparison.model)
    page.say(
        f"{percent(comparison.quantile)} quantile of {comparison.root} from {comparison.resamples:,} resamples, "
        f"{comparison.repeats:,} times over; {comparison.fold} fold, {comparison.pool} pool, "
        f"{comparison.errors} errors",
        label="Root",
    )
    page.gap()
    rows = [
        [
            "RB" if row.method == "rb" else f"SRB {row.gamma:g}",
            f"{row.subsample_size:,}",
            number(row.quantile_mean),
            f"{number(row.quantile_low)} to {number(row.quantile_high)}",
            number(row.seconds, 3),
            f"{row.time_gain:.1f}",
            f"{row.theoretical_gain:.1f}",
            "" if row.method == "rb" else "yes" if row.matches_rb else "no",
        ]
        for row in comparison.rows
    ]
    page.table(
        ["Method", "b", "Mean", f"{percent(comparison.level)} range", "Seconds", "Gain", "Theory", "As RB"], rows
    )
    page.say("Seconds include the fold. Gain is RB's time over SRB's; in theory nR / (n + bR).", "dim")
    page.gap()
    best = next((row for row in comparison.rows[1:] if row.gamma == comparison.smallest_gamma), None)
    if best is None:
        page.say("The largest gamma tried gives an answer that differs from RB's. Try larger --gammas.", "bold")
    else:
        page.say(
            f"The smallest gamma whose answer cannot be told from RB's is {best.gamma:g} "
            f"(b = {best.subsample_size:,}), at {best.time_gain:.1f} times RB's speed.",
            "bold",
        )


def method_name(row: SimulationRow) -> str:
    return {"rb": "RB", "subsample": "Subsampling"}.get(row.method, f"SRB, {row.fold} fold")


def write_simulation(page: Page, simulation: Simulation) -> None:
    study = simulation.study
    page.say(
        f"Simulated {study.family} regression, n = {study.n:,}, p = {study.p:,}"
        + " and an intercept" * study.intercept,
        "bold",
    )
    page.say(
        f"{study.datasets:,} data sets x {study.repeats:,} repeats x {study.resamples:,} resamples; "
        f"{'redrawn' if study.redraw else 'fixed'} design, seed {study.seed}"
    )
    for truth in simulation.truth:
        page.gap()
        page.say(
            f"True {percent(truth.level)} quantile of {truth.root}, from {study.truth_draws:,} refits: "
            f"{number(truth.quantile)} (Monte Carlo error {number(truth.mc_error, 2)})"
        )
        rows = [
            [
                method_name(row),
                "" if row.method == "rb" else f"{row.gamma:g}",
                f"{row.subsample_size:,}",
                f"{row.error_mean:.2f}",
                "-" if row.error_sd is None else f"{row.error_sd:.2f}",
                number(row.seconds, 3),
            ]
            for row in simulation.rows
            if row.root == truth.root
        ]
        page.table(["Method", "Gamma", "b", "Error %", "Spread", "Seconds"], rows)
    page.gap()
    page.say("Error is |q_hat / q - 1|; spread is its standard deviation over the data sets.", "dim")
