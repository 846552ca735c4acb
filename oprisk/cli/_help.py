"""--help, with a command's flags under headings."""

import click

# By the first spelling of each flag. Those that are not here are a command's own, and come first.
_SECTIONS = {
    "Changes": "frequency amounts driver-path driver-times fail theta law coupling cut changed",
    "Analyses": "forecast controls uncertainty benchmarks full backtest previous",
    "Output": "out overwrite sample largest-losses json",
    "Reading the loss file": "losses date process no-process amount recovery no-recovery recorded no-recorded sheet "
    "day-first month-first year-first date-format decimal encoding skip-bad-rows",
    "Preparing the losses": "step start end holidays threshold event where exclude rename currency rate rates "
    "inflation prices-of drop-duplicates",
    "Fitting": "model expert severity form noise cap calendar drift dependence driver exposure method windows "
    "significance t-star",
    "External losses": "external external-threshold external-weight external-scale external-read",
    "Simulating": "level steps group relief-cap basis quiet-start trajectories precision sampling "
    "seed threads scheduler",
}
_HEADINGS = {f"--{flag}": title for title, flags in _SECTIONS.items() for flag in flags.split()}
_FEW = 12  # flags, which need no headings


class Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        records = [(flag.opts[0], record) for flag in flags if (record := flag.get_help_record(ctx))]
        headings = _HEADINGS if len(records) > _FEW else {}
        for title in ("Options", *_SECTIONS):
            if own := [record for flag, record in records if headings.get(flag, "Options") == title]:
                with formatter.section(title):
                    formatter.write_dl(own)
