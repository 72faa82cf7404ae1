"""`srb predict`."""

from contextlib import closing

from srb_cli.cli import flags
from srb_cli.cli.session import PAGES, extension, open_session
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    "srb fit data.csv --family logistic --save model.srb",
    "srb predict model.srb new.csv --keep id -o scored.parquet",
    "srb predict model.srb future.csv --total --by origin --interval response",
    "srb predict model.srb data.csv --residuals quantile --plot residuals.png -o residuals.csv",
)


@flags.command(*GROUPS["predict"], positional=("model", "data"))
def predict(arguments: flags.Arguments, notices: Notices) -> None:
    """Predict each row of a table, or the totals of its groups, with intervals."""
    with open_session(arguments, ("csv", "parquet", "json", *PAGES * arguments["total"])) as session:
        from srb_cli.postfit.predict.prediction import POSITION
        from srb_cli.report.formats.data_files import write_frames
        from srb_cli.report.text.findings import write_totals
        from srb_cli.runs.applying import product_of
        from srb_cli.runs.scoring import stream_predictions

        if session.format == "parquet":
            require(not session.on_terminal, "Parquet is not for a terminal. Name a file with -o.")
        require(not arguments["plot"] or arguments["residuals"], "--plot draws residuals. Add --residuals quantile.")
        models, data, grid = product_of(arguments["model"], arguments["times"], notices), arguments["data"], None
        arguments["grand_total"] |= session.format in PAGES
        if arguments["plot"]:
            from srb_cli.report.pictures.residuals import ResidualGrid

            grid = ResidualGrid(models[0].model.link, arguments["residuals"].lower(), models[0].response)
        with session.progress(wanted=not session.on_terminal) as progress, session.outputs.open("--output") as file:
            frames = stream_predictions(models, data, arguments, progress, notices, typed=session.format != "csv")
            with closing(frames):
                if session.format in PAGES:
                    (totals,) = frames
                    level = arguments["level"] or models[0].level
                    write_totals(page := session.page(), totals, level, rates=arguments["rate"])
                    file.write(session.finish(page, notices.warnings))
                else:
                    seen = map(grid.count, frames) if grid else frames
                    write_frames((frame.drop(POSITION, strict=False) for frame in seen), file, session.format)
        if grid:
            from srb_cli.report.pictures.drawing import save_picture

            with session.outputs.open("--plot") as file:
                save_picture(grid.draw, file, extension(arguments["plot"]))
        session.warnings, session.notes = notices.warnings, notices.notes
