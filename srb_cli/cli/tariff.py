"""`srb tariff`."""

from srb_cli.cli import flags
from srb_cli.cli.session import REPORT_FORMATS, open_session
from srb_cli.common.deferred import require_extra
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.keywords import GROUPS

EXAMPLES = flags.examples(
    "srb tariff frequency.srb policies.parquet --plot relativities.png",
    "srb tariff frequency.srb policies.parquet --times severity.srb -o tariff.xlsx",
)


@flags.command(*GROUPS["tariff"], positional=("model", "data"))
def tariff(arguments: flags.Arguments, notices: Notices) -> None:
    """Write a model with a log link as a base rate and tables of relativities."""
    with open_session(arguments, (*REPORT_FORMATS, "xlsx")) as session:
        from srb_cli.report.text.tariff import to_workbook
        from srb_cli.runs.pricing import run_tariff

        if session.format == "xlsx":
            require_extra("xlsxwriter", "excel", "A workbook")
            require(not session.on_terminal, "A workbook is not for a terminal. Name a file with -o.")
        found = session.run(notices, run_tariff, arguments["model"], arguments["data"])
        session.deliver(found, to_workbook(found) if session.format == "xlsx" else None)
