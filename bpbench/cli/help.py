"""A command's `--help`, with its flags under headings, and hints on a mistyped command line."""

from collections import Counter
from typing import Any, Final

from typer.core import TyperCommand

from bpbench.console import log

EXAMPLES: Final = {
    "demo": [""],
    "run": ["--suite mimic3-small", "--from my-recordings --budget quick"],
    "suites": ["mimic3-small"],
    "fetch": ["--db mimic3 --subjects 20 --max-hours 1 --dry-run"],
    "curate": ["--from my-recordings", "--db mimic3 --fetch --discard-raw --subjects 100"],
    "inspect": ["", "ward/bed4 --at 600", "ward/bed4 --at 600 --model bpbench2026"],
    "beats": ["recording.csv --signal ECG"],
    "segment": ["--model kamanditya2024"],
    "split": ["--protocol calibrated --output split.json"],
    "evaluate": ["--model bpbench2026 --model seo2022 --budget quick", "--model all --dry-run"],
    "leaderboard": ["--output board.html", "--protocol subject --format latex"],
    "compare": ["bpbench2026 pat --protocol subject --plot subjects.png"],
    "score": ["predictions.csv --name my-model"],
    "export": ["--what segments --output segments.npz", "--what results --output ours.zip"],
    "models": ["baker2021"],
    "reproduce": ["jeong2021 --budget quick --output jeong"],
    "predict": ["recording.csv --model bpbench2026 --calibrate 120/80 --plot trend.png"],
    "list": [""],
    "remove": ["--dataset local --dry-run"],
    "status": [""],
    "verify": [""],
    "clean": ["--unused --dry-run"],
}
"""Every command, in the order of `--help`."""

_HEADINGS: Final = {
    "SourceFlags": "Reading and curating",
    "FetchFlags": "Downloading",
    "SplitFlags": "Splitting the dataset",
    "TrainingFlags": "Training",
    "ExecutionFlags": "Cores and clusters",
    "Common": "Options of every command",
}


class Command(TyperCommand):
    def sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Each heading's flags, with their help."""
        groups = getattr(self.callback, "groups", {}) | {"help": "Common"}
        by_heading: dict[str, list[tuple[str, str]]] = {
            heading: [] for heading in ("Arguments", "Options", *_HEADINGS.values())
        }
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                fallback = "Arguments" if parameter.param_type_name == "argument" else "Options"
                by_heading[_HEADINGS.get(groups.get(parameter.name, ""), fallback)].append(record)
        return {heading: records for heading, records in by_heading.items() if records}

    def examples(self) -> list[str]:
        return [f"bpbench {self.name} {flags}".strip() for flags in EXAMPLES[str(self.name)]]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in self.examples()))
        for heading, records in self.sections(ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def _warn_of_repeats(self, ctx: Any, args: list[str]) -> None:
        """A flag that takes one value keeps its last. Scripts may rely on that."""
        *_, in_order = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(in_order).items():
            if times > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                log(
                    f"warning: {option.opts[0]} was given {times} times, and only the last is used."
                )

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            self._warn_of_repeats(ctx, args)
        ctx.allow_extra_args = any("--from" in parameter.opts for parameter in self.params)
        if (extra := super().parse_args(ctx, args)) and not ctx.resilient_parsing:
            ctx.fail(f"Got an unexpected argument. To read your own files, write --from {extra[0]}")
        return extra
